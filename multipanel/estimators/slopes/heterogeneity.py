"""The gap between fixed effects and a mean of unit slopes (Pesaran and Yang, 2026, section 6)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Stopping
from multipanel.estimators.problem import partial_out
from multipanel.estimators.slopes.common_terms import own_weights
from multipanel.estimators.slopes.unit_model import UnitModel


@dataclass(frozen=True, eq=False)
class Gap:
    """The within estimates less the means, and each unit's influence on that and on the former."""

    values: Floats
    moves: Floats
    within_moves: Floats


@dataclass(frozen=True, eq=False)
class Comparison:
    """The means ``params``. Without ``row_weights``, they are those of separate regressions."""

    model: UnitModel
    params: Floats
    shares: Floats
    row_weights: Floats | None
    inflation: Floats | None
    stopping: Stopping

    def gap(self, as_printed: bool) -> Gap | str:
        """Or the reason why there is none. As printed, eq. S.1.8 does not centre the weights."""
        model, count = self.model, len(self.params)
        problem = model.problem([*model.averaged, *model.common])
        partialled = partial_out(problem, model.pooled_terms(), self.stopping)
        fit = partialled.fit
        residuals = partialled.columns @ fit.residual_factors()
        if not partialled.solution.converged:
            return "the within fit did not converge"
        if fit.kept[:count] != list(range(count)):
            return "the within fit has no estimate for one of the slopes"
        if problem.magnitudes.is_exact_fit(float(residuals @ residuals)):
            return "the within fit is exact"
        weights = self.row_weights
        if weights is None or (as_printed and self.inflation is not None):
            weights = own_weights(model, self.shares, model.focal)
            weights = weights if self.inflation is None else weights @ self.inflation.T
        within = partialled.columns @ (fit.whiten[:count] @ fit.transform()).T
        own, other = np.hsplit(model.units.sums(np.hstack([within, weights]), residuals), 2)
        return Gap(fit.params[:count] - self.params, own - other, own)
