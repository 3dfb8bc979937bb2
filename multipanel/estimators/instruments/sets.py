"""A set of instruments beside re() terms, as a system with the regressors and the outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.estimators.instrumented import side_by_side
from multipanel.estimators.instruments.components import Block, Components
from multipanel.estimators.iv_system import Columns, Prior, Roles, System
from multipanel.estimators.problem import Partialled


@dataclass(frozen=True, eq=False)
class InstrumentSet:
    """The system's columns are the instruments, the regressors that have estimates, and y.

    ``origins`` gives each instrument's block, and its source among the model's columns.
    """

    origins: list[tuple[Block, int]]
    listed: Roles
    system: System

    @classmethod
    def of(
        cls,
        model: Components,
        blocks: Sequence[Block],
        values: Sequence[Floats],
        gls: Partialled | None = None,
    ) -> InstrumentSet:
        """``values`` go with the blocks. Without ``gls``, the errors count as spherical."""
        roles, whole = model.pooled.system.roles, model.pooled.system.columns
        origins = [(block, source) for block in blocks for source in block.sources]
        sources, count = [source for _, source in origins], len(origins)
        variables = [*roles.regressors, -1]
        left = (gls or model.pooled.partialled).columns.take(variables, axis=1)
        names = [
            name if block.label == name.lower() else f"{name} ({block.label})"
            for block in blocks
            for name in block.names or model.pooled.system.names(block.sources)
        ]
        unchecked = np.zeros(len(roles.regressors))
        columns = replace(
            whole,
            values=side_by_side([*values, left]),
            names=names + model.pooled.system.names(roles.regressors),
            floor=np.append(whole.floor[sources], unchecked),
            noise=np.append(whole.noise[sources], unchecked),
        )
        if gls is not None:
            columns = replace(columns, priors=_priors(columns, gls, variables))
        places = dict(zip(roles.regressors, range(count, count + len(variables) - 1), strict=True))
        listed = Roles(
            list(places.values()),
            [at for at, source in enumerate(sources) if source not in roles.excluded],
            [at for at, source in enumerate(sources) if source in roles.excluded],
            [places[k] for k in roles.endogenous if model.varies_within(k)],
        )
        return cls(origins, listed, System.of(columns, listed))

    @property
    def kept(self) -> dict[int, tuple[Block, int]]:
        return {at: self.origins[at] for at in self.system.roles.instruments}


def _priors(columns: Columns, gls: Partialled, variables: list[int]) -> tuple[Prior, ...]:
    """A variable's rows come from its solved effects, whose error then cancels in h'v."""
    if gls.absorber is None:
        return ()
    priors = []
    solved = zip(gls.absorber.terms, gls.absorber.penalties, gls.solution.coefficients, strict=True)
    for term, penalty, effects in solved:
        if penalty:
            prior = Prior.of(term, float(penalty) ** -0.5, columns.values, columns.weights)
            prior.rows[:, -len(variables) :] = effects[:, 0, variables] / prior.scale
            priors.append(prior)
    return tuple(priors)
