"""What all estimators with instruments and re() terms share: a first fit, variances, and GMM."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import Note
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.instruments.components import WITHIN, Block, Components, ridges_of
from multipanel.estimators.instruments.contrasts import Contrast
from multipanel.estimators.instruments.identification import Identification
from multipanel.estimators.instruments.moment_variances import estimate_variances
from multipanel.estimators.instruments.records import ComponentInstrumentDetails, InstrumentRows
from multipanel.estimators.instruments.reporting import described, instrumented_estimate
from multipanel.estimators.instruments.sets import InstrumentSet
from multipanel.estimators.instruments.slopes import Slopes, two_stage
from multipanel.estimators.mixed.components import negative_notes
from multipanel.estimators.mixed.fitting import probes_note
from multipanel.estimators.mixed.variances import Variances, given_note, read_variances
from multipanel.estimators.problem import Partialled, partial_out
from multipanel.estimators.regression import PLM_WEIGHTS, not_converged, unlike_plm
from multipanel.kernels import operations

NULL = "the random effects are uncorrelated with the instruments"
MANY = (
    "Where the instruments by period are weak, the Hausman test rejects far too often. Prefer the "
    "Sargan or Hansen test, or the Hausman test of method='hausman_taylor'."
)


def fit_error_components(
    sample: Sample,
    model: Components,
    blocks: Sequence[Block],
    final: Sequence[Block] | None = None,
    is_weighted: bool = True,
) -> Estimate:
    """2SLS on the ``blocks`` gives the variances. GMM weighted by H'ΩH follows, on ``final``."""
    notes, structure = model.pooled.checked(), model.structure
    blocks = [block for block in blocks if block.sources]
    plain = [model.transformed(block, None) for block in blocks]
    account = Identification(model, InstrumentSet.of(model, blocks, plain))
    account.check()
    first = two_stage(account.found.system)
    tests, weak = account.strength()
    del account  # its columns are as many as the final ones
    known, is_exact = estimate_variances(model, first.params)
    raw = Variances.of_intercepts(known[None], {e: known[e] for e in structure.random})
    variances = Variances.of_intercepts(known[None], {e: max(known[e], 0.0) for e in raw.of_terms})
    terms, ridges = variances.active(structure)
    gls = partial_out(model.problem, terms, model.options.stopping, ridges)
    model.converged &= gls.solution.converged
    if is_weighted:
        del plain
        blocks = list(final or blocks)
        found = InstrumentSet.of(model, blocks, _weighted(model, blocks, variances, gls), gls)
        slopes = two_stage(found.system)
    else:
        found = InstrumentSet.of(model, blocks, plain, gls)
        slopes = two_stage(found.system, first.directions)
    estimate = _estimate(model, found, slopes, variances, gls)
    account = Identification(model, found)
    details = ComponentInstrumentDetails(
        n_instruments=len(found.kept),
        raw_variances=pd.Series(raw.by_name(structure), name="variance"),
        identification=account.table(),
        strata=account.strata(),
    )
    notes += [*weak, *model.notes, *negative_notes(raw), *_notes(model, is_exact)]
    if estimate.converged and not model.converged:
        notes.append(not_converged(model.options.maxiter))
    estimate = replace(
        estimate,
        details=details,
        tests=tuple(tests),
        facts=tuple(account.facts()),
        converged=estimate.converged and model.converged,
    )
    return described(estimate, sample, notes)


def _weighted(
    model: Components, blocks: Sequence[Block], variances: Variances, gls: Partialled
) -> list[Floats]:
    has_within = any(block.label == WITHIN for block in blocks)
    found = []
    for block in blocks:
        if block.removed or block.values is not None:
            found.append(model.transformed(block, variances))
        elif has_within and model.options.convention == "plm" and len(model.structure.terms) == 1:
            found.append(_plain_means(model, block, variances))
        else:
            found.append(gls.columns.take(block.sources, axis=1))
    return found


def _plain_means(model: Components, block: Block, variances: Variances) -> Floats:
    """plm transforms the equation but not these instruments, which matters if it is unbalanced."""
    ((effect, term),), weights = model.structure.terms.items(), model.problem.weights
    sizes, values = term.level_weights(weights), model.problem.values.take(block.sources, axis=1)
    shrink = np.sqrt(1 + sizes * variances.of_terms[effect].item() / variances.residual)
    sums = operations.group_sums(term.codes, term.n_levels, values, weights)
    return operations.take_rows(sums / (sizes * shrink)[:, None], term.codes)


def _estimate(
    model: Components, found: InstrumentSet, slopes: Slopes, variances: Variances, gls: Partialled
) -> Estimate:
    structure, system, within = model.structure, found.system, model.within.system
    estimate = instrumented_estimate(model.pooled, slopes, gls)
    assert isinstance(estimate.rows, InstrumentRows) and estimate.effects is not None
    factors, roles = system.residual_factors(slopes.params), model.pooled.system.roles
    scores, ridges = (
        system.columns.scores(slopes.directions, factors),
        ridges_of(variances, structure),
    )
    random = [(structure.terms[e], ridge**-0.5) for e, ridge in ridges.items() if ridge]
    doubts = (MANY,) * any(block.values is not None for block, _ in found.kept.values())
    rows = replace(
        estimate.rows,
        scores=scores,
        system=system,
        listed=found.listed,
        tested=two_stage(system).params,
        has_all_stages=not any(model.correlated)
        and len(system.roles.endogenous) == len(roles.endogenous),
        alternative=Contrast(
            within, roles.regressors, scores, slopes.root, random, variances.residual, NULL, doubts
        ),
    )
    variance, total = variances.residual, within.structural.squares[-1]
    if model.options.convention == "plm":
        variance = system.sum_of_squares(factors) / estimate.statistics.df_resid
    left = within.sum_of_squares(model.pooled.system.residual_factors(slopes.params))
    share = float(1 - left / total) if total > 0 else math.nan
    return replace(
        estimate,
        rows=rows,
        statistics=replace(estimate.statistics, variance=variance, rsquared_within=share),
        effects=variances.effects(structure, dict(zip(ridges, estimate.effects, strict=True))),
        variances=variances.by_name(structure),
        random=variances.blocks(structure),
    )


def _notes(model: Components, has_exact_traces: bool) -> Iterator[Note]:
    options, structure = model.options, model.structure
    given = read_variances("variances", options.variances, structure)
    if options.variances is not None:
        yield given_note(options.variances)
    if not has_exact_traces:
        yield probes_note(options)
    yield from structure.few_levels([e for e in structure.random if not given.holds(e)])
    yield from unlike_plm(options, model.problem.weights is not None, PLM_WEIGHTS)
    is_uneven = any(model.correlated) and len(structure.terms) == 1
    is_uneven &= not structure.is_balanced_for_plm
    yield from unlike_plm(options, is_uneven, "plm weights all units as if they had every period")
    yield from unlike_plm(
        options, len(structure.terms) > 1, "plm has such instruments for a single effect only"
    )
