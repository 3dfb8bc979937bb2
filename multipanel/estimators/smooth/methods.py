"""The local polynomial estimators, from the choice of the bandwidth to the estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.registry import register
from multipanel.estimators.smooth.bandwidth import BUDGET_SHARE, RATIO, Choice, cross_validate
from multipanel.estimators.smooth.cells import gather
from multipanel.estimators.smooth.components import estimate_components
from multipanel.estimators.smooth.options import SmoothOptions
from multipanel.estimators.smooth.partial import PartialFit
from multipanel.estimators.smooth.precision import Precision
from multipanel.estimators.smooth.reporting import estimate_of
from multipanel.estimators.smooth.setup import Setup
from multipanel.estimators.smooth.smoothers import FixedPoint, Pooled, Smoother, Stage, TwoStep
from multipanel.estimators.smooth.window import Window

Builder = Callable[[Window, Floats, Precision], Smoother]
ANY_RANDOM = ROW_OPTIONS | {Feature.RANDOM_EFFECTS, Feature.RANDOM_SLOPES}
# With less than this share of x left by the effects, a bandwidth for pooled data is too wide.
LITTLE_LEFT = 0.25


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


def _fit(setup: Setup, build: Builder) -> Estimate:
    is_efficient = build == FixedPoint.of
    bandwidth, choice, notes = _choose_bandwidth(setup, is_efficient)
    window = setup.window(bandwidth)
    components = estimate_components(setup, window)
    precision = setup.precision(components.variances, is_pooled=build == Pooled.of)
    fit = PartialFit.of(setup, build(window, setup.x, precision), precision)
    if is_efficient and precision.terms and choice is None:
        notes += _amplified_bias(setup, fit.smoother.stage, precision)
    components = replace(components, notes=(*notes, *components.notes))
    return estimate_of(setup, fit, precision, components, choice)


def _choose_bandwidth(setup: Setup, is_efficient: bool) -> tuple[Floats, Choice | None, list[Note]]:
    low, high = setup.limits
    given = setup.options.given_bandwidth(setup.names, high - low)
    start = setup.rule_of_thumb() if given is None else given
    linked, notes = _linking(setup, start), []
    if linked is not start:
        cause = (
            f"the variables of {setup.term} have a gap that no window spans, and the fixed effects "
            "absorb the curve's step across it"
        )
        remedy = "take logs or ranks of a variable with heavy tails, or leave out the outliers"
        if given is not None:
            enough = ", ".join(f"{1.005 * h:.3g}" for h in linked)
            raise IdentificationError(
                f"At this bandwidth {cause}. Use a bandwidth of {enough} or more, {remedy}."
            )
        notes.append(
            Note(f"The bandwidth is kept wide, since otherwise {cause}. To narrow it, {remedy}.")
        )
    if setup.options.rule != "cv":
        return linked, None, notes
    variances = estimate_components(setup, setup.window(linked)).variances if is_efficient else None
    choice = cross_validate(setup, setup.precision(variances), linked)
    return choice.bandwidth, choice, [*notes, *choice.notes]


def _linking(setup: Setup, bandwidth: Floats) -> Floats:
    """This bandwidth, or a wider one if the curve is not identified at it."""
    while setup.structure.fixed:
        binned = gather(setup.window(bandwidth), setup.x, setup.weights, BUDGET_SHARE)
        if setup.links_all_windows(Stage(binned, setup.weights[:, None])):
            break
        bandwidth = bandwidth * RATIO
    return bandwidth


def _amplified_bias(setup: Setup, stage: Stage, precision: Precision) -> Iterator[Note]:
    x = setup.standardised(setup.x)
    left = np.sum(x * precision.times(x), axis=0) / np.sum(stage.weights * x * x, axis=0)
    if left.min() < LITTLE_LEFT:
        yield Note(
            f"The effects leave only {left.min():.1%} of the variation of "
            f"{setup.names[left.argmin()]}, so this bandwidth smooths far more than in a pooled "
            "fit, and the curve may be much too straight. bandwidth='cv' allows for that."
        )
