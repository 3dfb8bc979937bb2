"""The models on which the conformance suite tries the spatial methods.

The weights are on o, which keeps its labels where the suite changes those of i.
"""

import numpy as np
import pytest

import multipanel as mp
from multipanel.estimators.features import Feature

RING = sum(np.roll(np.eye(9), step, axis=1) * size for step, size in [(1, 1), (-1, 2), (3, 1)])


def covers(estimator):
    return bool(estimator.needs & {Feature.SPATIAL_LAG, Feature.SPATIAL_ERRORS})


def cases(estimator):
    terms, options = "serr() + fe(i:j)", {}
    if Feature.SPATIAL_LAG in estimator.needs:
        terms = "slag(y) + fe(i:j) + fe(t)"
        options = {"cluster": "i:j"} if estimator.name == "2sls" else {}
        terms = "slag(y) + serr() + re(i:j)" if estimator.name == "gm" else terms
    elif estimator.name != "ml":
        terms = (
            "serr() + re(i:j) + re(t)" if estimator.name == "gm" else 'serr(kind="ma") + re(i:j)'
        )
    weights = mp.Weights(RING, on="o", ids=range(9))
    options |= {"method": estimator.name, "index": ["o", "d", "t"], "spatial": weights}
    yield pytest.param(
        (f"y ~ x + z + b + {terms}", options), id=f"spatial-{estimator.name}-{terms}"
    )
