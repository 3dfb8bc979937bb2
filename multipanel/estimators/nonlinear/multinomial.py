"""The family of a choice among several alternatives, each of which has a row."""

from __future__ import annotations

from dataclasses import dataclass

from multipanel.arrays import Floats
from multipanel.data.choices import MULTINOMIAL
from multipanel.estimators.nonlinear.exponential import PowerVariance
from multipanel.estimators.nonlinear.families import refuse_values


@dataclass(frozen=True)
class Multinomial(PowerVariance):
    """Beside an effect for each occasion, the rows' likelihood is Poisson's."""

    power: float = 1.0

    @property
    def name(self) -> str:
        return MULTINOMIAL

    def check(self, y: Floats, trials: Floats | None, name: str) -> None:
        need = "The multinomial family needs 1 in the chosen alternative's row and 0 in the others"
        remedy = (
            "Compare it with the alternative, as in I(choice == alt); for shares, use 'poisson'."
        )
        refuse_values((y != 0) & (y != 1), y, name, need, remedy)
