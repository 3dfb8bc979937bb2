"""The null model of a test, with its n x n projection."""

import numpy as np

import multipanel as mp
from tests.support import annihilator, codes, dummies, panel

PAIRS = ["i:j", "i:t", "j:t"]


def fitted(fixed=(), random=(), design="holed", shape=(6, 6, 7), data=None, **options):
    """A result, and the rows that it kept. Any fourth index is part of the unit."""
    data = panel(design, shape) if data is None else data
    terms = [*(f"fe({g})" for g in fixed), *(f"re({g})" for g in random)]
    index = [name for name in "ijst" if name in data]
    result = mp.fit(" + ".join(["y ~ x + z", *terms]), data, index=index, **options)
    return result, data.loc[result.resid.index]


class DenseNull:
    """All on rows that are scaled by the roots of their weights."""

    def __init__(self, data, groupings, weights=None, more=()):
        self.data, self.n = data, len(data)
        self.root = np.sqrt(data[weights].to_numpy()) if weights else np.ones(self.n)
        columns = [np.ones(self.n), data.x, data.z, dummies(data, *groupings), *more]
        self.maker = annihilator(self.root[:, None] * np.column_stack(columns))
        self.errors = self.maker @ (self.root * data.y.to_numpy())
        self.df = round(self.maker.trace())
        self.ssr = self.errors @ self.errors
        self.units = codes(data, "i:j:s" if "s" in data else "i:j")

    def shared(self, grouping):
        z = self.root[:, None] * dummies(self.data, grouping)
        return z @ z.T

    def lag(self, steps=1):
        """Picks each row's earlier one."""
        t = self.data.t.to_numpy()
        return 1.0 * (np.equal.outer(self.units, self.units) & np.equal.outer(t - steps, t))

    def scores(self, matrices, standardized=True):
        """The centred e'Ae / s², and their covariance."""
        maker, df = (self.maker, self.df) if standardized else (np.eye(self.n), self.n)
        centred = [maker @ a @ maker - np.trace(maker @ a) / df * maker for a in matrices]
        scores = np.array([self.errors @ a @ self.errors for a in centred]) * df / self.ssr
        covariance = np.array([[2 * np.sum(a * b) for a in centred] for b in centred])
        return scores, covariance * (df / (df + 2) if standardized else 1)
