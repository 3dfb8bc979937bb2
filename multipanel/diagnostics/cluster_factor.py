"""By how much a variance clustered by unit misses that of a quadratic form in residuals.

Effects that cut across the units, and the regressors, correlate the units' shares of e'Ae. Under
normal errors the form's variance goes with tr(MAMA), and the clustered estimate with the same trace
for M cut down to the units' own blocks. Their ratio is the factor.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from multipanel.arrays import Ints, probe_generator
from multipanel.diagnostics.series import Series
from multipanel.inference.scores import Groups
from multipanel.results.counting import count_effects

# A variance this close moves the size of a 5% test by a quarter of a point at most.
CLOSE_ENOUGH = 1.02
MOST_PAIRS = 4_000_000
LEAST_SAMPLED = 1_000


def cluster_factor(series: Series, matrices: Callable[[], list[Any]], is_sparse: bool) -> float:
    """``matrices`` makes each A. Unless it ``is_sparse``, it links all rows of a unit."""
    units, rough = series.clock.units, _by_counting(series)
    share = min(MOST_PAIRS / float(np.square(units.counts, dtype=float).sum()), 1.0)
    can_sample = is_sparse and share * units.n_levels >= LEAST_SAMPLED
    if rough <= CLOSE_ENOUGH or not (share == 1 or can_sample):
        return rough
    is_drawn = probe_generator().random(units.n_levels) < share
    rows = np.flatnonzero(is_drawn[units.codes])
    blocks, total, within = _own_blocks(series, rows), 0.0, 0.0
    for matrix in matrices():
        part = matrix[rows][:, rows]
        product = part @ blocks
        within += (product * product.T).sum() * matrix.nnz / max(part.nnz, 1)
        total += series.maker.forms([matrix]).products[0, 0]
    return float(total / within) if total > 0 and within > 0 else rough


def _by_counting(series: Series) -> float:
    """The usual factor of clustered covariances: right on complete data, and else too large."""
    model, units = series.model, series.clock.units
    clusters = [Groups("", units.codes, units.n_levels)]
    across = count_effects(list(model.terms.values()), model.partialled.rank, "exact", clusters)
    return 1 + (across + len(model.partialled.fit.kept)) / model.df


def _own_blocks(series: Series, rows: Ints) -> Any:
    """M among these rows, without its entries between different units."""
    members = sparse.csr_array(
        (np.ones(len(rows)), (np.arange(len(rows)), series.clock.units.codes[rows])),
        (len(rows), series.clock.units.n_levels),
    )
    blocks = (members @ members.T).tocoo()
    blocks.data = series.maker.entries(rows[blocks.row], rows[blocks.col])
    return blocks.tocsr()
