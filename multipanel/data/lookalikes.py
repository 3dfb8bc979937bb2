"""Labels that were probably meant to be one."""

from __future__ import annotations

import unicodedata

import pandas as pd

from multipanel.errors import Note

_JOINT = "\x01"
_FOLDED = str.maketrans(
    "\u2018\u2019\u201c\u201d\u2013\u2014\u2010", "''\"\"---", " \t\r\n\u200b\0"
)


def lookalikes(name: str, labels: pd.Index) -> list[Note]:
    """Distinct labels that differ only by case, spaces, typography or a final point."""
    if labels.inferred_type != "string" or len(labels) < 2:
        return []
    # As one string, a million ids take a tenth of a second.
    joined = unicodedata.normalize("NFKC", _JOINT.join([*labels.tolist(), ""])).casefold()
    folded = joined.translate(_FOLDED).replace(f".{_JOINT}", _JOINT).split(_JOINT)[:-1]
    if len(folded) != len(labels) or (n_alike := len(folded) - len(set(folded))) == 0:
        return []
    keys = pd.Index(folded)
    one, other = labels[keys == keys[keys.duplicated()][0]][:2]
    more = f" So do {n_alike - 1:,} more." if n_alike > 1 else ""
    return [
        Note(
            f"{one!r} and {other!r} in {name} differ only by case, spaces or punctuation, and "
            f"count as different levels.{more} If they are one, give them one spelling."
        )
    ]
