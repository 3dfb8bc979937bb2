"""Unpacks a file and tells its format, by its content where that says."""

from __future__ import annotations

import bz2
import gzip
import lzma
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from multipanel.errors import DataError, import_extra

_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"FEA1": "arrow",
    b"\xff\xff\xff\xff": "arrow stream",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PK\x03\x04": "workbook",
}
_UNSIGNED = {".dta": "dta", ".por": "por", ".sas7bdat": "sas7bdat"}
_FOREIGN = {".pkl", ".pickle", ".rds", ".rda", ".rdata", ".json", ".jsonl", ".h5", ".mat", ".pdf"}
_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: import_extra("pyarrow", "io", "Zstandard").input_stream(
        file, "zstd"
    ),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
MOST_WRAPPINGS = 3


def format_of(file: Path) -> str:
    if file.is_dir():
        return "parquet"
    head, suffix = _head(file), file.suffix.lower()
    if suffix in _FOREIGN:
        raise DataError(
            f"Files of the type {suffix} are not read. Save the table as CSV, Parquet or Excel, or "
            "read it with pandas and pass the frame."
        )
    signed = (kind for signature, kind in _SIGNATURES.items() if head.startswith(signature))
    return next(signed, _UNSIGNED.get(suffix, "text"))


@contextmanager
def unpacked(file: Path) -> Iterator[Path]:
    """A plain file that can be read several times. Archives and pipes go to a temporary one."""
    with ExitStack() as stack:
        for _ in range(MOST_WRAPPINGS):
            with ExitStack() as handles:
                if (inside := _open(file, handles)) is None:
                    break
                stream, name = inside
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                file = folder / f"table{PurePosixPath(name).suffix}"
                with file.open("wb") as copy:
                    shutil.copyfileobj(stream, copy)
        yield file


def _open(file: Path, handles: ExitStack) -> tuple[Any, str] | None:
    if file.is_dir():
        return None
    if not file.is_file():
        return handles.enter_context(file.open("rb")), file.name
    head = _head(file)
    if head[257:262] == b"ustar" or file.name.lower().endswith((".tar.gz", ".tgz")):
        bundle = handles.enter_context(tarfile.open(file))  # noqa: SIM115
        name = _only([member.name for member in bundle if member.isfile()])
        return bundle.extractfile(name), name
    for signature, opener in _STREAMS.items():
        if head.startswith(signature):
            return handles.enter_context(opener(file)), file.stem
    if head.startswith(b"PK\x03\x04"):
        archive = handles.enter_context(zipfile.ZipFile(file))
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        if not {"[Content_Types].xml", "mimetype"} & set(names):
            name = _only(names)
            return handles.enter_context(archive.open(name)), name
    return None


def _only(names: Sequence[str]) -> str:
    asides = (".", "readme", "license", "licence")
    tables = [name for name in names if not PurePosixPath(name).name.lower().startswith(asides)]
    if len(tables) != 1:
        raise DataError(
            f"The archive holds {len(tables)} files, not one: {', '.join(tables[:5]) or 'none'}. "
            "Unpack it, and name the one to read."
        )
    return tables[0]


def _head(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(512)
