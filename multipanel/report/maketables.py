"""The adapter for maketables, in its plug-in format."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from multipanel.report.table import labelled
from multipanel.results.entries import Entry, entry_of
from multipanel.results.naming import Naming
from multipanel.results.results import Results
from multipanel.results.summary import NOT_CONVERGED

_STATS = {
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "r2_within": "rsquared_within",
    "pseudo_r2": "prsquared",
    "ll": "llf",
    "aic": "aic",
    "bic": "bic",
}


def for_maketables(results: Any) -> list[Any]:
    """The results as ``maketables.ETable`` takes them, with their effects and variances.

    maketables reads anything with ``params`` as a result of statsmodels, which has no effects.
    Other packages' results pass through unchanged.

    >>> import maketables, multipanel as mp
    >>> result = mp.fit("y ~ x1 + fe(i:j)", mp.datasets.simulate())
    >>> ("fe", "i:j") in maketables.ETable(mp.for_maketables(result)).df.index
    True
    """
    return [
        _Adapted(own, entry_of(label, own, ())) if isinstance(own, Results) else own
        for label, own in labelled(results)
    ]


@dataclass(frozen=True, eq=False)
class _Adapted:
    _result: Results
    _entry: Entry

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        tidy, narrow = self._result.tidy(), self._result.conf_int(0.1)
        tidy = tidy.iloc[:, :6].set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        return tidy.assign(ci90l=narrow[0], ci90u=narrow[1]).dropna(subset="b")

    @property
    def __maketables_depvar__(self) -> str:
        return self._entry.outcome + ("" if self._result.converged else f" {NOT_CONVERGED}")

    @property
    def __maketables_fixef_string__(self) -> str | None:
        names = [level.label(Naming()) for level in self._entry.fixed or ()]
        names += [f"{level.label(Naming())} (random)" for level in self._entry.random or ()]
        # maketables splits at the plain sign.
        return "+".join(name.replace("+", "\N{FULLWIDTH PLUS SIGN}") for name in names) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = "+".join(self._entry.clusters) or None
        return {"vcov_type": self._entry.covariance[0], "clustervar": clusters}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        fit = [key for key in ("r2", "pseudo_r2") if self.__maketables_stat__(key) is not None]
        return [*self._variances(), "N", *fit]

    def __maketables_stat__(self, key: str) -> Any:
        if key == "N":
            return self._result.nobs
        if key == "se_type":
            word, clusters = self._entry.covariance[0], ", ".join(self._entry.clusters)
            return f"{word} by {clusters}" if clusters else word
        if key in ("fvalue", "f_pvalue", "df_model", "df_resid", "deviance"):
            value = getattr(self._result, key)
        else:
            own = self._entry.numbers.get(_STATS.get(key, ""), {})
            value = self._variances().get(key, next(iter(own.values()), math.nan))
        return None if math.isnan(value) else value

    def _variances(self) -> dict[str, float]:
        variances = self._entry.variances.items()
        return {f"Variance: {level.label(Naming())}": value for level, value in variances}
