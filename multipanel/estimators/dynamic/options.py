"""The options of dynamic GMM."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

from multipanel.errors import check_choice
from multipanel.estimators.options import Options, check_count

CONVENTIONS = (None, "plm", "stata", "pydynpd")


@dataclass(frozen=True, eq=False)
class DynamicOptions(Options):
    steps: int = 2
    collapse: bool = False
    transform: str = "fd"
    _clusters: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        check_choice("convention", self.convention, CONVENTIONS)
        Options(self.tol, self.maxiter, self.rng)
        check_count("steps", self.steps)
        check_choice("steps", int(self.steps), (1, 2))
        check_choice("collapse", self.collapse, (True, False))
        check_choice("transform", self.transform, ("fd", "fod"))

    def with_clusters(self, groups: tuple[Any, ...]) -> Self:
        return replace(self, _clusters=groups)
