"""The linear first stages of a model with ``[x ~ z]``, and whether they identify it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.design import Design
from multipanel.data.sample import Sample
from multipanel.effects import Stopping, Term
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.iv_system import Columns, Roles, System
from multipanel.estimators.problem import Partialled, Problem, partial_out, terms_of
from multipanel.estimators.regression import check_degrees_of_freedom, regressor_notes
from multipanel.estimators.sources import column_sources
from multipanel.formula import Effect
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regression of the sample's regressor ``column``, whose ``excluded`` are instruments."""

    name: str
    column: int
    estimate: Estimate
    excluded: list[int]


def first_stage_sample(sample: Sample, column: int) -> Sample:
    """The linear model of one regressor on the exogenous ones and the instruments."""
    outcome = sample.recipe.design.columns[column].parts[0][0].variable
    part = _with_instruments(sample, slice(0, 0), sample.values[:, [column]])
    spec = replace(sample.spec, outcome=outcome, instrumented=(), offsets=())
    recipe = replace(part.recipe, spec=spec, family=None, trials=None)
    return replace(part, recipe=recipe, offset=None, trials=None)


def joint_sample(sample: Sample) -> Sample:
    """With the instruments between the exogenous and the endogenous regressors."""
    own = sample.recipe.instruments
    if own is None:
        return sample
    endogenous = slice(own.n_exogenous, None)
    return _with_instruments(sample, endogenous, sample.values[:, endogenous])


def _with_instruments(sample: Sample, later: slice, last: Floats) -> Sample:
    """The instruments follow the exogenous regressors. ``last`` has the ``later`` ones and more."""
    recipe, own = sample.recipe, sample.recipe.instruments
    assert own is not None and sample.instruments is not None
    count, columns, precision = own.n_exogenous, recipe.design.columns, sample.precision
    design = Design(columns[:count] + own.design.columns + columns[later])
    return replace(
        sample,
        recipe=replace(recipe, design=design, instruments=None),
        values=side_by_side([sample.values[:, :count], sample.instruments, last]),
        precision=np.concatenate([precision[:count], own.precision, precision[later]]),
        instruments=None,
    )


def side_by_side(parts: list[Floats]) -> Floats:
    n_rows, width = len(parts[0]), sum(part.shape[1] for part in parts)
    check_memory(
        16.0 * n_rows * width,
        f"A model with {width:,} columns and instruments on {n_rows:,} rows",
        "Use fewer instruments or regressors.",
    )
    return operations.pick_columns([(part, k) for part in parts for k in range(part.shape[1])])


def joint_roles(sample: Sample, n_added: int = 0) -> Roles:
    """Those of the columns of ``joint_sample``, after some exogenous ones added in front."""
    own, count = sample.recipe.instruments, len(sample.names) + n_added
    first = count if own is None else own.n_exogenous + n_added
    width = 0 if own is None else len(own.design.columns)
    exogenous, endogenous = list(range(first)), list(range(first + width, count + width))
    return Roles(exogenous + endogenous, exogenous, list(range(first, first + width)), endogenous)


@dataclass(frozen=True, eq=False)
class Instrumented:
    """All columns of a model after one absorption of its ``fixed`` terms.

    ``listed`` are the roles that the formula gives, before any column is dropped.
    """

    problem: Problem
    fixed: dict[Effect, Term]
    partialled: Partialled
    listed: Roles
    system: System

    @classmethod
    def of(
        cls, problem: Problem, fixed: dict[Effect, Term], listed: Roles, stopping: Stopping
    ) -> Instrumented:
        partialled = partial_out(problem, fixed, stopping, remember=True)
        columns = Columns.of(problem, partialled.columns, list(fixed.values()), partialled.rank)
        return cls(problem, fixed, partialled, listed, System.of(columns, listed))

    def checked(self) -> list[Note]:
        """Refuse a model that its instruments cannot identify, and name the unused ones."""
        system, roles = self.system, self.system.roles
        if self.listed.endogenous and not roles.endogenous:
            raise IdentificationError(
                "Nothing is left to instrument: the effects or the other regressors absorb "
                f"{', '.join(system.names(self.listed.endogenous)[:10])}. Use coarser effects, or "
                "remove [... ~ ...]."
            )
        notes = list(self._lost_instruments())
        if len(roles.excluded) < len(roles.endogenous):
            raise _too_few(system.names(roles.endogenous), len(roles.excluded), notes)
        check_degrees_of_freedom(self.problem.nobs, len(roles.instruments), self.partialled.rank)
        sizes = self.problem.magnitudes
        for k in roles.endogenous:
            own = system.units[k]
            left = system.sum_of_squares(own - system.basis @ system.products(system.basis, own))
            # What the rounding of the regressor and of the solver leaves of an exact fit.
            if left <= max(1e-14 * sizes.centred[k], sizes.noise[k]):
                raise IdentificationError(
                    f"The instruments and the other terms determine {self.problem.names[k]} "
                    "exactly, so it is as exogenous as they are. Write it outside [... ~ ...], or "
                    "use other instruments."
                )
        return notes

    def _lost_instruments(self) -> Iterator[Note]:
        lead, others = "No estimate for ", frozenset(self.listed.regressors)
        reduced = replace(self.partialled, fit=self.system.reduced)
        for note in regressor_notes(self.problem, reduced, self.fixed, others):
            if note.text.startswith(lead):
                cause = note.text.removeprefix(lead).partition(";")[0].rstrip(".")
                yield Note(f"Unused instrument {cause}.")


def first_stages(system: System, listed: Roles) -> Iterator[FirstStage]:
    """One for each endogenous regressor that is neither absorbed nor collinear."""
    roles, instruments = system.roles, listed.instruments
    design = system.units[:, instruments] * np.isin(instruments, roles.instruments)
    excluded = [instruments.index(k) for k in roles.excluded]
    for k in roles.endogenous:
        found = system.regress(system.units[k], design)
        estimate = replace(found, names=tuple(system.names(instruments)))
        yield FirstStage(system.columns.names[k], listed.regressors.index(k), estimate, excluded)


def fit_first_stages(sample: Sample, stopping: Stopping) -> tuple[list[FirstStage], list[Note]]:
    problem = Problem.of(joint_sample(sample))
    model = Instrumented.of(problem, terms_of(sample), joint_roles(sample), stopping)
    notes, converged = model.checked(), model.partialled.solution.converged
    stages = first_stages(model.system, model.listed)
    return [replace(s, estimate=replace(s.estimate, converged=converged)) for s in stages], notes


def misplaced_notes(sample: Sample) -> Iterator[Note]:
    """A term outside the brackets enters the first stage, where it cannot hold the regressand."""
    recipe, own = sample.recipe, sample.recipe.instruments
    columns = recipe.design.columns
    count = len(columns) if own is None else own.n_exogenous
    slopes = (column for effect in recipe.effects for column in effect.design.columns)
    outside = {column.name: column_sources(column) for column in (*columns[:count], *slopes)}
    for column in columns[count:]:
        inside = column_sources(column)
        for name in [name for name, used in outside.items() if inside <= used][:1]:
            yield Note(
                f"{name} is built from the columns of the endogenous {column.name}, but is taken "
                "as exogenous and enters the first stage, which biases the estimates. Write it "
                "inside [... ~ ...], with an instrument of its own."
            )


def _too_few(names: list[str], count: int, notes: list[Note]) -> IdentificationError:
    return IdentificationError(
        f"The model is under-identified: it has {count_of(len(names), 'endogenous regressor')} "
        f"({', '.join(names[:10])}) and {count_of(count, 'usable instrument')}. "
        + "".join(f"{note.text} " for note in notes)
        + "Add instruments that are no regressors and that vary within the effects."
    )
