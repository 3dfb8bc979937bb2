"""``multipanel describe``."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd

from multipanel.cli.options import open_file
from multipanel.cli.output import as_csv, without_nan
from multipanel.explore.description import describe

_COUNTS = ("n_rows", "is_balanced", "filled", "duplicates", "self_flows", "gaps", "notes")
_TABLES = ("levels", "components", "variables", "variation")


def describe_file(file: str, format: str, **options: Any) -> str:
    data = open_file(file, options)
    found = describe(data, **options)
    if format == "json":
        document = {name: getattr(found, name) for name in _COUNTS}
        document |= {name: _records(getattr(found, name)) for name in _TABLES}
        return json.dumps(document, indent=2, allow_nan=False)
    if format == "csv":
        return as_csv(found.variables, found.notes)
    return str(getattr(found.summary(), f"as_{format}")())


def _records(table: pd.DataFrame) -> list[Any]:
    return [without_nan(row) for row in table.reset_index().to_dict("records")]
