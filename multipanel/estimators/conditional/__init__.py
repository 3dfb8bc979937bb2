"""Logits whose fixed effects are conditioned out, and choices among several alternatives."""

from multipanel.estimators.conditional import logit, multinomial

__all__ = ["logit", "multinomial"]
