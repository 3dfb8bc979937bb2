"""Which variables identify which regressors beside re() terms, and how strongly."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from multipanel.arrays import probe_generator
from multipanel.effects import Term
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.instruments.components import ALL_ROWS, WITHIN, Block, Components
from multipanel.estimators.instruments.gmm_core import Weight, unidentified
from multipanel.estimators.instruments.reporting import shown
from multipanel.estimators.instruments.sets import InstrumentSet
from multipanel.estimators.instruments.slopes import lacking
from multipanel.estimators.instruments.titles import FIRST_STAGE, WEAK
from multipanel.estimators.linear.derived import at_rows
from multipanel.estimators.mixed.moments import CONSTANT
from multipanel.estimators.problem import Problem, partial_out
from multipanel.formula import Effect
from multipanel.inference.outcomes import TestResult, f_result
from multipanel.kernels import operations

FEW_LEVELS = 50


@dataclass(frozen=True, eq=False)
class Identification:
    """Regressors and sources are the model's columns, and instruments those of ``found``."""

    model: Components
    found: InstrumentSet

    @cached_property
    def donors(self) -> dict[int, list[int]]:
        """For each regressor that is not its own instrument, the instruments that stand in."""
        model, kept, roles = self.model, self.found.kept, self.model.pooled.system.roles
        sources = [source for _, source in self.found.origins]
        outside = [at for at, (_, source) in kept.items() if source in roles.excluded]
        spare = [at for at, (_, k) in kept.items() if at in outside or sources.count(k) > 1]
        return {
            k: [
                at
                for at in (outside if k in roles.endogenous else spare)
                if self._bears_on(kept[at][0], k)
            ]
            for k in roles.regressors
            if k not in sources and not model.is_intercept(k)
        }

    def check(self) -> None:
        """Count stratum by stratum first: on unbalanced data, the rank alone can mislead."""
        model, system, roles = self.model, self.found.system, self.model.pooled.system.roles
        blocks = [block for block, _ in self.found.kept.values()]
        pattern = np.array([[self._bears_on(b, k) for k in roles.regressors] for b in blocks])
        pattern = pattern.reshape(len(blocks), len(roles.regressors))
        generic = pattern * probe_generator().standard_normal(pattern.shape)
        lost = [roles.regressors[at] for at in unidentified(generic, Weight(np.eye(len(blocks))))]
        lost += [k for k, donors in self.donors.items() if not donors]
        outside = {source for _, source in self.found.kept.values()} & set(roles.excluded)
        lost += roles.endogenous if len(outside) < len(roles.endogenous) else []
        lost = lost or [roles.regressors[at - len(self.found.origins)] for at in lacking(system)]
        if not lost:
            return
        lost = sorted(set(lost) & set(self.donors) or set(lost))
        homes = dict.fromkeys(model.strata.name(home) for k in lost for home in model.homes(k))
        where = f" between the levels of {' or '.join(homes)}" if homes else ""
        raise IdentificationError(
            f"The model is under-identified: too few instruments{where} determine "
            f"{shown(model.pooled.system.names(lost))}. Each such regressor needs a variable of "
            "its own that varies there and is not correlated with those effects: a regressor that "
            "also varies within them, or an outside instrument in [... ~ ...]."
        )

    def table(self) -> pd.DataFrame:
        model, names, rows = self.model, self.model.pooled.system.names, {}
        for k in model.pooled.system.roles.regressors:
            with_what = [e.grouping.name for e in self._effects() if e in model.correlated[k]]
            with_what += ["error"] * (k in model.pooled.system.roles.endogenous)
            sources = [self.found.origins[at][1] for at in self.donors.get(k, [])]
            rows[names([k])[0]] = {
                "correlated_with": ", ".join(with_what),
                "identified_by": ", ".join(names(sorted(set(sources)) or [k])),
            }
        return pd.DataFrame.from_dict(rows, "index").rename_axis("regressor")

    def strata(self) -> pd.DataFrame:
        rows: dict[str, dict[str, object]] = {}
        for block in dict.fromkeys(block for block, _ in self.found.origins):
            sources = [k for own, k in self.found.kept.values() if own is block]
            if sources and block.label != "intercept":
                terms = map(self.model.strata.term, block.strata)
                rows[block.label] = {
                    "levels": max((t.n_levels for t in terms), default=self.model.problem.nobs),
                    "instruments": len(sources),
                    "sources": shown(self.model.pooled.system.names(sorted(set(sources)))),
                }
        return pd.DataFrame.from_dict(rows, "index").rename_axis("block")

    def facts(self) -> Iterator[tuple[str, str]]:
        model, table = self.model, self.table()
        names = model.pooled.system.names
        sources = [k for k in model.pooled.system.roles.instruments if not model.is_intercept(k)]
        if any(effect.correlated for effect in model.structure.random):
            yield "Exogenous", shown(names([k for k in sources if not model.correlated[k]])) or "-"
        for effect in self._effects():
            if own := [k for k in sources if effect in model.correlated[k]]:
                yield f"Correlated with {effect.grouping.name}", shown(names(own))
        for label, levels, count, text in self.strata().itertuples():
            size = "" if label in (WITHIN, ALL_ROWS) else f" on {count_of(levels, 'level')}"
            yield f"Instruments, {label}", f"{count}{size}, from {text}"
        for name in names(list(self.donors)):
            yield f"{name} is identified by", shown(table.identified_by[name].split(", "))

    def strength(self) -> tuple[list[TestResult], list[Note]]:
        """A regressor that the effects absorb has a sample as large as its stratum."""
        model, tests, notes = self.model, [], []
        for k in self.donors:
            if model.varies_within(k) or not model.homes(k):
                continue
            name, home = model.problem.names[k], model.homes(k)[0]
            term, stratum = model.strata.term(home), model.strata.name(home)
            test = self._on_means(k, term, stratum)
            tests.append(test)
            if test.statistic < WEAK:
                text = (
                    f"The instruments of {name} are weak: its first-stage F on the means by "
                    f"{stratum} is {test.statistic:.3g}, below {WEAK}. The estimates may be "
                    "biased, and their tests unreliable."
                )
                notes.append(Note(text))
            if term.n_levels < FEW_LEVELS or not test.applies:
                text = (
                    f"The estimate for {name} rests on only {count_of(term.n_levels, 'level')} of "
                    f"{stratum}, so it is biased towards GLS, and its tests reject too often."
                )
                notes.append(Note(text))
        return tests, notes

    def _on_means(self, column: int, term: Term, stratum: str) -> TestResult:
        model, found, donors = self.model, self.found, self.donors[column]
        name = model.problem.names[column]
        title, null = FIRST_STAGE + name, f"the instruments do not move {name} between {stratum}"
        others = [
            at
            for at, (block, _) in found.kept.items()
            if at not in donors and self._bears_on(block, column)
        ]
        place = len(found.origins) + model.pooled.system.roles.regressors.index(column)
        values, weights = found.system.columns.values, model.problem.weights
        sums = operations.group_sums(term.codes, term.n_levels, values, weights)
        means = sums[:, [*others, *donors, place]] / term.level_weights(weights)[:, None]
        rows = np.empty(term.n_levels, np.int64)
        rows[term.codes] = np.arange(len(term.codes))
        fixed = model.structure.fixed
        coarser = {e: own for e, own in fixed.items() if own.slopes is None and term.refines(own)}
        terms = at_rows(coarser, rows) or {CONSTANT: Term.constant(len(rows))}
        count = means.shape[1] - 1
        problem = Problem(means, [""] * count, np.zeros(count))
        fits = [
            partial_out(replace(problem, order=range(size)), terms, model.options.stopping)
            for size in (len(others), count)
        ]
        before, after = (
            operations.combine_columns(fit.columns, fit.fit.residual_factors())[1] for fit in fits
        )
        used = len(fits[1].fit.kept)
        df = used - len(fits[0].fit.kept), len(rows) - fits[1].rank.value - used
        if min(df) <= 0 or after <= 0:
            return TestResult(title, null, reason=f"{stratum} has too few levels")
        return f_result(title, null, (before - after) / df[0] / (after / df[1]), df)

    def _effects(self) -> list[Effect]:
        return list(self.model.structure.random)

    def _bears_on(self, block: Block, column: int) -> bool:
        if block.label == WITHIN:
            return self.model.varies_within(column)
        return not block.strata or not set(block.strata).isdisjoint(self.model.homes(column))
