"""``mp.read``: hands a file to the reader of its format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from multipanel.data.files import storage, typed
from multipanel.data.files.delimited import read_delimited
from multipanel.data.files.options import ReadOptions
from multipanel.data.files.outline import check_sums
from multipanel.data.files.remarks import Remark
from multipanel.data.files.workbooks import read_workbook
from multipanel.data.lookalikes import lookalikes
from multipanel.errors import (
    DataError,
    MissingLibraryError,
    MultipanelError,
    Note,
    did_you_mean,
    warn,
)


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    skiprows: int | None = None,
    skipfooter: int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    na_values: str | Sequence[str] | None = None,
    text: str | Sequence[str] | None = None,
    value_labels: bool | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV, Parquet, Arrow, Excel, Stata, SPSS or SAS, compressed or not.

    The options are found from the file; give one where a message asks for it. ``skiprows`` counts
    the rows above the header, ``na_values`` adds spellings of a missing value, and ``text`` names
    columns to keep as they are written. ``frame.attrs`` has the ``"variable_labels"``, and under
    ``"notes"`` whatever was guessed or left out.

    >>> import pathlib, tempfile
    >>> import multipanel as mp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "trade.csv")
    ...     _ = file.write_text("Exports\\n\\ncountry;good;value\\nNA;007;1.234,5\\nDE;012;.\\n")
    ...     mp.read(file)
      country good   value
    0      NA  007  1234.5
    1      DE  012     NaN
    """
    options = ReadOptions(
        *(encoding, sep, decimal, thousands, skiprows, skipfooter),
        *(sheet, dayfirst, na_values, text, value_labels),
    )
    frame, remarks = read_file(path, options)
    for remark in remarks:
        if remark.weight in ("order", "refusal"):
            raise DataError(remark.text)
    notes = [Note(remark.text, remark.weight not in ("warning", "codes")) for remark in remarks]
    for name, words in frame.select_dtypes(["str", "category"]).items():
        notes += lookalikes(str(name), pd.Index(words.dropna().unique().tolist()))
    warn(notes)
    frame.attrs["notes"] = [note.text for note in notes]
    return frame


def read_file(
    path: str | os.PathLike[str], options: ReadOptions
) -> tuple[pd.DataFrame, list[Remark]]:
    """A column whose reading is refused stays text."""
    file, remarks = _existing(path), list[Remark]()
    try:
        with storage.unpacked(file) as plain:
            kind = storage.format_of(plain)
            if kind in ("text", "workbook"):
                frame = (read_delimited if kind == "text" else read_workbook)(
                    plain, options, remarks
                )
                remarks += check_sums(frame) if options.skipfooter is None else ()
            elif kind in ("parquet", "arrow", "arrow stream"):
                frame = typed.read_arrow(plain, kind, options)
            else:
                frame = typed.read_statistical(plain, kind, options)
    except MultipanelError as error:
        raise type(error)(f"{file.name}: {error}") from None
    except MemoryError:
        raise
    except ImportError as error:
        raise MissingLibraryError(
            f"{file.name} needs a library that cannot be imported: {error}"
        ) from None
    except Exception as error:  # each format's library has its own kinds, for a damaged file
        cause = str(error).strip().rstrip(".") or type(error).__name__
        raise DataError(
            f"{file.name} cannot be read: {cause}. Check that the file is whole, readable and "
            "without a password, or save it again."
        ) from error
    return frame, remarks


def _existing(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"mp.read takes the path of a file, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        beside = os.listdir(file.parent) if os.access(file.parent, os.R_OK | os.X_OK) else []
        hint = did_you_mean(file.name, beside[:5_000]) or " Check the path."
        raise DataError(f"There is no file {os.fspath(path)!r}.{hint}")
    if file.is_dir() and not any(file.rglob("*.parquet")):
        raise DataError(
            f"{os.fspath(path)!r} is a folder with no Parquet files. Name a file in it."
        )
    return file
