"""Conditional logits by listing every arrangement and every box."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special


def binary(shape=(5, 5, 3), seed=0, keep=0.9):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.indices(shape).reshape(3, -1).T, columns=list("ijt"))
    data = data[rng.random(len(data)) < keep].sample(frac=1, random_state=0, ignore_index=True)
    data["x"], data["z"] = rng.normal(size=(2, len(data)))
    return data.assign(y=(rng.logistic(0.4 * data.x - 0.2 * data.z) > 0) * 1)


def choices(shape=(30, 1, 4), n_alternatives=3, seed=0, keep=0.85):
    """``v`` describes the chooser. Some alternatives are not on offer."""
    rng, occasions = np.random.default_rng(seed), binary(shape, seed, 1.0)
    data = occasions[["i", "j", "t"]].assign(v=occasions.x)
    data = data.merge(pd.DataFrame({"alt": list("abcd")[:n_alternatives]}), how="cross")
    data = data[(rng.random(len(data)) < keep) | (data.alt == "a")].reset_index(drop=True)
    data["x"], data["z"] = rng.normal(size=(2, len(data)))
    utility = rng.gumbel(0.5 * data.x + 0.5 * data.v * (data.alt == "b"))
    best = pd.Series(utility).groupby([data.i, data.j, data.t]).transform("max")
    return data.assign(y=(utility == best) * 1)


def list_boxes(cells, shapes):
    """``cells`` maps coordinates to (y, x). Gives each box's signed sum and its coordinates."""
    levels = [sorted(set(axis)) for axis in zip(*cells, strict=True)]
    for shape in shapes:
        sides = [combinations(own, 2 if d in shape else 1) for d, own in enumerate(levels)]
        for box in product(*sides):
            corners = list(product(*box))
            if not all(corner in cells for corner in corners):
                continue
            signs = np.array([(-1) ** sum(p) for p in product(*(range(len(s)) for s in box))])
            y, x = map(np.array, zip(*(cells[corner] for corner in corners), strict=True))
            if abs(signs @ (2 * y - 1)) == len(corners):
                yield (2 * y - 1) @ x, corners


class BoxFit:
    def __init__(self, boxes):
        sums, self.corners = zip(*boxes, strict=True)
        sums = np.array(sums)
        # Turning half of the boxes over gives an ordinary logit both outcomes.
        y = np.arange(len(sums)) % 2
        fit = sm.Logit(y, sums * (2 * y - 1)[:, None]).fit(disp=0, tol=1e-13)
        self.params = fit.params
        self.influence = sums * special.expit(-sums @ fit.params)[:, None] @ fit.cov_params()

    def shared(self, cluster=lambda cell: cell):
        """How many clusters each two boxes share."""
        touched = [{cluster(cell) for cell in corners} for corners in self.corners]
        every = set().union(*touched)
        marks = np.array([[label in own for label in every] for own in touched], float)
        return marks @ marks.T

    def cov(self, weights):
        return self.influence.T @ weights @ self.influence


def enumerated(groups, params):
    """Each group has its observed Σx and that of every arrangement. Value, scores, information."""
    value, scores, information = 0.0, [], 0.0
    for observed, sums in groups:
        sums = np.array(sums)
        shares = special.softmax(sums @ params)
        value += observed @ params - special.logsumexp(sums @ params)
        scores.append(observed - shares @ sums)
        information += (sums - shares @ sums).T * shares @ (sums - shares @ sums)
    return value, np.array(scores), information
