"""The origin and the destination of a flow, which are the first two columns of the index."""

from __future__ import annotations

import pandas as pd

from multipanel.arrays import Codes
from multipanel.data.columns import Labels
from multipanel.data.keys import share_labels
from multipanel.data.panel import PanelIndex
from multipanel.errors import DataError, OptionError


def flow_columns(index: PanelIndex, user: str) -> list[str]:
    """All columns of the index, the origin and the destination first."""
    names = [*(index.unit.columns if index.unit else ()), *([index.time] if index.time else [])]
    if len(names) < 2:
        raise OptionError(
            f"{user} needs to know the origin and the destination. Pass index=['i', 'j', 't'] to "
            "the fit, with those two first."
        )
    return names


def shared_codes(
    first: tuple[Codes, pd.Index], second: tuple[Codes, pd.Index], user: str
) -> tuple[Codes, Codes, pd.Index]:
    """Two columns, each as codes and named labels, coded by one list. They must overlap."""
    origins, destinations, labels = share_labels(Labels(*first), Labels(*second))
    if len(labels) == len(first[1]) + len(second[1]):
        raise DataError(
            f"{user} needs places that are both origin and destination, but no label of "
            f"{first[1].name} (such as {first[1].tolist()[0]!r}) occurs in {second[1].name} (such "
            f"as {second[1].tolist()[0]!r}). Spell them alike, and name those two first in the "
            "index."
        )
    return origins, destinations, labels
