"""``mp.search_effects``: which fixed effects the data want, and which of them can be random."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from multipanel.api import fit, model
from multipanel.api.plan import COVARIANCE_OPTIONS, make_plan
from multipanel.data.build import Needs
from multipanel.data.sample import Sample
from multipanel.data.source import Source
from multipanel.errors import (
    LimitError,
    MultipanelError,
    Note,
    OptionError,
    UnsupportedError,
    check_choice,
    did_you_mean,
    silence,
    warn,
)
from multipanel.estimators.options import Options, check_count
from multipanel.explore.candidates import Candidates
from multipanel.explore.structures import MOST_INDICES, Structure, effects_of, spelling
from multipanel.formula import Effect, Grouping, ModelSpec, parse
from multipanel.formula.spatial import has_outcome_lag
from multipanel.inference.outcomes import TestResult
from multipanel.inference.pivots import check_alpha
from multipanel.kernels.runtime import running
from multipanel.results.tables import Printed, Summary, Table, format_number

MOST_STRUCTURES, SHOWN = 200, 20
# Once half the rows are parameters, AIC gains from any further effect, even one of pure noise.
CROWDED = 0.4
_FOR_SAMPLE = ("time", "period", "weights", "weights_type", "subset", "missing", "context")


@dataclass(frozen=True, eq=False, repr=False)
class EffectSearch(Printed):
    """``table`` has a row for each structure, by AIC, and ``best`` is the formula of the best.

    ``tests`` holds the Hausman test of each of its terms, and ``formula`` is the recommendation.
    """

    table: pd.DataFrame
    best: str
    tests: Mapping[str, TestResult]
    formula: str
    nobs: int
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        table = self.table.head(SHOWN)
        cells = {"parameters": table["n_params"].map("{:,}".format)}
        for name in ("aic", "bic"):
            excess = table[name] - self.table[name].min()
            excess[table[name] == self.table[name].min()] = 0.0
            cells[f"{name.upper()} less best"] = excess.map("{:,.1f}".format)
        cells["R-squared"] = table["rsquared"].map("{:.4f}".format)
        cells |= {"CV error": table["cv_rmse"].map(format_number)} if "cv_rmse" in table else {}
        rows = tuple(zip(table.index, *cells.values(), strict=True))
        shown = f", of which the best {SHOWN} are shown" * (len(self.table) > SHOWN)
        facts = {
            "Recommended": self.formula,
            "Best fixed": self.best,
            "Observations": f"{self.nobs:,}, with singletons",
            "Structures": f"{len(self.table):,}{shown}",
        }
        remarks = [f"{test.name} of {term}: {test.outcome()}" for term, test in self.tests.items()]
        remarks += [f"Note: {note}" for note in self.notes]
        tables = (Table(("Fixed effects", *cells), rows),)
        return Summary("Search for effects", tuple(facts.items()), tables, tuple(remarks))


def search_effects(
    formula: str | ModelSpec,
    data: Any,
    index: Sequence[str] | None = None,
    *,
    stepwise: bool | None = None,
    cv: int | bool | None = None,
    alpha: float = 0.05,
    rng: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> EffectSearch:
    """Rank every distinct structure of fixed effects over ``index`` by AIC, on one sample.

    The formula's own ``fe()`` terms stay in all of them. Past 200 structures the search is
    ``stepwise``. ``cv`` adds the error of cross-validation with that many folds. A term of the best
    structure is recommended as ``re()`` if Hausman's test does not reject that at ``alpha``. The
    other options are ``mp.fit``'s for the sample and, for those tests, the covariance.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate(correlation=0.5)
    >>> search = mp.search_effects("y ~ x1 + x2", data, ["i", "j", "t"])
    >>> len(search.table), search.formula
    (18, 'y ~ x1 + x2 + fe(i:j) + fe(i:t) + fe(j:t)')
    """
    check_choice("stepwise", stepwise, (None, True, False))
    check_alpha(alpha)
    folds = 5 if cv is True else cv or 0
    if folds:
        check_count("cv", folds, 2)
    generator = Options(rng=rng).generator()
    with running(threads, progress):
        sample = _common_sample(formula, Source(data), index, options)
        spec, names = sample.spec, sample.index.columns
        candidates = Candidates(sample, names)
        every = list(itertools.islice(candidates.lattice.structures(), MOST_STRUCTURES + 1))
        is_stepwise = len(every) > MOST_STRUCTURES if stepwise is None else stepwise
        if is_stepwise:
            candidates.descend()
        elif len(every) > MOST_STRUCTURES and len(names) > 5:
            raise OptionError(
                "So many indices allow millions of structures. Leave out stepwise=False."
            )
        else:
            for structure in candidates.lattice.structures():
                candidates.score(structure)
        ranked = candidates.ranked()
        table = _table(candidates, spec, ranked)
        chosen, top = ranked[0], table.iloc[0]
        if top["n_params"] > CROWDED * sample.nobs and top["aic"] > -math.inf:
            chosen = candidates.ranked(is_corrected=True)[0]
        notes = [*sample.notes, *candidates.notes(), *_notes(table, spelling(chosen), is_stepwise)]
        if folds:
            table["cv_rmse"], remarks = candidates.cross_validate(ranked, folds, generator)
            notes += remarks
        tester = _Tester(spec, chosen, sample, options | {"index": index})
        tests, random = tester.choose(alpha)
    notes += dict.fromkeys(Note(note, True) for test in tests.values() for note in test.notes)
    warn(notes)
    best, recommended = (str(tester.spec_with(own)) for own in ((), random))
    return EffectSearch(table, best, tests, recommended, sample.nobs, tuple(n.text for n in notes))


def _common_sample(
    formula: str | ModelSpec,
    source: Source,
    index: Sequence[str] | None,
    options: Mapping[str, Any],
) -> Sample:
    for name in options.keys() - {*_FOR_SAMPLE, *COVARIANCE_OPTIONS}:
        raise OptionError(
            f"mp.search_effects has no option {name}=: it compares linear fits on one sample, "
            f"with singletons.{did_you_mean(name, _FOR_SAMPLE)} It takes "
            f"{', '.join((*_FOR_SAMPLE, *COVARIANCE_OPTIONS))}."
        )
    own = {name: value for name, value in options.items() if name in _FOR_SAMPLE}
    spec = (
        formula
        if isinstance(formula, ModelSpec)
        else parse(formula, context=own.get("context") or {})
    )
    plain = ModelSpec(spec.outcome, True, spec.regressors, offsets=spec.offsets, effects=spec.fixed)
    if replace(spec, intercept=True) != plain or has_outcome_lag(spec):
        raise UnsupportedError(
            "mp.search_effects takes regressors, offsets and fe() terms. Search without the other "
            "terms, and add them to the formula that it recommends."
        )
    built = model(plain, source, index=index, singletons="keep", **own)
    names = built._sample.index.columns
    if not names:
        raise OptionError("mp.search_effects needs the index. Pass index=['i', 'j', 't'].")
    if len(names) > MOST_INDICES:
        raise LimitError(f"mp.search_effects takes up to {MOST_INDICES} index columns. Name fewer.")
    keys = tuple(Grouping((name,)) for name in names)
    # The tests' covariance is checked now, and its columns must be known in the common sample.
    covariance = {name: value for name, value in options.items() if name in COVARIANCE_OPTIONS}
    mixed = replace(plain, effects=(Effect("random", keys[0]),))
    needs = make_plan(mixed, built._sample.index, built._options, None, covariance).needs
    return built._suited_to(Needs((*keys, *needs.groupings)))._sample


def _with_effects(spec: ModelSpec, effects: Sequence[Effect]) -> ModelSpec:
    return replace(spec, intercept=True, effects=(*spec.effects, *effects))


def _table(candidates: Candidates, spec: ModelSpec, ranked: Sequence[Structure]) -> pd.DataFrame:
    rows = [
        candidates.score(own).row() | {"formula": str(_with_effects(spec, effects_of(own)))}
        for own in ranked
    ]
    return pd.DataFrame(rows, pd.Index(map(spelling, ranked), name="effects"))


def _notes(table: pd.DataFrame, chosen: str, is_stepwise: bool) -> Iterator[Note]:
    best, top = table.loc[chosen], table.iloc[0]
    if is_stepwise:
        yield Note("The search was stepwise, so a better structure may have been missed.", True)
    if best["aic"] == -math.inf:
        yield Note(f"{best['formula']} fits the outcome exactly, so nothing is left to explain.")
    if top.name != chosen:
        yield Note(
            f"AIC prefers {top.name}, but it overfits with {top['n_params']:,} parameters and only "
            f"{top['df_resid']:,} residual degrees of freedom. The best is chosen by AICc instead."
        )
    if best["absorbed"]:
        yield Note(
            f"With the best structure as fixed effects, {best['absorbed']} has no estimate, so "
            "the Hausman tests cannot show whether it is correlated with a random effect."
        )
    if table["bic"].idxmin() != best.name:
        yield Note(
            "BIC prefers another structure, but it tends to miss effects of many levels.", True
        )


@dataclass(frozen=True)
class _Tester:
    """Fits the best structure with some of its terms as random."""

    spec: ModelSpec
    best: Structure
    sample: Sample
    options: Mapping[str, Any]

    def spec_with(self, random: Sequence[Effect]) -> ModelSpec:
        terms = [replace(e, kind="random") if e in random else e for e in effects_of(self.best)]
        return _with_effects(self.spec, terms)

    def choose(self, alpha: float) -> tuple[dict[str, TestResult], list[Effect]]:
        """Terms that pass alone become random, the likeliest first, while they pass together."""
        alone = {effect: self._test([effect]) for effect in effects_of(self.best)}
        tests, random = {e.grouping.name: test for e, test in alone.items()}, list[Effect]()
        passed = [effect for effect, test in alone.items() if test.pvalue >= alpha]
        for effect in sorted(passed, key=lambda effect: -alone[effect].pvalue):
            test = self._test([*random, effect]) if random else alone[effect]
            tests[" + ".join(own.grouping.name for own in (*random, effect))] = test
            random += [effect] if test.pvalue >= alpha else []
        return tests, random

    def _test(self, random: Sequence[Effect]) -> TestResult:
        options = {**self.options, "subset": self.sample.layout.kept, "singletons": "keep"}
        try:
            with silence():
                result = fit(self.spec_with(random), self.sample.source, **options)
                test: TestResult = result.hausman()
        except OptionError:
            raise
        except MultipanelError as error:
            return TestResult("Hausman test", "the effect is random", reason=str(error))
        return (
            test if result.converged else TestResult(test.name, test.null, reason="no convergence")
        )
