"""The functions under R's names. Their arguments are R's, with ``_`` for ``.``."""

from __future__ import annotations

from typing import Any

from multipanel.errors import OptionError
from multipanel.inference.outcomes import TestResult
from multipanel.r.calls import from_python, from_text, without_data
from multipanel.r.hausman import compare_fits
from multipanel.r.tables import translate_etable
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results


def feols(fml: str, data: Any, vcov: Any = None, **arguments: Any) -> Results | ResultSet:
    """Least squares and two-stage least squares with fixed effects, as in fixest.

    It takes ``cluster``, ``se``, ``ssc``, ``weights``, ``offset``, ``subset``, ``split``,
    ``panel_id``, ``fixef``, ``fixef_rm`` and others that the manual lists. A formula for several
    models, or ``split``, gives a ``ResultSet``.

    >>> import multipanel as mp
    >>> result = mp.r.feols("y ~ x1 + x2 | i^j + t", mp.datasets.simulate(), cluster="~i^j")
    >>> print(result.model.spec)
    y ~ x1 + x2 + fe(i:j) + fe(t)
    """
    return _fit_fixest("feols", fml=fml, data=data, vcov=vcov, **arguments)


def fepois(fml: str, data: Any, vcov: Any = None, **arguments: Any) -> Results | ResultSet:
    """Poisson regression with fixed effects, as in fixest. The arguments are those of ``feols``.

    >>> import multipanel as mp
    >>> mp.r.fepois("exp(y / 9) ~ x1 | i + t", mp.datasets.simulate(), "hetero").cov_type
    'HC1'
    """
    return _fit_fixest("fepois", fml=fml, data=data, vcov=vcov, **arguments)


def feglm(
    fml: str, data: Any, family: str = "gaussian", vcov: Any = None, **arguments: Any
) -> Results | ResultSet:
    """A generalised linear model with fixed effects, as in fixest. ``family`` is R's text.

    >>> import multipanel as mp
    >>> mp.r.feglm("y > 0 ~ x1 | i", mp.datasets.simulate(), "binomial('probit')").method
    'ml'
    """
    return _fit_fixest("feglm", fml=fml, data=data, family=family, vcov=vcov, **arguments)


def plm(formula: str, data: Any, **arguments: Any) -> Results:
    """The linear panel models of plm, with its ``model``, ``effect``, ``index`` and instruments.

    ``vcov``, as in ``"vcovHC(type = 'sss')"``, is the argument of plm's ``summary``.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate({"i": 30, "t": 8}, effects={"i": 1.0})
    >>> mp.r.plm("y ~ x1", data, index=["i", "t"], model="random", random_method="walhus").method
    'walhus'
    """
    return _fit("plm", formula=formula, data=data, **arguments)


def pgmm(formula: str, data: Any, **arguments: Any) -> Results:
    """Difference and system GMM, as in plm. ``robust`` is the argument of plm's ``summary``.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate({"i": 90, "t": 6}, effects={"i": 1.0})
    >>> mp.r.pgmm("y ~ lag(y) + x1 | lag(y, 2:99)", data, index=["i", "t"]).method
    'difference_gmm'
    """
    return _fit("pgmm", formula=formula, data=data, **arguments)


def pmg(formula: str, data: Any, **arguments: Any) -> Results:
    """The mean groups of plm: ``model`` is ``"mg"``, ``"dmg"`` or ``"cmg"``.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate({"i": 30, "t": 20}, effects={"i": 1.0})
    >>> list(mp.r.pmg("y ~ x1", data, index=["i", "t"], trend=True).params.index)
    ['Intercept', 'x1', 'trend']
    """
    return _fit("pmg", formula=formula, data=data, **arguments)


def pcce(formula: str, data: Any, **arguments: Any) -> Results:
    """Common correlated effects, as in plm: ``model`` is ``"mg"`` or ``"p"``.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate({"i": 30, "t": 20}, effects={"i": 1.0})
    >>> print(mp.r.pcce("y ~ x1", data, index=["i", "t"], model="p").model.spec)
    y ~ x1 + fe(i) + cce(i, t)
    """
    return _fit("pcce", formula=formula, data=data, **arguments)


def lmer(formula: str, data: Any, REML: bool = True, **arguments: Any) -> Results:
    """A linear mixed model, as in lme4.

    >>> import multipanel as mp
    >>> print(mp.r.lmer("y ~ x1 + (1 | i/j)", mp.datasets.simulate()).model.spec)
    y ~ x1 + re(i) + re(i:j)
    """
    return _fit("lmer", formula=formula, data=data, REML=REML, **arguments)


def glmer(formula: str, data: Any, family: str = "gaussian", **arguments: Any) -> Results:
    """A binomial or Poisson mixed model, as in lme4. ``family`` is R's text.

    >>> import multipanel as mp
    >>> mp.r.glmer("y > 0 ~ x1 + (1 | i)", mp.datasets.simulate(), "binomial", nAGQ=9).method
    'quadrature'
    """
    return _fit("glmer", formula=formula, data=data, family=family, **arguments)


def phtest(x: Results | str, data: Any = None, **arguments: Any) -> TestResult:
    """The Hausman test of plm, from two results, or from a formula and the data.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate({"i": 30, "t": 8}, effects={"i": 1.0})
    >>> mp.r.phtest("y ~ x1 + x2", data, index=["i", "t"], method="aux", vcov="vcovHC").df
    2
    """
    if isinstance(x, Results):
        second = arguments.pop("x2", None) if data is None else data
        if not isinstance(second, Results):
            raise OptionError("phtest() takes two results, or a formula and the data.")
        native = compare_fits(without_data("phtest", arguments), x, second)
    else:
        native = from_python("phtest", {"x": x, "data": data, **arguments})
    test: TestResult = native.run()
    return test


def etable(*models: Any, **arguments: Any) -> Any:
    """Results side by side, as ``mp.table`` sets them, with the arguments and stars of fixest.

    With ``tex=True`` it gives LaTeX text, and with ``file`` it writes that file.

    >>> import multipanel as mp
    >>> results = mp.r.feols("y ~ csw(x1, x2) | i^j", mp.datasets.simulate())
    >>> "Distance" in mp.r.etable(results, dict={"x1": "Distance"}).as_text()
    True
    """
    return translate_etable(without_data("etable", arguments), list(models)).run()


def translate(text: str, data: Any = None) -> str:
    """The native Python call for an R call. The text is read, and never run.

    An argument that cannot be carried over is named in an error, or in a comment if it has no
    bearing on the model. With ``data``, the call allows for factors and for plm's default index.

    >>> import multipanel as mp
    >>> print(mp.r.translate("feols(y ~ x | i^t, trade, cluster = ~i)"))
    mp.fit("y ~ x + fe(i:t)", trade, cluster="i", convention="fixest")
    """
    return from_text(text, data).source()


def _fit(function: str, /, **arguments: Any) -> Results:
    result: Results = from_python(function, arguments).run()
    return result


def _fit_fixest(function: str, /, **arguments: Any) -> Results | ResultSet:
    result: Results | ResultSet = from_python(function, arguments).run()
    return result
