"""Feasible GLS in two steps, which the moment methods share: the variances, then the slopes."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note, OptionError, check_choice
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.mixed import inefficient, moments
from multipanel.estimators.mixed.gls import Variances, fit_gls
from multipanel.estimators.mixed.structure import RESIDUAL, Structure
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, partial_out
from multipanel.estimators.regression import dynamic_notes, not_converged
from multipanel.formula import Effect, parse_grouping

Known = dict[Effect | None, float]
Rule = Callable[[moments.Moments, list[Effect], Known], Known]
"""Estimates the variances of some terms and, unless it is known, of the residual (None)."""

ANY_MIX = frozenset({Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, *ROW_OPTIONS})


@dataclass(frozen=True, eq=False)
class ComponentOptions(Options):
    """``variances`` fixes some or all components, by grouping and ``"residual"``."""

    variances: Any = None
    gls: str = "exact"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("gls", self.gls, ("exact", "quasi", "none"))

    @property
    def corrects(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class MomentOptions(ComponentOptions):
    """Without ``df_correction``, the equations ignore that the slopes are estimated."""

    df_correction: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("df_correction", self.df_correction, (True, False))

    @property
    def corrects(self) -> bool:
        return self.df_correction


@dataclass(frozen=True, eq=False)
class ComponentDetails:
    """How the variances were estimated.

    ``henderson`` names the terms that took Henderson's method III, and ``exact_traces`` is False
    where random probes stood in for traces.
    """

    _raw: Mapping[str, float]
    henderson: tuple[str, ...]
    exact_traces: bool

    @property
    def raw_variances(self) -> pd.Series:
        """The estimates before negative ones were set to zero."""
        return pd.Series(self._raw, name="variance")


def fit_components(sample: Sample, options: ComponentOptions, rule: Rule) -> Estimate:
    """Estimate the variances by ``rule``, set negative ones to zero, and run GLS."""
    problem, structure = Problem.of(sample), Structure.of(sample)
    known = _read_variances(options.variances, structure)
    estimated = [effect for effect in structure.random if effect not in known]
    structure.check_identified(problem.nobs, estimated)
    has_intercept = sample.recipe.design.has_intercept
    as_fixed = {replace(effect, kind="fixed"): term for effect, term in structure.terms.items()}
    terms = as_fixed if len(as_fixed) == len(structure.terms) else structure.terms
    within = partial_out(problem, terms, options.stopping, remember=True)
    system = moments.Moments(problem, structure, within, has_intercept, options, options.corrects)
    if estimated or None not in known:
        known = rule(system, estimated, known) | known
        _check_residual(known[None], problem)
    raw = Variances(known[None], {effect: known[effect] for effect in structure.random})
    variances = replace(raw, of_terms={e: max(value, 0.0) for e, value in raw.of_terms.items()})
    estimate = fit_gls(problem, structure, variances, within, has_intercept, options)
    if options.gls != "exact":
        estimate = inefficient.refit(
            estimate, sample, problem, structure, variances, options.gls, options.stopping
        )
    converged = system.converged and within.solution.converged
    notes = [
        *_notes(raw, system, options),
        *structure.few_levels(estimated),
        *dynamic_notes(sample),
    ]
    if estimate.converged and not converged:
        notes.append(not_converged(options.maxiter))
    henderson = tuple(effect.grouping.name for effect in system.fallbacks)
    return replace(
        estimate,
        converged=estimate.converged and converged,
        notes=estimate.notes + tuple(notes),
        details=ComponentDetails(raw.by_name(list(structure.terms)), henderson, system.is_exact),
    )


def _check_residual(variance: float, problem: Problem) -> None:
    if variance < 0:
        raise IdentificationError(
            f"The estimate of the residual variance, {variance:.4g}, is negative. Use "
            "method='swar', whose estimate never is."
        )
    if problem.magnitudes.is_exact_fit(variance * problem.nobs):
        raise IdentificationError(
            "The effects and regressors fit the outcome exactly, so the residual variance is "
            "zero. Remove the term within whose levels the outcome is constant."
        )


def _notes(raw: Variances, system: moments.Moments, options: ComponentOptions) -> Iterator[Note]:
    yield from system.notes
    for effect, value in raw.of_terms.items():
        if value < 0:
            yield Note(
                f"The variance of {effect} is on the boundary: its estimate, {value:.4g}, was "
                "negative and is set to 0, so the term plays no part in the fit."
            )
    for effect in system.fallbacks:
        yield Note(
            f"The variance of {effect} is by Henderson's method III, because Swamy-Arora has too "
            "few degrees of freedom between its levels.",
            quiet=True,
        )
    if not system.is_exact:
        seed = options.rng or 0 if isinstance(options.rng, int | None) else "as given"
        yield Note(
            f"Traces in the variance estimates are means over random probes (rng {seed}).",
            quiet=True,
        )
    if options.variances is not None:
        names = ", ".join(map(str, dict(options.variances)))
        yield Note(f"These variances were given, not estimated: {names}.", quiet=True)


def _read_variances(given: Any, structure: Structure) -> Known:
    if given is None:
        return {}
    by_grouping = {effect.grouping: effect for effect in structure.random}
    by_name = {effect.grouping.name: effect for effect in structure.random}
    choices = ", ".join(map(repr, [*by_name, RESIDUAL]))
    if not isinstance(given, Mapping | pd.Series):
        raise OptionError(f"variances= takes a dict of numbers by name: {choices}.")
    known: Known = {}
    for name, value in given.items():
        if (
            not isinstance(value, numbers.Real)
            or not 0 <= float(value) < math.inf
            or (name == RESIDUAL and not value)
        ):
            raise OptionError(
                f"The variance given for {name!r} is {value!r}. Give a finite number, of 0 or more "
                "for an effect and above 0 for the residual."
            )
        if name == RESIDUAL:
            known[None] = float(value)
        elif effect := by_name.get(name) or by_grouping.get(parse_grouping(str(name))):
            known[effect] = float(value)
        else:
            raise OptionError(f"variances= names {name!r}, which is no re() term. Use {choices}.")
    return known
