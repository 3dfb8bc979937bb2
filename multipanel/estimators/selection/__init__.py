"""Models with ``select=``: an outcome that is seen only in the rows that an equation selects."""

from multipanel.estimators.selection import copula, heckman, hmr, kyriazidou, two_part

__all__ = ["copula", "heckman", "hmr", "kyriazidou", "two_part"]
