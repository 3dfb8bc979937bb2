"""``multipanel fit``."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd

from multipanel.api import fit
from multipanel.cli.options import open_file
from multipanel.cli.output import as_csv, without_nan
from multipanel.data.files import read
from multipanel.data.weights import Weights
from multipanel.errors import recorded
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results


def fit_file(formula: str, file: str, format: str, **options: Any) -> str:
    data, on = open_file(file, options), options.pop("spatial_on")
    if options["spatial"] is not None:
        options["spatial"] = Weights(read(options["spatial"]), on)
    result: Results | ResultSet = fit(
        formula, data, **{name: value for name, value in options.items() if value is not None}
    )
    is_set = isinstance(result, ResultSet)
    every = list(result) if isinstance(result, ResultSet) else [result]
    if format == "json":
        documents = [without_nan(_as_json(own)) for own in every]
        return json.dumps(documents if is_set else documents[0], indent=2, allow_nan=False)
    if format == "csv":
        table = pd.concat(own.tidy().assign(**_quantile(own)) for own in every)
        return as_csv(table, (note for own in every for note in own.notes))
    return str(getattr(result.summary(), f"as_{format}")())


def _quantile(result: Results) -> dict[str, float]:
    return {"quantile": result.details.quantile} if hasattr(result.details, "quantile") else {}


def _as_json(result: Results) -> dict[str, Any]:
    series = ("params", "bse", "tvalues", "pvalues", "variance_components")
    document = {"formula": str(result.model.spec), **result.glance().to_dict("records")[0]}
    document |= {name: getattr(result, name).to_dict() for name in series}
    if result.model.spec.random:
        test = result.hausman()
        document["hausman"] = {
            name: getattr(test, name) for name in ("statistic", "df", "pvalue", "reason", "notes")
        }
    document |= _quantile(result) | {"dropped": result.dropped, "notes": result.notes}
    return document | _curve(result) if result.model.spec.smooths else document


def _curve(result: Results) -> dict[str, Any]:
    details = result.details
    with recorded() as caught:
        points = details.curve().to_dict("records")
    return {
        "bandwidth": pd.Series(details.bandwidth, details.variables).to_dict(),
        "curve": [without_nan(point) for point in points],
        "notes": (*result.notes, *(str(warning.message) for warning in caught)),
    }
