"""The variances of re() terms, from what a first curve leaves of the outcome."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.design import Design, DesignColumn
from multipanel.errors import Note, OptionError
from multipanel.estimators import registry
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature, features_of
from multipanel.estimators.mixed.variances import Variances, read_variances, root_of
from multipanel.estimators.smooth.partial import PartialFit
from multipanel.estimators.smooth.precision import Precision
from multipanel.estimators.smooth.setup import Setup
from multipanel.estimators.smooth.smoothers import FixedPoint, Smoother
from multipanel.estimators.smooth.window import Window
from multipanel.formula import Effect

# The curve is fitted again while its noise may be this share of the residual variance.
TOLERATED_NOISE = 0.01
MOST_ROUNDS = 3
# The first curve may take this share of a term's degrees of freedom.
MOST_TAKEN, WIDENING = 1 / 3, 2**0.5
MOSTLY_BETWEEN = 0.5


@dataclass(frozen=True, eq=False)
class Components:
    """``variances`` is None without re() terms. ``df`` is that of each one not given."""

    variances: Variances | None = None
    notes: tuple[Note, ...] = ()
    converged: bool = True
    df: dict[Effect, float] = field(default_factory=dict)


def estimate_components(setup: Setup, bandwidth: Floats) -> Components:
    """The first curve ignores the re() terms, whose effects then add to its noise.

    Later curves mend that. But they stray between levels that hold most of x, and the more so the
    larger those levels' variance, so such a term keeps its first estimate.
    """
    structure = setup.structure
    if not structure.random:
        if setup.options.variances is not None:
            raise OptionError("variances= is for a model with re() terms. Leave it out.")
        return Components()
    given = read_variances("variances", setup.options.variances, structure)
    estimated = [effect for effect in structure.random if not given.holds(effect)]
    precision, window = setup.precision(), setup.window(bandwidth, is_rough=True)
    smoother = _first_smoother(setup, window, precision, estimated)
    is_widened = smoother.stage.binned.cells.window is not window
    matrices: dict[Effect, Floats] = {}
    free: dict[Effect, float] = {}
    converged, spread = True, 0.0
    for number in range(1, MOST_ROUNDS + 1):
        linear = _linear_fit(setup, PartialFit.of(setup, smoother, precision).curve)
        converged &= precision.converged and linear.converged
        blocks = zip((e for e in structure.terms if e.kind == "random"), linear.random, strict=True)
        for effect, block in blocks:
            if effect in matrices and setup.between_shares[effect] > MOSTLY_BETWEEN:
                continue
            matrices[effect] = block.covariance
            if effect in estimated:
                df, taken = _levels_df(setup, effect), _taken(setup, smoother, effect)
                matrices[effect] = block.covariance * _inflation(df, taken)
                free[effect] = max(df - taken, 1.0)
        used = _used(setup, smoother) * (1 - max(setup.between_shares.values()) ** 2)
        levels = max(setup.rank.value, *(term.n_levels for term in structure.random.values()))
        factor = _inflation(setup.sample.nobs - levels, used * (given.residual is None))
        roots = {effect: root_of(matrix) for effect, matrix in matrices.items()}
        variances = Variances(linear.variances["residual"] * factor, dict(matrices), roots)
        previous, spread = spread, _spread(setup, variances)
        is_quiet = used / setup.sample.nobs * spread < TOLERATED_NOISE or spread < 1.1 * previous
        is_done = is_quiet and not (is_widened and number == 1)
        if is_done or number == MOST_ROUNDS or (not estimated and given.residual):
            break
        precision = setup.precision(variances)
        smoother = FixedPoint.of(window, setup.x, precision)
    return Components(variances, linear.notes, converged, free)


def _first_smoother(
    setup: Setup, window: Window, precision: Precision, estimated: list[Effect]
) -> Smoother:
    """Wide enough to leave the levels of each term some variation to estimate its variance from."""
    while True:
        smoother = FixedPoint.of(window, setup.x, precision)
        if np.all(window.bandwidth > window.high - window.low) or all(
            _taken(setup, smoother, e) <= MOST_TAKEN * _levels_df(setup, e) for e in estimated
        ):
            return smoother
        window = replace(window, bandwidth=window.bandwidth * WIDENING)


def _used(setup: Setup, smoother: Smoother) -> float:
    """The curve's degrees of freedom beyond a plane, which the linear fit does not know of.

    They are 2 tr(S) - tr(S'S), which for these kernels is close to this.
    """
    return 1.25 * max(smoother.stage.fits.trace - 1 - len(setup.names), 0.0)


def _taken(setup: Setup, smoother: Smoother, effect: Effect) -> float:
    return _used(setup, smoother) * setup.between_shares[effect] ** 2


def _levels_df(setup: Setup, effect: Effect) -> float:
    plane = len(setup.names) * setup.between_shares[effect] ** 2
    return max(setup.structure.terms[effect].n_levels - 1 - plane, 1.0)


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
    """The default fit of the linear model, with the outcome less the curve.

    x stays a regressor, so that a slope which differs within levels is no residual variance.
    """
    sample, count = setup.sample, int(not setup.has_fixed_level)
    smooth = sample.recipe.smooth
    assert smooth is not None
    columns = [DesignColumn(())] * count + list(smooth.design.columns)
    columns += [sample.recipe.design.columns[k] for k in setup.kept]
    values = np.hstack([np.ones((len(curve), count)), setup.x, setup.values])
    values[:, -1] -= curve
    linear = replace(
        sample,
        recipe=replace(sample.recipe, design=Design(tuple(columns))),
        layout=replace(sample.layout, memo={}),
        values=values,
        precision=np.hstack([np.zeros(count), smooth.precision, sample.precision[setup.kept]]),
    )
    estimator = registry.choose(None, features_of(sample.spec) - {Feature.SMOOTH})
    shared = ("tol", "maxiter", "rng", "variances")
    return estimator.fit(
        linear, estimator.options(**{k: getattr(setup.options, k) for k in shared})
    )
