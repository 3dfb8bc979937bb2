"""One effect: the likelihood given each group's counts of the outcomes (Chamberlain, 1980)."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from multipanel import kernels
from multipanel.arrays import Codes, Floats, Ints
from multipanel.data.sample import Sample
from multipanel.effects import Stopping
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.conditional.cells import crossed, groups_of
from multipanel.estimators.conditional.maximum import (
    Basis,
    ConditionalDetails,
    Point,
    conditional_estimate,
    maximise,
)
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.nonlinear.binomial import Logit
from multipanel.estimators.nonlinear.exponential import POISSON
from multipanel.estimators.nonlinear.fitting import fit_index
from multipanel.estimators.options import Options
from multipanel.formula import Effect, Grouping
from multipanel.inference.scores import Groups
from multipanel.kernels.runtime import count_blocks, run_blocks

MOST_WORK = 4e9
MOST_STATE_CELLS = 5e7


@dataclass(frozen=True, eq=False)
class Arrangements:
    """The groups as the kernel takes them, with the ``chosen`` row of each occasion.

    For a binary outcome, a row of zeros after the last one stands for the outcome 0.
    """

    starts: Ints
    counts: Ints
    options: Codes
    chosen: Ints

    @classmethod
    def of_binary(cls, sample: Sample, groups: Groups) -> Arrangements:
        rows = np.argsort(groups.codes, kind="stable").astype(np.int32)
        is_one, sizes = sample.values[rows, -1] == 1, np.bincount(groups.codes)
        ones = np.bincount(groups.codes[rows[is_one]], minlength=groups.count)
        options = np.column_stack([np.full_like(rows, len(rows)), rows])
        # The states count the rarer outcome.
        options = np.where((2 * ones > sizes).repeat(sizes)[:, None], options[:, ::-1], options)
        counts = np.sort(np.column_stack([ones, sizes - ones]))[:, ::-1].copy()
        return cls(
            np.append(0, np.cumsum(sizes)), counts, options, np.where(is_one, rows, len(rows))
        )

    @classmethod
    def of_choices(cls, sample: Sample, groups: Groups, levels: Groups) -> Arrangements:
        """Each of the ``levels`` is a group's alternative, and was chosen at least once."""
        assert sample.recipe.choices is not None
        occasions = groups_of(sample, sample.recipe.choices.occasion)
        chosen = np.flatnonzero(sample.values[:, -1] == 1)
        chosen = chosen[np.argsort(groups.codes[chosen], kind="stable")]
        times, owners = np.bincount(levels.codes[chosen]), np.empty(levels.count, np.int64)
        owners[levels.codes] = groups.codes
        order, ranks = np.lexsort((-times, owners)), np.empty(levels.count, np.int64)
        ranks[order] = np.arange(levels.count) - np.searchsorted(owners[order], owners[order])
        counts = np.zeros((groups.count, ranks.max() + 1), np.int64)
        counts[owners, ranks] = times
        places = np.empty(occasions.count, np.int64)
        places[occasions.codes[chosen]] = np.arange(len(chosen))
        options = np.full((len(chosen), counts.shape[1]), -1, np.int32)
        options[places[occasions.codes], ranks[levels.codes]] = np.arange(len(levels.codes))
        return cls(np.append(0, np.cumsum(counts.sum(axis=1))), counts, options, chosen)


def groups_of_choosers(sample: Sample, effect: Effect) -> Groups:
    choices = sample.recipe.choices
    factors = [f for f in effect.grouping.factors if choices is None or f != choices.alternative]
    if not factors:
        return crossed([], sample.layout.n_rows)
    return groups_of(sample, Grouping(tuple(factors)))


def is_within_reach(sample: Sample, effect: Effect) -> bool:
    """Whether the recursion's states, which multiply over the alternatives, are few enough."""
    groups, y = groups_of_choosers(sample, effect), sample.values[:, -1]
    if sample.recipe.choices is None:
        sizes, ones = np.bincount(groups.codes), np.bincount(groups.codes, y)
        states = np.minimum(ones, sizes - ones) + 1
    else:
        levels = groups_of(sample, effect.grouping)
        logs, owners = np.log1p(np.bincount(levels.codes, y)), np.empty(levels.count, np.int64)
        owners[levels.codes] = groups.codes
        largest = np.zeros(groups.count)
        np.maximum.at(largest, owners, logs)
        sizes = np.bincount(groups.codes)
        states = np.exp((np.bincount(owners, logs) - largest).clip(max=100))
    cells = states.max() * sample.values.shape[1] ** 2
    return bool(sizes @ states <= MOST_WORK and cells <= MOST_STATE_CELLS)


def fit_exact(sample: Sample, effect: Effect, options: Options) -> Estimate:
    """The conditional maximum is finite exactly where that with estimated effects is.

    So the latter finds the separated rows and the collinear regressors, and gives the start.
    """
    units, is_binary = groups_of_choosers(sample, effect), sample.recipe.choices is None
    _check_variation(sample, effect)
    screened = fit_index(sample, Logit() if is_binary else POISSON, Stopping(1e-6, 200))
    fit, notes = screened.fit, list(screened.notes[len(screened.screen.notes()) :])
    basis = Basis(sample.names, fit.problem.kept, screened.unidentified, fit.root)
    basis.check(notes)
    own, groups = fit.sample, groups_of_choosers(fit.sample, effect)
    arranged = (
        Arrangements.of_binary(own, groups)
        if is_binary
        else Arrangements.of_choices(own, groups, groups_of(own, effect.grouping))
    )
    x = np.vstack([fit.columns[:, :-1] @ fit.root, np.zeros(len(fit.root))])
    offset = None if own.offset is None else np.append(own.offset, 0.0)
    start = np.linalg.solve(fit.root, fit.coefficients.params).astype(float)
    start *= 1 - groups.count / len(arranged.chosen)
    found = maximise(_Likelihood(arranged, x, offset), start, basis, options)

    is_informative = np.asarray(arranged.counts[:, 1:].any(axis=1))
    n_groups, n_rows = int(is_informative.sum()), int(is_informative[groups.codes].sum())
    if n_rows < sample.nobs:
        is_plain = not screened.screen.limits.directions
        text = (
            f"{sample.nobs - n_rows:,} of {sample.nobs:,} rows add nothing to the likelihood: "
            f"their outcome is constant within {effect}"
            + ("." if is_plain else ", or separated, that is, predicted perfectly by regressors.")
        )
        notes.insert(0, Note(text, quiet=is_plain))
    # A group keeps its number in the whole sample, where the clusters are looked up.
    numbers = np.full(units.count, -1, np.int32)
    places = sample.layout.places[own.layout.source_rows()]
    numbers[units.codes[places]] = groups.codes
    return conditional_estimate(
        *(sample, found, ConditionalDetails(n_groups, None, n_rows, 1.0, found.iterations)),
        (Groups(units.name or "the sample", numbers[units.codes], groups.count), None),
        ([("Informative", f"{count_of(n_groups, 'group')} with {n_rows:,} rows")], notes),
        options,
    )


def _check_variation(sample: Sample, effect: Effect) -> None:
    levels = sample.factor(effect.grouping)
    ones = np.bincount(levels.codes, sample.values[:, -1])
    if not ((ones > 0) & (ones < levels.counts)).any():
        raise IdentificationError(
            f"There is no informative group: {sample.spec.outcome} is constant within every level "
            f"of {effect}. Use a coarser effect."
        )


class _Likelihood:
    def __init__(self, arranged: Arrangements, x: Floats, offset: Floats | None) -> None:
        self._arranged, self._x, self._offset = arranged, x, offset
        self._observed = np.add.reduceat(x[arranged.chosen], arranged.starts[:-1])
        counts = arranged.counts
        work = np.cumsum(np.diff(arranged.starts) * np.prod(counts[:, 1:] + 1.0, axis=1))
        size = max(len(x), int(work[-1]) // 5)
        if size < kernels.COMPILED_FROM_ROWS:
            # NumPy takes a step for each occasion of each pattern of counts.
            size = max(size, 10 * int(np.unique(counts, axis=0).sum()))
        self._kernel = kernels.for_rows(size).arrangement_moments
        cuts = np.searchsorted(work, np.linspace(0, work[-1], count_blocks(size) + 1)[1:-1])
        self._blocks = [slice(a, b) for a, b in pairwise(np.unique([0, *cuts, len(counts)]))]

    def __call__(self, place: Floats) -> Point:
        arranged, x = self._arranged, self._x
        index = x @ place if self._offset is None else x @ place + self._offset
        out = np.empty((len(arranged.counts), x.shape[1] + 1))

        def run(block: slice) -> Floats:
            starts, counts = arranged.starts[block.start : block.stop + 1], arranged.counts[block]
            return np.asarray(self._kernel(starts, counts, arranged.options, index, x, out[block]))

        information = np.sum(run_blocks(run, self._blocks), axis=0)
        value = (np.add.reduceat(index[arranged.chosen], arranged.starts[:-1]) - out[:, 0]).sum()
        return Point(float(value), self._observed - out[:, 1:], information)
