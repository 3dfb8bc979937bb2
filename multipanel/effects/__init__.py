"""The engine: solve (D'WD + Λ) a = D'W v for any effect terms D. Arrays in, arrays out."""

from multipanel.effects.absorber import Absorber, Solution
from multipanel.effects.iterative import Stopping
from multipanel.effects.rank import Rank
from multipanel.effects.terms import Penalty, Term

__all__ = ["Absorber", "Penalty", "Rank", "Solution", "Stopping", "Term"]
