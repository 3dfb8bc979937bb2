"""The noise of estimated effects in their variances: the bias of limited mobility.

A quadratic form y'By is biased by the sum of B's diagonal times the errors' variances. Those are
the constant s² (Andrews et al., 2008), or come from leaving each row out (Kline et al., 2020).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from multipanel.arrays import Floats
from multipanel.explore.parts import Parts
from multipanel.kernels.runtime import tick

EXACT_ROWS, CELLS_AT_ONCE = 1_000, 400_000
# Less of a probe than this stays in the residual of a row that its own effects fit exactly.
SOLVER_NOISE = 1e-9


def _probes(parts: Parts, draws: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Columns r whose rr' add up to the identity: exactly on few rows, and else on average."""
    values = parts.sample.values
    n_rows = len(values)
    step = max(CELLS_AT_ONCE // n_rows // 4, 1) * 4
    if n_rows <= EXACT_ROWS:
        yield from (np.eye(n_rows)[:, at : at + step].copy() for at in range(0, n_rows, step))
        return
    # Signs go by the rows' content, so that their order plays no part.
    keys: list[np.ndarray] = [values[:, -1], *(term.codes for term in parts.terms.values())]
    order = np.lexsort(keys)
    for at in range(0, draws, step):
        tick("correcting the variances")
        signs = np.empty((n_rows, min(step, draws - at)))
        signs[order] = rng.choice([-(draws**-0.5), draws**-0.5], signs.shape)
        yield signs


def inflation(parts: Parts, draws: int, rng: np.random.Generator) -> Floats:
    """1 / (1 - h) for each row's leverage h; infinite where the row cannot be left out."""
    sample = parts.sample
    roots = 1.0 if sample.weights is None else np.sqrt(sample.weights)[:, None]
    fit, left, square, product = np.zeros((4, sample.layout.n_rows))
    for probes in _probes(parts, draws, rng):
        residuals = parts.residuals(probes / roots)[0] * roots
        fitted, unfitted = np.square(probes - residuals), np.square(residuals)
        fit, left = fit + fitted.sum(axis=1), left + unfitted.sum(axis=1)
        square, product = (
            square + (unfitted**2).sum(axis=1),
            product + (fitted * unfitted).sum(axis=1),
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        odds = fit / left
        if sample.layout.n_rows > EXACT_ROWS:
            # A ratio of two noisy means is too large, by this much to second order.
            odds = (odds * (1 - square / left**2) + product / left**2).clip(min=0)
    odds[left < SOLVER_NOISE] = np.inf
    if not sample.is_frequency or sample.weights is None:
        return 1 + odds
    with np.errstate(divide="ignore"):
        return 1 / (1 - (1 - 1 / (1 + odds)) / sample.weights)


def bias(
    parts: Parts,
    variances: Floats,
    covariances: Callable[[list[Floats], list[Floats]], Floats],
    draws: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """That of the parts' ``covariances``, which has the draws last, and its simulation error."""
    roots, signs = np.sqrt(np.abs(variances))[:, None], np.sign(variances)[:, None]
    total, squares = np.zeros(()), np.zeros(())
    for probes in _probes(parts, draws, rng):
        left = parts.of(probes * roots)
        found = covariances(left, left if signs.min() >= 0 else parts.of(probes * roots * signs))
        total, squares = total + found.sum(axis=-1), squares + np.square(found).sum(axis=-1)
    if len(variances) <= EXACT_ROWS:
        return total, np.zeros(total.shape)
    return total, np.sqrt((squares - total**2 / draws).clip(min=0) * draws / (draws - 1))
