"""Writes and reads the file."""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multipanel.api.saving.decoding import Decoder
from multipanel.api.saving.encoding import Encoder
from multipanel.data.writing import output_path, write_atomically
from multipanel.errors import DataError, MultipanelError, warn
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results

FORMAT, VERSION, DOCUMENT = "multipanel results", 1, "results.json"
# Each turns the document of its version into that of the next.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}


def save(result: Results | ResultSet, path: str | os.PathLike[str]) -> None:
    file, encoder = output_path(path), Encoder()
    if file.suffix.lower() in (".csv", ".tex", ".html", ".md", ".txt", ".xlsx", ".docx", ".typ"):
        raise DataError(
            f"save() writes the result itself, for mp.load, and {file.name} would not be what its "
            "ending says. Use an ending such as .mpr, or mp.table(result).save(path) for a table."
        )
    if isinstance(result, ResultSet):
        every = tuple(own.without_data() for own in result)
        root = encoder.encode(ResultSet(every, result.labels))
    else:
        every = (result.without_data(),)
        root = encoder.encode(every[0])
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": version("multipanel"),
        "overview": [_overview(own) for own in every],
        "root": root,
        "records": encoder.records,
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        _add(archive, DOCUMENT, json.dumps(document, allow_nan=False).encode())
        for number, array in enumerate(encoder.arrays):
            _add(archive, _array_name(number), array)
    write_atomically(file, content.getvalue())
    warn(dict.fromkeys(encoder.notes))


def load(path: str | os.PathLike[str]) -> Results | ResultSet:
    """Read what ``save`` wrote, in this or any earlier version of multipanel.

    The result prints, tests restrictions, goes into tables and predicts, without the data.

    >>> import pathlib, tempfile
    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + fe(i:j)", mp.datasets.simulate())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(pathlib.Path(folder, "fit.mpr"))
    ...     mp.load(pathlib.Path(folder, "fit.mpr")).params.equals(result.params)
    True
    """
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(os.path.expanduser(path)):
        raise DataError(f"There is no file {str(path)[:200]!r}. Check the path.")
    file = Path(path).expanduser()
    try:
        with zipfile.ZipFile(file) as archive:
            document = _document(archive, file.name)
            decoder = Decoder(lambda number: _array(archive, number))
            result = decoder.decode_all(document["records"], document["root"])
        every = list(result) if isinstance(result, ResultSet) else [result]
        for own, overview in zip(every, document["overview"], strict=True):
            if not isinstance(own, Results) or _plain(own.params) != overview["params"]:
                raise ValueError("its parts do not agree")
    except (MultipanelError, MemoryError):
        raise
    except Exception as error:  # anything can be wrong in a file that was cut or edited
        raise DataError(
            f"{file.name} is damaged, cut short, or not a saved result ({str(error)[:100]}). Copy "
            "it again, or fit and save again. mp.read is for data files."
        ) from error
    assert isinstance(result, Results | ResultSet)
    return result


def _document(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    document: dict[str, Any] = json.loads(archive.read(DOCUMENT))
    if document["format"] != FORMAT:
        raise ValueError("it has another format")
    if document["version"] > VERSION:
        raise DataError(
            f"{name} has format {document['version']}, from a newer multipanel "
            f"({document.get('written_by')}); this one reads up to {VERSION}. Upgrade with "
            "pip install --upgrade multipanel."
        )
    for old in range(document["version"], VERSION):
        document = MIGRATIONS[old](document)
    return document


def _overview(result: Results) -> dict[str, Any]:
    """For people and other programs."""
    facts = {"formula": str(result.model.spec), "method": result.method, "nobs": int(result.nobs)}
    return facts | {"params": _plain(result.params), "bse": _plain(result.bse)}


def _plain(values: pd.Series) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


def _add(archive: zipfile.ZipFile, name: str, content: bytes) -> None:
    # Without a time stamp, one result always gives the same bytes.
    member = zipfile.ZipInfo(name)
    member.external_attr = 0o644 << 16
    archive.writestr(member, content, zipfile.ZIP_DEFLATED, compresslevel=1)


def _array_name(number: int) -> str:
    return f"arrays/{number}.npy"


def _array(archive: zipfile.ZipFile, number: int) -> Any:
    return np.load(io.BytesIO(archive.read(_array_name(number))), allow_pickle=False)
