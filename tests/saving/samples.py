"""Stored samples of the saved format: ``python -m tests.saving.samples`` writes today's.

A released version's sample is never written again.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import multipanel as mp
from multipanel.api.saving import archive, kinds

FOLDER = Path(__file__).parent
FURTHER = [
    ("y ~ bs(x, 4) + cr(z, df=3) + poly(w, 2) + C(f, Sum) + fe(pair(i, j))", {}),
    ("y ~ center(x) + lag(z) + fe(t)", {"cov_type": "CR2", "cluster": "i"}),
    ("y ~ scale(x)", {"cov_type": "bootstrap", "cluster": "i", "cov_kwds": {"method": "wild"}}),
    ("f ~ x + offset(log(w)) + fe(i)", {"family": "negbin"}),
    ("I(f * (z < 1)) ~ x + I(z * (z >= 1)) + fe(i)", {"family": "poisson"}),
    (
        "f ~ x + fe(i:j) + fe(i:t) + fe(j:t)",
        {"family": "poisson", "cluster": "i:j", "bias_correction": "analytic"},
    ),
]


def answers(result, data):
    """What a result without its rows can be asked, as plain numbers; None for a refusal."""
    asked = {
        "params": lambda: result.params,
        "covariance": result.cov_params,
        "intervals": result.conf_int,
        "variances": lambda: result.variance_components,
        "fit": lambda: [result.nobs, result.df_resid, result.rsquared, result.f_pvalue],
        "hausman": lambda: result.hausman().statistic,
        "effects": lambda: result.effects().iloc[:3],
        "predictions": lambda: result.predict(data).iloc[::97],
    }
    found = {}
    for name, ask in asked.items():
        try:
            found[name] = np.nan_to_num(np.asarray(ask(), float).ravel(), nan=-9.0).tolist()
        except mp.MultipanelError:
            found[name] = None
    return found


def record_fields():
    return {name: list(kinds.fields_of(kind)) for name, kind in sorted(kinds.classes().items())}


def write_sample():
    from tests.test_conformance import cases, make_data

    chosen = {}
    for case in cases():
        formula, options = case.values[0]
        key = options.get("method"), options.get("family")
        chosen[key] = formula, options, "multinomial" in case.id
    every = [*chosen.values(), *((f, {"index": list("ijt"), **o}, False) for f, o in FURTHER)]
    results = [mp.fit(f, make_data(is_choice), **options) for f, options, is_choice in every]
    stem, data = FOLDER / f"format-{archive.VERSION}", make_data(False)
    mp.ResultSet(tuple(results), tuple(r.method for r in results)).save(stem.with_suffix(".mpr"))
    data.to_csv(stem.with_suffix(".csv.gz"), index=False)
    lines = [json.dumps(answers(result.without_data(), data)) for result in results]
    stem.with_suffix(".jsonl").write_text("\n".join([json.dumps(record_fields()), *lines, ""]))


def read_sample(version):
    stem = FOLDER / f"format-{version}"
    fields, *expected = map(json.loads, stem.with_suffix(".jsonl").read_text().splitlines())
    data = mp.read(stem.with_suffix(".csv.gz"))
    return stem.with_suffix(".mpr"), data, fields, expected


if __name__ == "__main__":
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    write_sample()
