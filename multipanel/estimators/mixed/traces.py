"""Three ways to the determinant and the traces that the likelihood and its slope need."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Absorber, Term
from multipanel.effects.absorber import evaluate
from multipanel.effects.elimination import CrossProducts, Factor, Plan, plan_elimination
from multipanel.effects.grid import Grid, find_grid
from multipanel.estimators.mixed.working import Absorb, RidgeSolver, Working
from multipanel.kernels import operations

# About ten seconds an iteration on two cores.
EXACT_WORK = 3e11
PROBES = 16
# A zero variance takes this ratio, so that its trace can be divided out again.
LEAST_RATIO = 1e-30


@dataclass(frozen=True, eq=False)
class Traced:
    """For each term, the sum over its levels of Z'V⁻¹Z; and log |V|.

    Under REML the fixed terms are out of V⁻¹, and log |F'V⁻¹F| is in the determinant.
    """

    traces: list[Floats]
    log_determinant: float
    absorb: Absorb
    probes: list[Floats] | None = None


class Path(Protocol):
    name: str

    def at(self, ratios: Sequence[Floats], solver: RidgeSolver) -> Traced:
        """``solver`` is the engine at these ratios, for a path with no better way to solve."""


def choose_path(working: Working, is_restricted: bool, wish: str, rng: np.random.Generator) -> Path:
    fixed = working.pooled.absorber if is_restricted else None
    terms = [*working.terms, *(fixed.solved_terms if fixed else ())]
    if wish == "stochastic":
        return Stochastic(working, is_restricted, rng)
    if not working.terms:
        return NoEffects(fixed)
    if working.weights is None and (grid := find_grid(terms)):
        return ClosedForm(grid, working.terms, terms[len(working.terms) :])
    plan = plan_elimination(terms)
    work = plan.work + (fixed.system.size**3 if fixed else 0)
    if wish == "exact" or work <= EXACT_WORK:
        return Exact(working, fixed, plan)
    return Stochastic(working, is_restricted, rng)


class NoEffects:
    name = "exact"

    def __init__(self, fixed: Absorber | None) -> None:
        self._log_determinant = fixed.log_determinant() if fixed else 0.0

    def at(self, ratios: Sequence[Floats], solver: RidgeSolver) -> Traced:
        return Traced([], self._log_determinant, solver.absorb)


@dataclass(eq=False)
class ClosedForm:
    """On a complete grid, V is a multiple of the identity on each component."""

    grid: Grid
    random: list[Term]
    fixed: list[Term]
    name = "closed form"

    def at(self, ratios: Sequence[Floats], solver: RidgeSolver) -> Traced:
        grid, absorbed = self.grid, set(self.grid.components(self.fixed))
        components = [c for c in grid.components(self.random) if c not in absorbed]
        dimensions = np.array([grid.dimension(c) for c in components], float)
        loadings = np.zeros((len(self.random), len(components)))
        for at, term in enumerate(self.random):
            own = grid.components([term])
            loadings[at] = [(c in own) * grid.n_rows / term.n_levels for c in components]
        eigenvalues = 1 + np.ravel(ratios) @ loadings
        return Traced(
            list((loadings @ (dimensions / eigenvalues)).reshape(-1, 1, 1)),
            float(dimensions @ np.log(eigenvalues)) + grid.log_determinant(self.fixed),
            solver.absorb,
        )


class Exact:
    name = "exact"

    def __init__(self, working: Working, fixed: Absorber | None, plan: Plan) -> None:
        self._products = CrossProducts(working.terms, fixed, working.weights, plan)
        self._is_whole = fixed is not None or not working.fixed
        self._unit = working.unit

    def at(self, ratios: Sequence[Floats], solver: RidgeSolver) -> Traced:
        factor, traces = factor_at(self._products, ratios, self._unit)
        absorb = factor.absorb if self._is_whole else solver.absorb
        return Traced(traces, factor.log_determinant, absorb)


def factor_at(
    products: CrossProducts, ratios: Sequence[Floats], unit: float
) -> tuple[Factor, list[Floats]]:
    """The factor, and each term's sum of Z'V⁻¹Z. ``unit`` is the size of an ordinary ratio."""
    spectra = [
        (np.sqrt(v.clip(min=LEAST_RATIO * unit)), axes) for v, axes in map(np.linalg.eigh, ratios)
    ]
    factor = products.factor([vectors * sizes for sizes, vectors in spectra])
    pairs = zip(spectra, factor.traces(), strict=True)
    return factor, [(axes / sizes) @ trace @ (axes / sizes).T for (sizes, axes), trace in pairs]


class Stochastic:
    """Means over vectors of signs, which are the same in every iteration (Hutchinson, 1990)."""

    name = "stochastic"

    def __init__(self, working: Working, is_restricted: bool, rng: np.random.Generator) -> None:
        self._working, self._is_restricted = working, is_restricted
        self._probes = [draw_probes(term.n_levels, PROBES, rng) for term in working.terms]

    def at(self, ratios: Sequence[Floats], solver: RidgeSolver) -> Traced:
        working, traces = self._working, []
        # The error of a quadratic form is the square of the solver's.
        loose = replace(working.stopping, tol=max(working.stopping.tol, 1e-4))
        own = RidgeSolver(working, ratios, loose, self._is_restricted)
        for term, probes in zip(working.terms, self._probes, strict=True):
            total = np.zeros((term.depth,) * 2)
            for effects in probe_batches(term, probes, 4):
                residuals, ridge = own.absorb(evaluate(term, effects))
                gram = operations.gram(residuals, working.weights) + ridge.T @ ridge
                total += np.einsum(
                    "papb->ab", gram.reshape((len(gram) // term.depth, term.depth) * 2)
                )
            traces.append(total)
        solver.converged &= own.converged
        return Traced(traces, math.nan, solver.absorb, self._probes)


def draw_probes(n_levels: int, count: int, rng: np.random.Generator) -> Floats:
    """R with RR' = I: exactly if ``count`` columns allow that, and else on average."""
    if n_levels <= count:
        return np.eye(n_levels)
    return np.asarray(rng.choice([-1.0, 1.0], (n_levels, count)) / math.sqrt(count))


def probe_batches(term: Term, probes: Floats, width: int) -> Iterator[Floats]:
    """Effects that put each probe on each column of the term in turn, about ``width`` at a time."""
    step = max(width // term.depth, 1)
    for first in range(0, probes.shape[1], step):
        effects = np.einsum("lp,ab->lapb", probes[:, first : first + step], np.eye(term.depth))
        yield effects.reshape(term.n_levels, term.depth, -1)
