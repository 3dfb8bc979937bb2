"""Writes a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from multipanel.errors import DataError, OptionError


def output_path(path: str | os.PathLike[str], suffixes: Collection[str] = ()) -> Path:
    """The place of a file with one of the suffixes, checked before any work is done."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Give the path of the file to write, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    if suffixes and file.suffix.lower() not in suffixes:
        raise OptionError(
            f"The ending of {file.name!r} names no format. Use one of {', '.join(suffixes)}."
        )
    if os.path.isdir(file):
        raise DataError(f"{file} is a folder. Give the name of a file.")
    if not os.path.isdir(file.parent):
        raise DataError(f"There is no folder {str(file.parent)!r}. Create it, or check the path.")
    return file


def write_atomically(file: Path, content: str | bytes) -> None:
    """An earlier file stays until the new one is complete. Text is UTF-8 and ends in a newline."""
    target = Path(os.path.realpath(file))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as stream:
            stream.write(f"{content}\n".encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise DataError(
            f"{file} cannot be written: {error.strerror or error}. Close it in other programs, or "
            "choose another place."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
