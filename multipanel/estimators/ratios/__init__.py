"""Estimators from ratios of flows, in which the effects of origin and destination cancel."""

from multipanel.estimators.ratios import logs, tetrad_gmm

__all__ = ["logs", "tetrad_gmm"]
