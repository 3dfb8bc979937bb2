"""Rows beyond a gap in the variables of s(), across which fixed effects absorb the curve's step."""

from __future__ import annotations

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.effects import Absorber, Term
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.smooth.setup import Setup
from multipanel.estimators.smooth.smoothers import Stage

BEYOND_GAP = "beyond a gap in s()"
MOST_DROPPED = 0.05
WIDENING = 2**0.25
# Two points are linked if a window of this share of the bandwidth gives them some weight.
REACH, FAINT = 0.9, 0.01
ESTIMABLE = 1e-5
REMEDY = "take logs or ranks of a variable with heavy tails"


def linked(setup: Setup, bandwidth: Floats) -> tuple[Setup, Floats]:
    """The rows on which the curve is identified, at a wider bandwidth if too many would go."""
    kept, least = setup, (1 - MOST_DROPPED) * setup.weights.sum()
    while not (keep := _main_rows(kept, bandwidth)).all():
        if kept.weights[keep].sum() >= least:
            kept = kept.restricted(keep)
        else:
            kept, bandwidth = setup, bandwidth * WIDENING
    return setup if kept is setup else Setup.of(kept.sample, setup.options), bandwidth


def identified(setup: Setup, bandwidth: Floats) -> tuple[Setup, Floats, list[Note]]:
    """The model to fit and its bandwidth. One that the caller gave is never changed."""
    kept, enough = linked(setup, bandwidth)
    cause = f"a gap in {setup.term}, across which the fixed effects absorb the curve's step"
    notes = []
    if enough is not bandwidth:
        if setup.options.rule is None:
            widths = ", ".join(f"{1.005 * h:.3g}" for h in enough)
            raise IdentificationError(
                f"At this bandwidth more than {MOST_DROPPED:.0%} of the rows lie beyond {cause}. "
                f"Use a bandwidth of {widths} or more, {REMEDY}, or fit the parts apart."
            )
        text = f"The bandwidth was widened to span {cause}. To narrow it, {REMEDY}."
        notes.append(Note(text))
    if kept is setup:
        return setup, enough, notes
    count = count_of(len(setup.x) - len(kept.x), "row")
    notes.append(Note(f"Dropped {count} beyond {cause}. To keep them, widen the bandwidth."))
    return kept, enough, notes


def _main_rows(setup: Setup, bandwidth: Floats) -> Mask:
    """The largest run of overlapping windows, and the runs that the effects tie to it."""
    if not setup.structure.fixed:
        return np.ones(len(setup.x), bool)
    from scipy.sparse.csgraph import connected_components

    stage = Stage.of(setup.window(REACH * bandwidth, is_rough=True), setup.x, setup.weights)
    count, runs = connected_components(stage.fits.heights > FAINT, directed=False)
    if count == 1:
        return np.ones(len(setup.x), bool)
    codes = runs.astype(np.int32)[stage.binned.term.codes]
    term = Term(codes, np.bincount(codes))
    free = Absorber([*setup.structure.fixed.values(), term]).null_vectors(2)[-1][:, 0]
    main = free[term.level_weights(setup.weights).argmax()]
    return np.asarray((np.abs(free - main).max(axis=1) < ESTIMABLE)[codes])
