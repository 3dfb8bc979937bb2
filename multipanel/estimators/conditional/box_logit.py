"""Several effects: a logit on the informative boxes, in whose signed sums all effects cancel.

With d a box's sum of the regressors, signed by the outcomes, the estimates maximise Σ log Λ(d'β)
(Charbonneau, 2017; Jochmans, 2018).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.conditional.boxes import Boxes, Contests, find_boxes
from multipanel.estimators.conditional.cells import Table, groups_of, make_table, numbered
from multipanel.estimators.conditional.faces import Overlaps
from multipanel.estimators.conditional.maximum import (
    Basis,
    ConditionalDetails,
    Point,
    conditional_estimate,
    maximise,
)
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.least_squares import LeastSquares, Magnitudes, least_squares
from multipanel.estimators.nonlinear.fitting import INVOLVED
from multipanel.estimators.nonlinear.newton import IndexProblem
from multipanel.estimators.nonlinear.separation import find_separation
from multipanel.estimators.options import Options
from multipanel.formula import Effect
from multipanel.inference.scores import Groups
from multipanel.kernels.runtime import check_memory, row_blocks, run_blocks

# In simulations, 95% intervals covered 90% with 500 boxes, 92% with 1,000 and 94% with 3,000.
FEW_BOXES = 1_500


@dataclass(frozen=True, eq=False)
class _Outcomes:
    """The contests with their ``rows``: for a choice, the loser's and then the winner's.

    ``values`` has the regressors and then the offset, in favour of the outcome that occurred.
    ``cells`` gives each row of the sample its cell, and ``leaders`` each cell one of its rows.
    """

    contests: Contests
    rows: tuple[Ints, ...]
    values: Floats
    cells: Groups
    leaders: Ints

    @classmethod
    def of(cls, sample: Sample) -> _Outcomes:
        values, choices = sample.values.copy(), sample.recipe.choices
        is_one = values[:, -1] == 1
        values[:, -1] = 0.0 if sample.offset is None else sample.offset
        if choices is None:
            rows = np.arange(len(values), dtype=np.int32)
            values -= values.mean(axis=0)
            values *= 2.0 * is_one[:, None] - 1
            contests = Contests(rows, Groups("", np.zeros_like(rows), 1), is_one)
            return cls(contests, (rows,), values, Groups("row", rows, len(rows)), rows)
        # Given that one of two alternatives is chosen, the choice between them is a binary logit.
        cells, kinds = (groups_of(sample, g) for g in (choices.occasion, choices.alternatives))
        leaders, losers = np.empty(cells.count, np.int64), np.flatnonzero(~is_one)
        leaders[cells.codes[is_one]] = np.flatnonzero(is_one)
        winners = leaders[cells.codes[losers]]
        won, lost = kinds.codes[winners].astype(np.int64), kinds.codes[losers]
        strata = numbered("", np.minimum(won, lost) * kinds.count + np.maximum(won, lost))
        contests = Contests(cells.codes[losers], strata, won > lost)
        return cls(contests, (losers, winners), values[winners] - values[losers], cells, leaders)

    def count_rows(self, boxes: Sequence[Boxes]) -> int:
        is_corner, is_used = np.zeros(len(self.values), bool), np.zeros(len(self.cells.codes), bool)
        for own in boxes:
            is_corner[own.corners.ravel()] = True
        for rows in self.rows:
            is_used[rows[is_corner]] = True
        return int(is_used.sum())


def fit_boxes(sample: Sample, effects: Sequence[Effect], most: int, options: Options) -> Estimate:
    outcomes = _Outcomes.of(sample)
    table = make_table(sample, effects, outcomes.leaders)
    boxes, share = list[Boxes](), 1.0
    if table.shapes:
        boxes, share = find_boxes(table, outcomes.contests, most, options.generator())
    if not boxes:
        raise _no_box(sample, effects, table, share)
    sums, notes = _signed_sums(outcomes.values, boxes), list[Note]()
    keep, basis = _screen(sample, sums, max(len(own.corners) for own in boxes), notes)
    basis.check(notes)
    if not keep.all():
        pairs = zip(boxes, _by_shape(keep, boxes), strict=True)
        boxes = [Boxes(own.shape, own.corners[:, kept]) for own, kept in pairs if kept.any()]
        sums = sums[keep]
    objective = partial(_objective, sums[:, basis.kept] @ basis.matrix, sums[:, -1].copy())
    found = maximise(objective, np.zeros(len(basis.kept)), basis, options)
    overlaps = Overlaps(table, outcomes.contests.cells, boxes, _by_shape(found.scores, boxes))
    n_boxes, n_rows = len(sums), outcomes.count_rows(boxes)
    if share < 1:
        text = (
            f"The fit uses {n_boxes:,} of about {len(keep) / share:,.0f} informative boxes, drawn "
            "at random by rng=. The standard errors allow for that; a larger max_sets= uses more."
        )
        notes.insert(0, Note(text))
    if n_boxes < FEW_BOXES and max(len(own.shape) for own in boxes) > 1:
        text = (
            f"With only {n_boxes:,} informative boxes, the exact standard errors tend to be too "
            "small. Compare the conservative ones of cov_kwds={'form': 'cell'}."
        )
        notes.append(Note(text))
    fact = f"{n_boxes:,} over {table.describe()}, using {n_rows:,} of {sample.nobs:,} rows"
    details = ConditionalDetails(None, n_boxes, n_rows, share, found.iterations)
    described = [("Informative boxes", fact)], notes
    return conditional_estimate(
        sample, found, details, (outcomes.cells, overlaps), described, options
    )


def _by_shape(values: NDArray[Any], boxes: Sequence[Boxes]) -> list[NDArray[Any]]:
    return np.split(values, np.cumsum([len(own) for own in boxes])[:-1])


def _signed_sums(values: Floats, boxes: Sequence[Boxes]) -> Floats:
    count, width = sum(map(len, boxes)), values.shape[1]
    check_memory(40.0 * count * width, f"A logit on {count:,} boxes", "Lower max_sets=.")
    sums = np.zeros((count, width))
    for own, part in zip(boxes, _by_shape(sums, boxes), strict=True):
        for corner in own.corners:
            part += values.take(corner, axis=0)
    return sums


def _objective(sums: Floats, offset: Floats, place: Floats) -> Point:
    scores = np.empty_like(sums)

    def run(rows: slice) -> tuple[float, Floats]:
        index = sums[rows] @ place + offset[rows]
        odds = np.exp(-np.abs(index))
        other = np.where(index > 0, odds, 1.0) / (1 + odds)
        np.multiply(sums[rows], other[:, None], out=scores[rows])
        value = (np.minimum(index, 0.0) - np.log1p(odds)).sum()
        return float(value), (sums[rows].T * (odds / (1 + odds) ** 2)) @ sums[rows]

    values, parts = zip(*run_blocks(run, row_blocks(len(sums))), strict=True)
    return Point(sum(values), scores, np.sum(parts, axis=0))


def _screen(sample: Sample, sums: Floats, n_corners: int, notes: list[Note]) -> tuple[Mask, Basis]:
    """The boxes that are not separated, and the regressors that they identify."""
    sizes = Magnitudes.of(sample.values, None, sample.precision)

    def regress(own: Floats) -> tuple[LeastSquares, Floats]:
        scale = n_corners * len(own) / len(sample.values)
        floor = scale * sizes.floor
        return least_squares(own, None, floor, noise=scale * sizes.noise), floor

    keep, own = np.ones(len(sums), bool), sums
    fit, floor = first, _ = regress(sums)
    notes += _unvaried_notes(sample.names, first, floor)
    while fit.kept:
        problem = IndexProblem(np.ones(len(own)), own, fit.kept, sample.precision, ())
        separation = find_separation(problem, None, np.ones(len(own), np.int8))
        if separation is None:
            break
        keep[keep] = ~separation.rows
        if not keep.any():
            raise IdentificationError(
                f"The separation is complete: the regressors predict all {len(sums):,} informative "
                "boxes perfectly, so no estimate is finite. Use fewer regressors."
            )
        own = sums[keep]
        fit, floor = regress(own)
    lost, tied = sorted(set(first.kept) - set(fit.kept)), []
    if mixed := [k for k in lost if fit.squares[k] > floor[k]]:
        slopes = fit.whiten @ fit.whiten.T @ (own[:, fit.kept].T @ own[:, mixed])
        is_part = slopes**2 * fit.squares[fit.kept, None] > INVOLVED**2 * fit.squares[mixed]
        tied = np.array(fit.kept)[is_part.any(axis=1)].tolist()
    if not keep.all():
        text = (
            f"No estimate for {_listed(sample.names, lost + tied)}: no finite value is best, "
            f"because of separation. {len(sums) - len(own):,} of {len(sums):,} boxes are predicted "
            "perfectly, and are left out."
        )
        notes.append(Note(text))
    return keep, Basis(sample.names, fit.kept, tied, 2 * fit.whiten)


def _unvaried_notes(names: Sequence[str], fit: LeastSquares, floor: Floats) -> Iterator[Note]:
    dropped = set(range(len(names))) - set(fit.kept)
    flat = {k for k in dropped if fit.squares[k] <= floor[k]}
    for columns, cause in (
        (flat, "no variation in any informative box, since it cancels as the effects do"),
        (dropped - flat, "collinear with the other regressors in the informative boxes"),
    ):
        if columns:
            yield Note(f"No estimate for {_listed(names, list(columns))}: {cause}.")


def _listed(names: Sequence[str], columns: list[int]) -> str:
    shown = ", ".join(names[k] for k in sorted(columns)[:10])
    return shown + (f" and {len(columns) - 10} more" if len(columns) > 10 else "")


def _no_box(
    sample: Sample, effects: Sequence[Effect], table: Table, share: float
) -> IdentificationError:
    if share < 1:
        return IdentificationError("No informative box was drawn. Raise max_sets=.")
    over = f" over {table.describe()}" * bool(table.shapes)
    return IdentificationError(
        f"There is no informative box for {' + '.join(map(str, effects))}: no box{over} has all "
        f"its cells in the data, with {sample.spec.outcome} alternating between them. Use coarser "
        "effects or method='ml'. If an effect's column numbers pairs, write it as in fe(i:j)."
    )
