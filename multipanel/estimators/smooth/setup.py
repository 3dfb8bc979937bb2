"""A model with s() as arrays, once it is known that the data identify it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Rank, Term
from multipanel.errors import DataError, IdentificationError, Note, count_of
from multipanel.estimators.least_squares import least_squares
from multipanel.estimators.mixed.moments import CONSTANT
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.mixed.variances import Variances
from multipanel.estimators.problem import Problem, partial_out
from multipanel.estimators.regression import absorbing_effects
from multipanel.estimators.smooth.options import SmoothOptions
from multipanel.estimators.smooth.precision import Precision
from multipanel.estimators.smooth.window import KERNELS, Window
from multipanel.formula import Effect
from multipanel.kernels import operations

MANY_VARIABLES = 4


@dataclass(frozen=True, eq=False)
class Setup:
    """``x`` holds the variables of s(), and ``values`` the ``kept`` regressors and the outcome."""

    sample: Sample
    options: SmoothOptions
    structure: Structure
    x: Floats
    names: list[str]
    values: Floats
    kept: list[int]
    rank: Rank
    limits: tuple[Floats, Floats]

    @classmethod
    def of(cls, sample: Sample, options: SmoothOptions) -> Setup:
        assert sample.smoothed is not None and sample.recipe.smooth is not None
        x, names, structure = (
            sample.smoothed,
            sample.recipe.smooth.design.names,
            Structure.of(sample),
        )
        kept, rank = _screen(sample, structure.fixed, options)
        for name, column in zip(names, x.T, strict=True):
            if not np.any((column > column.min()) & (column < column.max())):
                raise DataError(
                    f"{name} takes only two values, so it is categorical, and s() needs a "
                    f"continuous variable. Write it as a linear term: + {name}."
                )
        values = sample.values.take([*kept, -1], axis=1)
        limits = np.array([own.min() for own in x.T]), np.array([own.max() for own in x.T])
        return cls(sample, options, structure, x, names, values, kept, rank, limits)

    @property
    def term(self) -> str:
        return str(self.sample.spec.smooths[0])

    @property
    def has_fixed_level(self) -> bool:
        return any(effect.intercept for effect in self.structure.fixed)

    @cached_property
    def weights(self) -> Floats:
        return np.ones(len(self.x)) if self.sample.weights is None else self.sample.weights

    def standardised(self, values: Floats) -> Floats:
        centred = values - self.weights @ values / self.weights.sum()
        spread = np.sqrt(self.weights @ np.square(centred) / self.weights.sum())
        return np.asarray(centred / np.where(spread > 0, spread, 1.0))

    def window(self, bandwidth: Floats, is_rough: bool = False) -> Window:
        kernel, degree = self.options.kernel, int(self.options.degree)
        return Window(kernel, degree, bandwidth, *self.limits, is_rough)

    @cached_property
    def spreads(self) -> Floats:
        """The variables' standard deviations."""
        nobs, squares = self.sample.nobs, operations.sums_of_squares(self.x, self.weights)[1]
        return np.asarray(np.sqrt(squares / self.weights.sum() * nobs / max(nobs - 1, 1)))

    def rule_of_thumb(self) -> Floats:
        rate = self.sample.nobs ** (-1 / (4 + len(self.names)))
        return np.asarray(KERNELS[self.options.kernel].rule * self.spreads * rate)

    def precision(self, variances: Variances | None = None, is_pooled: bool = False) -> Precision:
        """Of the fixed terms alone, unless there are ``variances``; if pooled, of no term."""
        terms = {} if is_pooled else self.structure.fixed
        penalties = [0.0] * len(terms)
        if variances is not None and not is_pooled:
            terms, penalties = variances.active(self.structure)
        sample, stopping = self.sample, self.options.stopping
        return Precision(
            terms, penalties, sample.weights, sample.is_frequency, len(self.x), stopping
        )

    @cached_property
    def between_shares(self) -> dict[Effect, float]:
        """For each term, the share of the variance of x between its levels, beyond chance."""
        x, weights, nobs = self.standardised(self.x), self.weights, self.sample.nobs
        shares = {}
        for effect, term in self.structure.terms.items():
            sums = operations.group_sums(term.codes, term.n_levels, x, weights)
            between = (np.square(sums) / term.level_weights(weights)[:, None]).sum(axis=0)
            within = 1 - between.mean() / weights.sum()
            shares[effect] = max(1 - within * (nobs - 1) / max(nobs - term.n_levels, 1), 0.0)
        return shares

    def left_by_effects(self, precision: Precision) -> Floats:
        """The share of each variable's variation that R leaves, beside the diagonal of R.

        The fixed point's smoothing bias is that of a pooled fit over this share.
        """
        x, weights = self.standardised(self.x), self.weights * precision.kept_shares(1)
        return np.asarray(np.sum(x * precision.times(x), axis=0) / (weights @ np.square(x)))

    def restricted(self, keep: Mask) -> Setup:
        """Some of the rows, with the limits and the rank of all. It serves trial fits only."""
        sample = self.sample.restricted(keep)
        return replace(
            self,
            sample=sample,
            structure=Structure.of(sample),
            x=self.x[keep],
            values=self.values[keep],
        )

    def notes(self) -> Iterator[Note]:
        if lost := [name for k, name in enumerate(self.sample.names) if k not in self.kept]:
            yield Note(
                f"No estimate for {', '.join(lost[:10])}: collinear with {self.term} and the other "
                "terms."
            )
        if len(self.names) > MANY_VARIABLES:
            yield Note(
                f"With {count_of(len(self.names), 'variable')} in s(), windows are nearly empty or "
                "very wide, and the curve is imprecise. Move some into linear terms."
            )


def _screen(
    sample: Sample, fixed: dict[Effect, Term], options: SmoothOptions
) -> tuple[list[int], Rank]:
    """The regressors that are not collinear, and the rank of the fixed effects."""
    assert sample.smoothed is not None and sample.recipe.smooth is not None
    smooth, count = sample.recipe.smooth, sample.smoothed.shape[1]
    problem = Problem(
        np.hstack([sample.smoothed, sample.values]),
        smooth.design.names + sample.names,
        np.append(smooth.precision, sample.precision),
        sample.weights,
        sample.is_frequency,
    )
    has_level = any(effect.intercept for effect in fixed)
    terms = fixed if has_level else {**fixed, CONSTANT: Term.constant(len(problem.values))}
    partialled = partial_out(problem, terms, options.stopping)
    fit, sizes, term = partialled.fit, problem.magnitudes, sample.spec.smooths[0]
    for k in sorted(set(range(len(problem.names))) - set(fit.kept)):
        name, remedy = problem.names[k], "Remove it."
        if sizes.centred[k] <= sizes.floor[k]:
            cause = "it is constant"
        elif fit.squares[k] <= sizes.floor[k]:
            culprit = absorbing_effects(problem, [k], fixed).get(k)
            cause = f"it is absorbed by {culprit or ' + '.join(map(str, fixed)) + ' together'}"
            remedy = "Remove it, or use coarser fixed effects or re() in their place."
        elif k < count:
            cause = f"it is collinear with the other variables of {term}"
        else:
            columns, order = partialled.columns, [*range(count), k]
            if k in least_squares(columns, sample.weights, sizes.floor, None, order).kept:
                continue
            cause, remedy = f"it is absorbed by {term}", "Remove it, since the curve includes it."
        raise IdentificationError(f"{name} has no variation left: {cause}. {remedy}")
    kept = [k - count for k in fit.kept if k >= count]
    if not fixed:
        return kept, Rank(0)
    return kept, partialled.rank if has_level else Absorber(list(fixed.values())).rank
