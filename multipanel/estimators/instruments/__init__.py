"""Instrumental variables: the linear GMM core, and the static estimators that rest on it."""

from multipanel.estimators.instruments import (
    between,
    covariance_gmm,
    ec2sls,
    hausman_taylor,
    two_stage,
)

__all__ = ["between", "covariance_gmm", "ec2sls", "hausman_taylor", "two_stage"]
