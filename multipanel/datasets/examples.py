"""The data sets that ship with the package."""

from __future__ import annotations

from importlib import resources

import pandas as pd

from multipanel.errors import check_choice


def load(name: str) -> pd.DataFrame:
    """An example data set.

    ``"flights"``: the departures from New York's three airports in 2013, by ``origin``, ``dest``,
    ``carrier`` and ``month``. ``flights`` counts those that arrived. ``arr_delay``, ``dep_delay``
    and ``air_time`` are their means in minutes, and ``distance`` their mean in miles. It is
    aggregated from Hadley Wickham's nycflights13 (CC0), whose source is the US Bureau of
    Transportation Statistics.

    >>> load("flights").shape[1]
    9
    """
    check_choice("name", name, ["flights"])
    with resources.files(__package__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
