"""The variances of re() terms, from what a first curve leaves of the outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.design import Design, DesignColumn
from multipanel.errors import Note, OptionError
from multipanel.estimators import registry
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature, features_of
from multipanel.estimators.mixed.variances import Variances, read_variances, root_of
from multipanel.estimators.smooth.partial import PartialFit
from multipanel.estimators.smooth.setup import Setup
from multipanel.estimators.smooth.smoothers import FixedPoint

# The curve is fitted again while its noise may be this share of the residual variance.
TOLERATED_NOISE = 0.01
MOST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Components:
    """``variances`` is None without re() terms. ``estimated`` says which were not given."""

    variances: Variances | None = None
    notes: tuple[Note, ...] = ()
    converged: bool = True
    estimated: tuple[object, ...] = ()


def estimate_components(setup: Setup, bandwidth: Floats) -> Components:
    """The first curve ignores the re() terms, whose effects then add to its noise."""
    structure, sample = setup.structure, setup.sample
    if not structure.random:
        if setup.options.variances is not None:
            raise OptionError("variances= is for a model with re() terms. Leave it out.")
        return Components()
    given = read_variances("variances", setup.options.variances, structure)
    estimated = tuple(effect for effect in structure.random if not given.holds(effect))
    window = setup.window(bandwidth, is_rough=True)
    variances, converged, spread = None, True, 0.0
    for _ in range(MOST_ROUNDS):
        precision = setup.precision(variances)
        first = PartialFit.of(setup, FixedPoint.of(window, setup.x, precision), precision)
        linear = _linear_fit(setup, first.curve)
        converged &= precision.converged and linear.converged
        # The linear fit does not know how many degrees of freedom the curve has taken: beyond the
        # constant, 2 tr(S) - tr(S'S), which for these kernels is close to this.
        used = 1.25 * (first.smoother.stage.fits.trace - 1) - 0.25
        residual, matrices = linear.variances["residual"], {}
        blocks = zip((e for e in structure.terms if e.kind == "random"), linear.random, strict=True)
        for effect, block in blocks:
            taken = used * setup.between_shares[effect] ** 2 * (effect in estimated)
            factor = _inflation(structure.terms[effect].n_levels - 1, taken)
            matrices[effect] = block.covariance * factor
        used *= 1 - max(setup.between_shares.values()) ** 2
        levels = max(setup.rank.value, *(term.n_levels for term in structure.random.values()))
        residual *= _inflation(sample.nobs - levels, used * (given.residual is None))
        variances = Variances(residual, matrices, {e: root_of(m) for e, m in matrices.items()})
        previous, spread = spread, _spread(setup, variances)
        is_quiet = used / sample.nobs * spread < TOLERATED_NOISE
        if is_quiet or spread < 1.1 * previous or (not estimated and given.residual):
            break
    return Components(variances, linear.notes, converged, estimated)


def _inflation(df: float, taken: float) -> float:
    return df / max(df - taken, 1.0) if df > 1 else 1.0


def _spread(setup: Setup, variances: Variances) -> float:
    """The variance that the random effects add to a row, over that of its own error."""
    total = 0.0
    for _, term, penalty in setup.precision(variances).random:
        squares = 1.0 if term.slopes is None else np.square(term.slopes).sum(axis=1)
        total += float(np.sum(setup.weights * squares)) / penalty
    return total / setup.sample.nobs


def _linear_fit(setup: Setup, curve: Floats) -> Estimate:
    """The default fit of the linear model, with the outcome less the curve."""
    sample, count = setup.sample, int(not setup.has_fixed_level)
    columns = [DesignColumn(())] * count + [sample.recipe.design.columns[k] for k in setup.kept]
    values = np.hstack([np.ones((len(curve), count)), setup.values])
    values[:, -1] -= curve
    linear = replace(
        sample,
        recipe=replace(sample.recipe, design=Design(tuple(columns))),
        layout=replace(sample.layout, memo={}),
        values=values,
        precision=np.append(np.zeros(count), sample.precision[setup.kept]),
    )
    estimator = registry.choose(None, features_of(sample.spec) - {Feature.SMOOTH})
    shared = ("tol", "maxiter", "rng", "variances")
    return estimator.fit(
        linear, estimator.options(**{k: getattr(setup.options, k) for k in shared})
    )
