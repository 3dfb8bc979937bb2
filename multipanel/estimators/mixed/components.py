"""Feasible GLS in two steps, which the moment methods share: the variances, then the slopes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note, check_choice
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.mixed import moments
from multipanel.estimators.mixed.fitting import GlsOptions, Mixed, MixedDetails, probes_note
from multipanel.estimators.mixed.variances import Variances
from multipanel.estimators.mixed.working import exact_fit_error
from multipanel.estimators.problem import Problem
from multipanel.formula import Effect

Known = dict[Effect | None, float]
Rule = Callable[[moments.Moments, list[Effect], Known], Known]
"""Estimates the variances of some terms and, unless it is known, of the residual (None)."""


@dataclass(frozen=True, eq=False)
class ComponentOptions(GlsOptions):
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
class ComponentDetails(MixedDetails):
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
    mixed = Mixed.of(sample, options)
    problem, structure, given = mixed.problem, mixed.structure, mixed.given
    known: Known = {effect: matrix.item() for effect, matrix in given.of_terms.items()}
    if given.residual is not None:
        known[None] = given.residual
    system = moments.Moments(
        problem, structure, mixed.within, mixed.has_intercept, options, options.corrects
    )
    if mixed.estimated or None not in known:
        known = rule(system, mixed.estimated, known) | known
        check_residual(known[None], problem, "swar")
    raw = Variances.of_intercepts(known[None], {e: known[e] for e in structure.random})
    clipped = Variances.of_intercepts(known[None], {e: max(known[e], 0.0) for e in raw.of_terms})
    henderson = tuple(effect.grouping.name for effect in system.fallbacks)
    details = ComponentDetails(raw.by_name(structure), henderson, system.is_exact)
    return mixed.finish(mixed.gls(clipped), details, list(_notes(raw, system)), system.converged)


def check_residual(variance: float, problem: Problem, remedy: str) -> None:
    if variance < 0 and not problem.magnitudes.is_exact_fit(-variance * problem.nobs):
        raise IdentificationError(
            f"The estimate of the residual variance, {variance:.4g}, is negative. Use "
            f"method={remedy!r}, whose estimate never is."
        )
    if problem.magnitudes.is_exact_fit(variance * problem.nobs):
        raise exact_fit_error()


def negative_notes(raw: Variances) -> Iterator[Note]:
    for effect, matrix in raw.of_terms.items():
        if matrix.item() < 0:
            yield Note(
                f"The variance of {effect} is on the boundary: its estimate, {matrix.item():.4g}, "
                "was negative and is set to 0, so the term plays no part in the fit."
            )


def _notes(raw: Variances, system: moments.Moments) -> Iterator[Note]:
    yield from system.notes
    yield from negative_notes(raw)
    for effect in system.fallbacks:
        yield Note(
            f"The variance of {effect} is by Henderson's method III, because Swamy-Arora has too "
            "few degrees of freedom between its levels.",
            quiet=True,
        )
    if not system.is_exact:
        yield probes_note(system.options)
