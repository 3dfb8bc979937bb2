"""The local polynomial estimators, from the choice of the bandwidth to the estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import Note
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.registry import register
from multipanel.estimators.smooth.bandwidth import Choice, cross_validate
from multipanel.estimators.smooth.components import estimate_components
from multipanel.estimators.smooth.gaps import BEYOND_GAP, identified
from multipanel.estimators.smooth.options import SmoothOptions
from multipanel.estimators.smooth.partial import PartialFit
from multipanel.estimators.smooth.precision import Precision
from multipanel.estimators.smooth.reporting import estimate_of
from multipanel.estimators.smooth.setup import Setup
from multipanel.estimators.smooth.smoothers import FixedPoint, Pooled, Smoother, TwoStep
from multipanel.estimators.smooth.window import KERNELS, Window

Builder = Callable[[Window, Floats, Precision], Smoother]
ANY_RANDOM = ROW_OPTIONS | {Feature.RANDOM_EFFECTS, Feature.RANDOM_SLOPES}
# With less than this share of x left by the effects, a bandwidth for pooled data is too wide.
LITTLE_LEFT, VERY_LITTLE_LEFT = 0.25, 0.1


@register(
    "local_linear",
    "Local polynomial regression",
    needs={Feature.SMOOTH},
    accepts=ANY_RANDOM | {Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES},
    priority=3,
    options=SmoothOptions,
)
def fit_fixed_point(sample: Sample, options: SmoothOptions) -> Estimate:
    """The curve that smoothing reproduces once the effects are fitted to what it leaves."""
    return _fit(Setup.of(sample, options), FixedPoint.of)


@register(
    "local_linear_twostep",
    "Two-step local polynomial regression",
    needs={Feature.SMOOTH},
    accepts=ANY_RANDOM,
    options=SmoothOptions,
)
def fit_two_step(sample: Sample, options: SmoothOptions) -> Estimate:
    """A pooled fit, and a second one with whitened errors (Sun, Lin and Li, 2017, eq. 7.21)."""
    return _fit(Setup.of(sample, options), TwoStep.of)


@register(
    "local_linear_pooled",
    "Pooled local polynomial regression",
    needs={Feature.SMOOTH},
    accepts=ANY_RANDOM,
    options=SmoothOptions,
)
def fit_pooled(sample: Sample, options: SmoothOptions) -> Estimate:
    """Weighted least squares at each point (eq. 7.5). The re() terms enter only its errors."""
    return _fit(Setup.of(sample, options), Pooled.of)


def _fit(whole: Setup, build: Builder) -> Estimate:
    is_efficient, (low, high) = build == FixedPoint.of, whole.limits
    given = whole.options.given_bandwidth(whole.names, high - low)
    choice = cross_validate(whole, is_efficient) if whole.options.rule == "cv" else None
    asked = choice.bandwidth if choice else whole.rule_of_thumb() if given is None else given
    setup, bandwidth, notes = identified(whole, asked)
    components = estimate_components(setup, bandwidth)
    precision = setup.precision(components.variances, is_pooled=build == Pooled.of)
    fit = PartialFit.of(setup, build(setup.window(bandwidth), setup.x, precision), precision)
    notes += choice.notes if choice else ()
    if is_efficient and precision.terms:
        notes += _amplified_bias(setup, precision, choice)
    estimate = estimate_of(setup, fit, precision, components, choice)
    lost = len(whole.x) - len(setup.x)
    return replace(
        estimate, notes=(*notes, *estimate.notes), dropped={BEYOND_GAP: lost} if lost else {}
    )


def _amplified_bias(setup: Setup, precision: Precision, choice: Choice | None) -> Iterator[Note]:
    """The bias is of the curve's own size once a window is wider than what the effects leave."""
    left = setup.left_by_effects(precision)
    is_biased, remedy = left < LITTLE_LEFT, "bandwidth='cv' allows for that."
    if choice is not None:
        scored = choice.trials[np.isfinite(choice.trials[:, -1]), :-1]
        to_half_width = KERNELS["epanechnikov"].rule / KERNELS[setup.options.kernel].rule
        narrowest = scored.min(axis=0, initial=np.inf) * to_half_width
        is_biased = (left < VERY_LITTLE_LEFT) & (narrowest > np.sqrt(left) * setup.spreads)
        remedy = (
            "The data are too sparse to cross-validate a window that is narrow enough. Compare "
            "with a spline such as bs(x, 5) in place of s(x)."
        )
    if is_biased.any():
        at = int(np.where(is_biased, left, np.inf).argmin())
        yield Note(
            f"The effects leave only {left[at]:.1%} of the variation of {setup.names[at]}, so this "
            "bandwidth smooths far more than in a pooled fit, and the curve may be far outside its "
            f"band. {remedy}"
        )
