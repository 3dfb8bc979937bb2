"""Each package's fit of a workload, from a data frame to slopes and standard errors."""

import json
import subprocess
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd


def regressors(data) -> list[str]:
    return [name for name in data.columns if name.startswith("x")]


def _stages(data) -> tuple[list[str], str | None]:
    """The exogenous regressors, and the first stage of x1 if the data have z columns."""
    names, instruments = regressors(data), [name for name in data.columns if name.startswith("z")]
    return (names[1:], f"x1 ~ {' + '.join(instruments)}") if instruments else (names, None)


def formula(workload, data) -> str:
    effects = [f"fe({g})" for g in workload.fixed] + [f"re({g})" for g in workload.random]
    effects += ["cce(i:j, t)"] * (workload.method == "cce")
    lags = ["lag(y)", "gmm(y, 2:)"] * (workload.method == "difference_gmm")
    exogenous, first = _stages(data)
    if workload.bandwidth:
        exogenous[0] = f"s({exogenous[0]})"
    return f"y ~ {' + '.join(lags + exogenous + [f'[{first}]'] * bool(first) + effects)}"


def multipanel(workload, data):
    import multipanel as mp

    cluster = " + ".join(workload.cluster) or None
    result = mp.fit(
        formula(workload, data),
        data,
        index=workload.index,
        cluster=cluster,
        weights=workload.weights,
        family=workload.family,
        method=workload.method,
        quantile=workload.quantile,
        **({"bandwidth": workload.bandwidth} if workload.bandwidth else {}),
    )
    if workload.bandwidth:
        # The truth is a line, so the curve's mean gradient stands for that slope.
        gradient = result.details.curve(bands=False).gradient.mean()
        return pd.concat([pd.Series({"x1": gradient}), result.params]), result.bse
    if workload.method == "reml":
        return pd.concat([result.params, result.variance_components]), result.bse
    return result.params, result.bse


def own_within(workload, data):
    fixed = workload.fixed + workload.random
    linear = replace(workload, method=None, quantile=None, bandwidth=None)
    return multipanel(replace(linear, fixed=fixed, random=()), data)


def own_ml(workload, data):
    return multipanel(replace(workload, method="ml"), data)


def _feols(function, workload, data, **options):
    exogenous, first = _stages(data)
    text = f"y ~ {' + '.join(exogenous)} | {' + '.join(workload.fixed)}".replace(":", "^")
    text += f" | {first}" if first else ""
    vcov = {"CRV1": "+".join(workload.cluster).replace(":", "^")} if workload.cluster else "iid"
    result = function(text, data, vcov=vcov, weights=workload.weights, **options)
    return result.coef(), result.se()


def fereg(workload, data):
    import fereg

    return _feols(fereg.fepois if workload.family == "poisson" else fereg.feols, workload, data)


def pyfixest(backend, workload, data):
    import pyfixest as pf

    demeaner = pf.LsmrDemeaner() if backend == "lsmr" else pf.MapDemeaner(backend=backend)
    if workload.cluster == ("i:j",):
        # pyfixest clusters only on a column.
        data = data.assign(pair=data.i * (data.j.max() + 1) + data.j)
        workload = replace(workload, cluster=("pair",))
    function = pf.fepois if workload.family == "poisson" else pf.feols
    return _feols(function, workload, data, demeaner=demeaner)


def linearmodels(workload, data):
    from linearmodels import PanelOLS
    from linearmodels.iv import AbsorbingLS

    def code(grouping):
        return data.groupby(grouping.split(":")).ngroup()

    if workload.fixed == ("i", "t"):
        panel = data.set_index(["i", "t"])
        result = PanelOLS(
            panel.y, panel[regressors(data)], entity_effects=True, time_effects=True
        ).fit()
    else:
        absorb = data[[]].assign(**{g: code(g).astype("category") for g in workload.fixed})
        model = AbsorbingLS(data.y, data[regressors(data)], absorb=absorb)
        result = model.fit(
            cov_type="clustered", clusters=code(workload.cluster[0]), use_cache=False
        )
    return result.params, result.std_errors


def statsmodels(workload, data):
    from statsmodels.formula.api import ols, quantreg

    terms = regressors(data) + [f"C({grouping})" for grouping in workload.fixed]
    text, quantile = f"y ~ {' + '.join(terms)}", workload.quantile
    result = quantreg(text, data).fit(quantile) if quantile else ols(text, data).fit()
    return result.params, result.bse


IN_PYTHON = {
    "multipanel": multipanel,
    "own-within": own_within,
    "own-ml": own_ml,
    "fereg": fereg,
    "pyfixest-map": partial(pyfixest, "rust"),
    "pyfixest-numba": partial(pyfixest, "numba"),
    "pyfixest-lsmr": partial(pyfixest, "lsmr"),
    "linearmodels": linearmodels,
    "statsmodels": statsmodels,
}

R_SCRIPT = """
suppressMessages(library({package})); d <- read.csv('{file}')
times <- c()
while (length(times) < {runs} && sum(times) < {budget}) times <- c(times, system.time(
  for (k in seq_len({repeats})) table <- as.matrix(coef(summary(fit <- {call}))))[['elapsed']])
found <- c(seconds = min(times), table[, 1])
if (isS4(fit)) found <- c(found, with(as.data.frame(VarCorr(fit)), setNames(vcov, grp)))
cat('{{', paste(sprintf('"%s": %.15g', names(found), found), collapse = ','), '}}')
"""


def in_r(package, workload, data, options):
    """Seconds and estimates, timed inside R, so that neither its start nor the file counts."""
    names = regressors(data)
    model = "y ~ " + " + ".join(names + [f"(1 | {grouping})" for grouping in workload.random])
    call = (
        f"lmer({model}, d)"
        if package == "lme4"
        else f"plm({model}, d, index = c('i', 't'), effect = 'twoways')"
    )
    if workload.method == "difference_gmm":
        call = (
            f"pgmm({model} + lag(y, 1) | lag(y, 2:99), d, index = c('i', 't'), "
            "effect = 'individual', model = 'twosteps')"
        )
    if workload.method == "mean_group":
        call = f"pmg({model}, d, index = c('i', 't'), model = 'mg')"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.csv")
        data.to_csv(file, index=False)
        script = R_SCRIPT.format(
            package=package,
            file=file.as_posix(),
            call=call,
            repeats=workload.repeats,
            runs=options.runs,
            budget=options.budget,
        )
        output = subprocess.run(
            ["Rscript", "-"],
            input=script,
            capture_output=True,
            text=True,
            check=True,
            timeout=options.timeout,
        )
    found = json.loads(output.stdout)
    return found.pop("seconds"), pd.Series(found).rename({"Residual": "residual"})
