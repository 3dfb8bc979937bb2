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


# gm and 2sls are one procedure, so they share out the models.
MODELS = {
    ("ml", Feature.SPATIAL_LAG): ("slag(y) + fe(i:j) + fe(t)", {}),
    ("ml", Feature.SPATIAL_ERRORS): ('serr(kind="ma") + re(i:j)', {}),
    ("2sls", Feature.SPATIAL_LAG): ("slag(y) + fe(i:j) + fe(t)", {"cluster": "i:j"}),
    ("gm", Feature.SPATIAL_ERRORS): ("serr() + fe(i:j)", {}),
    ("gm", Feature.SPATIAL_LAG): ("slag(y) + re(i:j)", {}),
}


def cases(estimator):
    for (name, feature), (terms, options) in MODELS.items():
        if name == estimator.name and feature in estimator.needs:
            weights = mp.Weights(RING, on="o", ids=range(9))
            options = {"method": name, "index": ["o", "d", "t"], "spatial": weights, **options}
            yield pytest.param((f"y ~ x + z + b + {terms}", options), id=f"spatial-{name}-{terms}")
