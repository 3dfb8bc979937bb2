"""The linear first stages of a model with ``[x ~ z]``, and whether they identify it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from multipanel.data.design import Design
from multipanel.data.sample import Sample
from multipanel.effects import Stopping
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.problem import Partialled, Problem, partial_out, terms_of
from multipanel.estimators.regression import estimate_of, regressor_notes


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regression of the sample's regressor ``column``, whose ``excluded`` are instruments."""

    name: str
    column: int
    estimate: Estimate
    partialled: Partialled
    excluded: list[int]


def first_stage_sample(sample: Sample, column: int) -> Sample:
    """The linear model of one regressor on the exogenous ones and the instruments."""
    recipe, own = sample.recipe, sample.recipe.instruments
    assert own is not None and sample.instruments is not None
    count = own.n_exogenous
    design = Design(recipe.design.columns[:count] + own.design.columns)
    outcome = recipe.design.columns[column].parts[0][0].variable
    spec = replace(recipe.spec, outcome=outcome, instrumented=(), offsets=())
    return replace(
        sample,
        recipe=replace(
            recipe, spec=spec, design=design, instruments=None, family=None, trials=None
        ),
        values=np.hstack(
            [sample.values[:, :count], sample.instruments, sample.values[:, [column]]]
        ),
        precision=np.concatenate([sample.precision[:count], own.precision]),
        offset=None,
        trials=None,
        instruments=None,
    )


def fit_first_stages(sample: Sample, stopping: Stopping) -> tuple[list[FirstStage], list[Note]]:
    """One for each endogenous regressor that is neither absorbed nor collinear."""
    own, terms = sample.recipe.instruments, terms_of(sample)
    assert own is not None
    structural = partial_out(Problem.of(sample), terms, stopping, remember=True)
    columns = [k for k in structural.fit.kept if k >= own.n_exogenous]
    stages, notes = [], []
    for column in columns:
        part, name = first_stage_sample(sample, column), sample.names[column]
        problem = Problem.of(part)
        identity = sample.recipe.design.columns[column].identity
        problem = replace(problem, identities=[*problem.identities[:-1], identity])
        partialled = partial_out(problem, terms, stopping, remember=True)
        excluded = [k for k in partialled.fit.kept if k >= own.n_exogenous]
        notes = _lost_instruments(part, problem, partialled, own.n_exogenous)
        if len(excluded) < len(columns):
            raise _too_few([sample.names[k] for k in columns], len(excluded), notes)
        has_intercept = part.recipe.design.has_intercept
        estimate = estimate_of(problem, partialled, terms, partialled.rank, has_intercept)
        if estimate.statistics.ssr <= _floor(sample, problem, column):
            raise IdentificationError(
                f"The instruments and the other terms determine {name} exactly, so it is as "
                "exogenous as they are. Write it outside [... ~ ...], or use other instruments."
            )
        # Results keep the stages, and an absorber cannot be pickled.
        stages.append(
            FirstStage(name, column, estimate, replace(partialled, absorber=None), excluded)
        )
    return stages, notes


def _floor(sample: Sample, problem: Problem, column: int) -> float:
    """What the rounding of the regressor and of the solver leaves of an exact fit."""
    sizes = problem.magnitudes
    rounding = (2 * sample.precision[column]) ** 2 * sizes.raw[-1]
    return float(max(1e-14 * sizes.centred[-1], rounding))


def _lost_instruments(
    sample: Sample, problem: Problem, partialled: Partialled, n_exogenous: int
) -> list[Note]:
    found = regressor_notes(problem, partialled, terms_of(sample), frozenset(range(n_exogenous)))
    lead = "No estimate for "
    return [
        Note(f"Unused instrument {note.text.removeprefix(lead).partition(';')[0].rstrip('.')}.")
        for note in found
        if note.text.startswith(lead)
    ]


def _too_few(names: list[str], count: int, notes: list[Note]) -> IdentificationError:
    return IdentificationError(
        f"The model is under-identified: it has {count_of(len(names), 'endogenous regressor')} "
        f"({', '.join(names[:10])}) and {count_of(count, 'usable instrument')}. "
        + "".join(f"{note.text} " for note in notes)
        + "Add instruments that are no regressors and that vary within the effects."
    )
