"""The selection equation's fit, and how its errors pass into a second step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from multipanel.arrays import Floats, Ints
from multipanel.data.sample import Sample
from multipanel.data.selection import selection_of
from multipanel.effects import Stopping, Term
from multipanel.effects.absorber import evaluate
from multipanel.errors import MultipanelError, Note, count_of
from multipanel.estimators.nonlinear.binomial import LOG_ROOT_TWO_PI, Binomial, Logit, Probit
from multipanel.estimators.nonlinear.fitting import MANY_ROWS, Screened, fit_index
from multipanel.estimators.nonlinear.reporting import estimate_of
from multipanel.estimators.problem import terms_of
from multipanel.estimators.selection.records import PendingStage, SelectionOptions
from multipanel.kernels import operations


@dataclass(frozen=True, eq=False)
class FirstStage:
    """``places`` are the outcome equation's rows among those of ``whole``.

    The binary fit lacks the separated rows, whose probability is 0 or 1.
    """

    whole: Sample
    places: Ints
    family: Binomial
    screened: Screened

    @classmethod
    def fit(cls, sample: Sample, options: SelectionOptions) -> FirstStage:
        selection = selection_of(sample)
        family = Logit() if (options.select_family or selection.family) == "logit" else Probit()
        whole = with_family(selection.sample, family)
        try:
            screened = fit_index(whole, family, options.stopping)
        except MultipanelError as error:
            raise type(error)(f"In select=: {error}") from None
        return cls(whole, selection.places, family, screened)

    @cached_property
    def fitted_rows(self) -> Ints:
        """The binary fit's rows among those of ``whole``."""
        return self.whole.layout.places[self.screened.fit.sample.layout.source_rows()]

    @cached_property
    def positions(self) -> Ints:
        """The outcome equation's rows among those of the binary fit; -1 if always selected."""
        positions = np.full(self.whole.layout.n_rows, -1)
        positions[self.fitted_rows] = np.arange(len(self.fitted_rows))
        return positions[self.places]

    @property
    def index(self) -> Floats:
        """On the outcome equation's rows; infinite if always selected."""
        return np.append(self.screened.fit.index, np.inf)[self.positions]

    @property
    def params(self) -> Floats:
        return self.screened.reported(self.screened.fit)

    def pending(self) -> PendingStage:
        estimate = partial(estimate_of, self.screened, self.screened.fit)
        return PendingStage(self.whole, "ml", estimate)

    def finite_index(self) -> Floats:
        """On the outcome equation's rows, the index without the effects that are infinite."""
        fit, whole = self.screened.fit, self.whole
        index = whole.values[self.places][:, fit.problem.kept] @ fit.coefficients.params
        for term, effects in zip(self._terms(), fit.coefficients.effects, strict=True):
            padded = np.vstack([effects, np.zeros(term.depth)])
            index += evaluate(term, padded[..., None])[:, 0]
        return np.asarray(index if whole.offset is None else index + whole.offset[self.places])

    def passed_on(self, slopes: Floats, stopping: Stopping) -> tuple[Floats, bool]:
        """How one unit of each fitted row's score moves sums over the outcome equation's rows.

        ``slopes`` are the derivatives of the sums' terms in the index. With A the regressors and
        dummies of the selection equation, this is A(A'WA)⁻A' times the slopes.
        """
        fit, converged = self.screened.fit, True
        kept, absorber = fit.problem.kept, fit.absorber()
        sums = (self.whole.values[self.places].T @ slopes)[kept]
        moved = np.zeros((len(fit.index), slopes.shape[1]))
        if absorber is not None:
            solution = absorber.solve([_level_sums(t, slopes) for t in self._terms()], stopping)
            moved, converged = -solution.residuals, solution.converged
            sums -= (fit.sample.values.T @ (fit.weights[:, None] * moved))[kept]
        moved += fit.columns[:, :-1] @ (fit.root @ (fit.root.T @ sums))
        return moved, converged

    def facts(self) -> Iterator[tuple[str, str]]:
        yield from selection_facts(self.whole, self.family.name)

    def notes(self) -> Iterator[Note]:
        screened, is_selected = self.screened, self.whole.values[:, -1] == 1
        always = int(is_selected.sum() - is_selected[self.fitted_rows].sum())
        never = len(is_selected) - len(self.fitted_rows) - always
        if always or never:
            yield Note(
                f"The selection equation fits {count_of(always, 'selected row')} and "
                f"{count_of(never, 'unselected row')} perfectly, so their probabilities are 1 "
                "and 0.",
                quiet=not screened.screen.limits.directions,
            )
        of_rows = screened.screen.notes()
        yield from (in_selection(note) for note in screened.notes if note not in of_rows)
        if not screened.fit.converged:
            yield Note(
                "The selection equation did not converge, so these numbers are not reliable. "
                "Raise maxiter=."
            )

    def _terms(self) -> Iterator[Term]:
        """On the outcome equation's rows, by the binary fit's levels and one for all others."""
        fitted = self.screened.fit.sample.recipe.effects
        terms = terms_of(self.whole).values()
        for term, recipe, own in zip(terms, self.whole.recipe.effects, fitted, strict=True):
            count = len(own.levels)
            recode = np.full(term.n_levels, count, np.int32)
            recode[np.searchsorted(recipe.levels.keys, own.levels.keys)] = np.arange(count)
            codes = recode[term.codes[self.places]]
            slopes = None if term.slopes is None else term.slopes[self.places]
            yield Term(codes, np.bincount(codes, minlength=count + 1), slopes)


def _level_sums(term: Term, values: Floats) -> Floats:
    """D'v, without the last level."""
    scales = [None] if term.slopes is None else list(np.ascontiguousarray(term.slopes.T))
    sums = [operations.group_sums(term.codes, term.n_levels, values, scale) for scale in scales]
    return np.stack(sums, axis=1)[:-1]


def with_family(sample: Sample, family: Binomial) -> Sample:
    return replace(sample, recipe=replace(sample.recipe, family=family))


def in_selection(note: Note) -> Note:
    return Note(f"In select=: {note.text}", note.quiet)


def selection_facts(whole: Sample, kind: str) -> Iterator[tuple[str, str]]:
    is_selected = whole.values[:, -1]
    repeats = whole.weights if whole.is_frequency else None
    count = round(float(is_selected.sum() if repeats is None else is_selected @ repeats))
    yield "Selection", f"{whole.spec} ({kind})"
    yield "Selected", f"{count:,} of {whole.nobs:,}"


def short_panel_notes(sample: Sample, remedy: str) -> Iterator[Note]:
    """Effects that are estimated from few rows each bias a nonlinear model."""
    terms = terms_of(sample)
    if terms:
        effect = max(terms, key=lambda effect: terms[effect].size)
        rows = sample.nobs / terms[effect].size
        yield Note(
            "The estimates are not corrected for the bias that estimating the effects causes: "
            f"{effect} has {rows:,.1f} rows for each in the equation of {sample.spec.outcome}. "
            f"{remedy}",
            quiet=rows >= MANY_ROWS,
        )


def normal_index(family: Binomial, index: Floats) -> Floats:
    """Φ⁻¹(p), from the nearer tail."""
    if isinstance(family, Probit):
        return index
    return np.asarray(-np.sign(index) * special.ndtri_exp(family.logs(-np.abs(index))[0]))


@dataclass(frozen=True, eq=False)
class Mills:
    """λ = φ(q)/Φ(q) at q = Φ⁻¹(p), which is 0 where p is 1 and NaN where it is 0.

    ``shrinkage`` is -dλ/dq, and ``stretch`` is dq over the change in the index.
    """

    quantile: Floats
    ratio: Floats
    shrinkage: Floats
    stretch: Floats

    @classmethod
    def of(cls, family: Binomial, index: Floats) -> Mills:
        is_sure = index == np.inf
        index = np.where(np.isinf(index), np.where(is_sure, 0.0, np.nan), index)
        with np.errstate(invalid="ignore"):
            quantile, (success, _, density) = normal_index(family, index), family.logs(index)
        normal = -(quantile**2) / 2 - LOG_ROOT_TWO_PI
        ratio = np.where(is_sure, 0.0, np.exp(normal - success))
        shrinkage = ratio * (ratio + quantile)
        return cls(np.where(is_sure, np.inf, quantile), ratio, shrinkage, np.exp(density - normal))
