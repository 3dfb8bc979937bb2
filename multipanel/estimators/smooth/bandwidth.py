"""The bandwidth that best predicts whole groups which the fit has not seen."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.errors import Note
from multipanel.estimators.mixed.variances import Variances
from multipanel.estimators.smooth.cells import gather
from multipanel.estimators.smooth.components import estimate_components
from multipanel.estimators.smooth.gaps import linked
from multipanel.estimators.smooth.krylov import gmres
from multipanel.estimators.smooth.partial import PartialFit
from multipanel.estimators.smooth.precision import Precision
from multipanel.estimators.smooth.setup import Setup
from multipanel.estimators.smooth.smoothers import FixedPoint, Stage, total
from multipanel.formula import Effect
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

FOLDS = 5
# The candidates are the rule of thumb times powers of RATIO, from LEAST_POWER on.
RATIO = 2**0.25
LEAST_POWER = -24
WIDEST = 4.0
PATIENCE = 2
# The tails are left out, since a few wild predictions there would decide the score.
# A long tail loses more: what lies FENCE interquartile ranges beyond its quartile.
TRIMMED, MOST_TRIMMED, FENCE = 0.01, 0.1, 3.0
# Where a window is too thin the mean predicts. With more such rows, that would be what is scored.
MOST_THIN = 0.1
ROUGH_TOL = 1e-5
# The folds' fixed points need few digits, and more where the effects leave little of x.
FOLD_TOL, LEAST_LEFT, MOST_STEPS = 0.02, 0.01, 100


@dataclass(frozen=True, eq=False)
class Choice:
    """``left_out`` names the groups of the folds. ``trials`` has bandwidths and then a score."""

    bandwidth: Floats
    left_out: str
    trials: Floats
    notes: tuple[Note, ...]


def cross_validate(whole: Setup, is_efficient: bool) -> Choice:
    """Of the fixed point, or else of the pooled fit.

    The search moves all the variables' bandwidths together, and then each alone.
    """
    central = whole.restricted(_central_rows(whole)).rule_of_thumb()
    # The spread of a long tail, or of one wild value, says nothing of the scale of the curve.
    rule = np.where(central < whole.rule_of_thumb() / 1.5, central, whole.rule_of_thumb())
    setup, start = linked(whole, rule)
    variances = estimate_components(setup, start).variances if is_efficient else None
    left = float(np.clip(setup.left_by_effects(setup.precision(variances)).min(), LEAST_LEFT, 1))
    setup, start = linked(whole, _narrowed(setup, start, round(math.log(left, RATIO) / 2)))
    search = _Search.of(setup, variances, start, FOLD_TOL * left)
    count = len(start)
    best = np.zeros(count, int)
    together, alone = np.ones(count, int), list(np.eye(count, dtype=int))
    for direction in [together, *alone[: count * (count > 1)]]:
        best = search.walk(best, 2 * direction, PATIENCE)
    best = search.walk(best, together, 1)
    trials = [(*search.bandwidth(np.array(p)), score) for p, score in sorted(search.scores.items())]
    left_out = "rows" if search.left_out is None else f"levels of {search.left_out.grouping}"
    bandwidth = search.bandwidth(best) if math.isfinite(search.score(best)) else rule
    return Choice(bandwidth, left_out, np.array(trials), tuple(search.notes(best)))


def _narrowed(setup: Setup, bandwidth: Floats, least_power: int) -> Floats:
    """By up to that power of RATIO, as long as few windows are too thin."""
    for power in range(least_power, 0, 2):
        narrow = bandwidth * RATIO**power
        stage = Stage.of(setup.window(narrow, is_rough=True), setup.x, setup.weights)
        if np.average(stage.fits.is_thin, weights=stage.masses[:, 0, 0]) <= MOST_THIN:
            return np.asarray(narrow)
    return bandwidth


@dataclass(frozen=True, eq=False)
class _Search:
    """``outcome`` is net of the linear terms, and ``pilot`` is its curve at ``start``."""

    setup: Setup
    precision: Precision
    start: Floats
    tol: float
    outcome: Floats
    pilot: Floats
    weights: Floats
    left_out: Effect | None
    is_held: Mask
    scores: dict[tuple[int, ...], float] = field(default_factory=dict)

    @classmethod
    def of(cls, whole: Setup, variances: Variances | None, start: Floats, tol: float) -> _Search:
        precision = whole.precision(variances)
        smoother = FixedPoint.of(whole.window(start, is_rough=True), whole.x, precision)
        fit, keep = PartialFit.of(whole, smoother, precision), _central_rows(whole)
        setup, pilot = whole.restricted(keep), fit.curve[keep, None]
        outcome, precision = (setup.values @ fit.factors)[:, None], setup.precision(variances)
        left_out = _least_varied(setup)
        folds = _folds(setup, left_out, precision.absorb(outcome - pilot).residuals)
        is_held = folds[:, None] == np.flatnonzero(np.bincount(folds))
        weights = (setup.weights * precision.kept_shares(1))[:, None] * ~is_held
        rough = replace(precision, stopping=replace(precision.stopping, tol=ROUGH_TOL))
        return cls(setup, rough, start, tol, outcome, pilot, weights, left_out, is_held)

    def bandwidth(self, powers: Ints) -> Floats:
        return np.asarray(self.start * RATIO**powers)

    def walk(self, origin: Ints, step: Ints, patience: int) -> Ints:
        low, high = self.setup.limits
        best = origin
        for sign in (-1, 1):
            powers, misses = origin + sign * step, 0
            while misses < patience and powers.min() >= LEAST_POWER:
                if sign > 0 and np.all((self.bandwidth(powers) > WIDEST * (high - low))[step > 0]):
                    break
                # Ties go to the wider window, which leads the search out of those that are too thin
                # to score, or that hold one value of x each.
                is_better = self.score(powers) <= self.score(best) * (1 + sign * 1e-9)
                is_better &= sign > 0 or math.isfinite(self.score(powers))
                best, misses = (powers, 0) if is_better else (best, misses + 1)
                powers = powers + sign * step
        return best

    def score(self, powers: Ints) -> float:
        if (key := tuple(powers.tolist())) not in self.scores:
            tick("choosing the bandwidth")
            self.scores[key] = self._score(self.bandwidth(powers))
        return self.scores[key]

    def _score(self, bandwidth: Floats) -> float:
        if self.is_held.shape[1] < 2:
            return math.inf
        setup, pilot = self.setup, self.pilot[:, 0]
        binned = gather(setup.window(bandwidth, is_rough=True), setup.x, setup.weights)
        stage = Stage(binned, self.weights)
        constant = np.eye(1, len(stage.fits.terms)).repeat(len(binned.cells.centres), axis=0)
        is_known = stage.fits.is_estimable(constant)[binned.term.codes][self.is_held]
        if np.average(~is_known, weights=setup.weights) > MOST_THIN:
            return math.inf
        curves, converged = self._curves(stage)
        if not converged:
            return math.inf
        spread, mean = (
            np.ptp(pilot) + np.ptp(self.outcome),
            np.average(pilot, weights=setup.weights),
        )
        predicted = binned.rows(curves)[self.is_held].clip(mean - spread, mean + spread)
        predicted = np.where(is_known, predicted, mean)
        errors = self.outcome - predicted[:, None]
        return float((errors.T @ self.precision.times(errors)).item() / setup.weights.sum())

    def _curves(self, stage: Stage) -> tuple[Floats, bool]:
        """The fixed point of each fold, in which the rows that are held out keep the pilot."""
        binned, precision, is_used = stage.binned, self.precision, ~self.is_held
        if not precision.terms:
            return stage.smooth(binned.sums(self.weights * self.outcome)), True
        shares = is_used * self.setup.weights[:, None]
        shares /= shares.sum(axis=0)
        means, direct = binned.sums(shares), precision.times(self.outcome - self.pilot) * is_used

        def image_of(values: Floats) -> Floats:
            carried = self.weights * values - precision.times(values * is_used) * is_used
            return stage.smooth(binned.sums(carried))

        def product(table: Floats) -> Floats:
            image = table - image_of(binned.rows(table))
            image[:, 0] += total(means, table)
            return image

        first = stage.smooth(binned.sums(self.weights * self.pilot + direct))
        moved = binned.rows(first) - self.pilot
        rhs = image_of(moved)
        rhs[:, 0] -= (shares * moved).sum(axis=0)
        change, converged = gmres(product, rhs, stage.metric, self.tol, MOST_STEPS)
        return first + change, converged

    def notes(self, best: Ints) -> Iterator[Note]:
        if not math.isfinite(self.score(best)):
            yield Note(
                "No bandwidth could be cross-validated, so a rule of thumb stands. Give one in "
                "bandwidth=."
            )
        elif best.min() <= LEAST_POWER:
            yield Note(
                "Cross-validation chose the smallest bandwidth that it tries. If rows with like x "
                "share errors, add their re() term; if x has heavy tails, use its log or rank."
            )


def quantiles(values: Floats, weights: Floats, shares: tuple[float, ...]) -> Floats:
    """The least values at which the weights add up to the shares."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    return np.asarray(values[order[reached.searchsorted((np.array(shares) - 1e-12) * reached[-1])]])


def _central_rows(setup: Setup) -> Mask:
    """A variable that is nearly always one value is not trimmed."""
    keep = np.ones(len(setup.x), bool)
    for column in setup.x.T:
        shares = (TRIMMED, MOST_TRIMMED, 0.25, 0.75, 1 - MOST_TRIMMED, 1 - TRIMMED)
        low, most_low, first, third, most_high, high = quantiles(column, setup.weights, shares)
        if reach := FENCE * (third - first):
            low, high = np.clip([first - reach, third + reach], [low, most_high], [most_low, high])
        if low < high:
            keep &= (column >= low) & (column <= high)
    return keep


def _least_varied(setup: Setup) -> Effect | None:
    """The term within whose levels x varies least, or where it varies alike in all, the finest."""
    terms, shares = setup.structure.terms, setup.between_shares
    enough = [effect for effect, term in terms.items() if term.n_levels >= FOLDS]
    enough = enough or [effect for effect in terms if shares[effect] > 0.5]
    close = [e for e in enough if shares[e] >= max(shares[other] for other in enough) - 0.02]
    return min(close, key=lambda e: (-terms[e].n_levels, e.grouping.sort_key), default=None)


def _folds(setup: Setup, left_out: Effect | None, residuals: Floats) -> Ints:
    """A scramble of the data decides, so that neither labels nor the order of rows do."""
    mixed = np.sin(setup.standardised(setup.x) + 1).sum(axis=1)
    mixed += np.cos(setup.standardised(residuals))[:, 0]
    if left_out is None:
        return np.asarray(mixed * 997 % 1 * FOLDS, np.int64)
    term = setup.structure.terms[left_out]
    means = operations.level_sums(term.codes, term.n_levels, mixed * setup.weights)
    ranks = np.argsort(np.argsort(means / term.level_weights(setup.weights) * 997 % 1))
    return np.asarray(ranks % FOLDS)[term.codes]
