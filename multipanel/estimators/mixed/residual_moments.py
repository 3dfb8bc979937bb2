"""The two moment methods of Krishnakumar, Avila Márquez and Balazsi (2017) for random slopes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.data.build import Needs
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed import quadratic
from multipanel.estimators.mixed.fitting import ANY_SLOPES, Mixed
from multipanel.estimators.mixed.projection import (
    ProjectionOptions,
    fit_system,
    with_within_residual,
)
from multipanel.estimators.mixed.quadratic import System
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.problem import Problem, term_of
from multipanel.estimators.registry import register
from multipanel.formula import Effect, Grouping, ModelSpec
from multipanel.kernels import operations


@register(
    "moments_overall",
    "Mixed model (FGLS by moments of the pooled residuals)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_SLOPES,
    options=ProjectionOptions,
)
def fit_overall(sample: Sample, options: ProjectionOptions) -> Estimate:
    """Their Method 2 (eq. 5.15 to 5.22): the residuals are those of least squares on all rows."""
    mixed = Mixed.of(sample, options)
    working, given = mixed.working()
    basis = replace(Term.constant(len(sample.values)), slopes=working.columns[:, :-1])
    is_plain = not working.fixed and basis.depth > 0
    system = _system(working, basis if is_plain else None, options.generator())
    return fit_system(mixed, working, system, with_within_residual(mixed, given), options.psd)


def _indices(spec: ModelSpec, index: PanelIndex) -> tuple[Grouping, ...]:
    names = {name for effect in spec.random for name in effect.grouping.columns}
    names |= {*(index.unit.columns if index.unit else ()), *([index.time] if index.time else ())}
    return tuple(Grouping((name,)) for name in sorted(names))


@register(
    "moments_within",
    "Mixed model (FGLS by moments within each index)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_SLOPES,
    options=ProjectionOptions,
    prepare=lambda spec, index: Needs(_indices(spec, index)),
)
def fit_within(sample: Sample, options: ProjectionOptions) -> Estimate:
    """Their Method 1 (eq. 5.5 to 5.14): Method 2 on each level of each index.

    The slices' equations are added and solved once, so that small slices cannot dominate.
    """
    mixed = Mixed.of(sample, options)
    working, given = mixed.working()
    labels = [working.parameters.label(k) for k in range(len(given))]
    total, rng = System(np.zeros((len(given),) * 2), np.zeros(len(given))), options.generator()
    notes = []
    for index in _indices(sample.spec, sample.index):
        if (sliced := _sliced(working, index, term_of(sample.factor(index)))) is None:
            continue
        assert sliced.pooled.absorber is not None
        absorber = sliced.pooled.absorber
        basis = None
        if len(sliced.fixed) == 1 and (loadings := absorber.system.lead.loadings) is not None:
            basis = replace(sliced.fixed[0], slopes=absorber.rows.unsort(loadings))
        part = _system(sliced, basis, rng)
        at = [labels.index(sliced.parameters.label(k)) for k in range(len(part.values))]
        total.matrix[np.ix_(at, at)] += part.matrix
        total.values[at] += part.values
        converged = total.converged and part.converged and sliced.pooled.solution.converged
        total = replace(total, is_exact=total.is_exact and part.is_exact, converged=converged)
        sizes = sliced.fixed[0].level_weights(sample.weights if sample.is_frequency else None)
        if short := int(np.count_nonzero(sizes <= len(working.pooled.fit.kept))):
            text = f"{count_of(short, 'level')} of {index} with no more rows than regressors"
            notes.append(Note(f"The moments within {index} leave out {text}."))
    for k in np.flatnonzero(np.isnan(given[:-1]) & (total.matrix.diagonal()[:-1] <= 0)):
        raise IdentificationError(
            f"Method moments_within cannot estimate {labels[k]!r}, because its term varies within "
            "the levels of no index. Pass all indices in index=, or use method='moments_overall'."
        )
    return fit_system(mixed, working, total, with_within_residual(mixed, given), options.psd, notes)


def _system(working: Working, basis: Term | None, rng: np.random.Generator) -> System:
    if basis is not None:
        return quadratic.by_cells(working, basis)
    zeros = working.parameters.matrices(np.zeros(working.parameters.size))
    return quadratic.by_solving(working, zeros, rng)


def _sliced(working: Working, index: Grouping, slices: Term) -> Working | None:
    """The model in which each slice has all coefficients and effects to itself.

    A random term that is constant within the slices goes into their own regressions.
    """
    problem, structure = working.problem, working.structure

    def within_slices(term: Term) -> Term:
        codes, _ = operations.intersect(slices.codes, slices.n_levels, term.codes, term.n_levels)
        return Term(codes, np.bincount(codes), term.slopes, term.has_intercept)

    random = {e: within_slices(t) for e, t in structure.random.items() if not slices.refines(t)}
    constant = [term for effect, term in structure.random.items() if effect not in random]
    ones = np.ones((len(slices.codes), 1))
    own = [
        problem.values[:, working.pooled.fit.kept],
        *(ones if t.slopes is None else t.slopes for t in constant),
    ]
    slopes = np.hstack([*own, 0 * ones] if not sum(part.size for part in own) else own)
    fixed = {
        Effect("fixed", index, intercept=False): Term(slices.codes, slices.counts, slopes, False)
    }
    fixed |= {effect: within_slices(term) for effect, term in structure.fixed.items()}
    outcome = Problem(
        problem.values[:, -1:].copy(), [], np.zeros(0), problem.weights, problem.is_frequency
    )
    try:
        parts = Structure(fixed | random, fixed, random, structure.names)
        return Working.of(outcome, parts, working.stopping) if random else None
    except IdentificationError:
        return None  # each slice is fitted exactly
