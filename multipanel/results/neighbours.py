"""Covariances for rows that correlate with their neighbours in a network or in space."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data import keys
from multipanel.data.layout import Levels
from multipanel.errors import DataError, Note, count_of
from multipanel.formula import Grouping, Pair
from multipanel.inference import sandwich, spatial
from multipanel.inference.covariance import Covariance
from multipanel.inference.scores import Groups, Scores
from multipanel.results.keywords import coordinate_columns, dyad_columns
from multipanel.results.setting import FEW_GROUPS, STYLES, Setting

FEW_MEMBERS = 50


def dyadic_ways(setting: Setting) -> list[Groups]:
    """The two columns and the unordered pair: all rows of one level of these are linked."""
    first, second = dyad_columns(setting.request.groups, setting.sample.index)
    return [setting.groups(Grouping((part,))) for part in (first, second, Pair(first, second))]


def dyadic(setting: Setting, scores: Scores, classical: Covariance) -> Covariance:
    """Rows correlate if they share a member in either role (Fafchamps and Gubert, 2007)."""
    first, second = dyad_columns(setting.request.groups, setting.sample.index)
    pairs, levels = setting.labelled_groups(Grouping((Pair(first, second),)))
    ends = [part for _, part in keys.split(levels.decoder, levels.keys)]
    labels, members = np.unique(ends, return_inverse=True)
    count, ways, notes = len(labels), dyadic_ways(setting), []
    if count < 4:
        raise DataError(
            f"{first} and {second} have only {count_of(count, 'member')}, so hardly any two rows "
            "are independent. Dyadic errors need a larger network."
        )
    if count == ways[0].count + ways[1].count:
        notes.append(
            Note(
                f"No label occurs in both {first} and {second}, so the dyadic errors are two-way "
                "clustered ones. If the two columns name the same things, spell them alike."
            )
        )
        count = max(min(ways[0].count, ways[1].count), 2)
    if count < FEW_MEMBERS:
        text = f"With only {count} members, tests under dyadic errors reject too often."
        notes.append(Note(text))
    inner = sandwich.dyadic(scores, pairs, members.reshape(2, -1))
    covariance = replace(
        classical,
        kind="dyadic",
        description=f"dyadic in {first} and {second} ({len(labels):,} members), "
        + STYLES[setting.request.style],
        inner=setting.cluster_factor(count, ways) * inner,
        df=count - 1,
        n_groups=count,
        notes=(*notes, *_cut_off(setting, ways, "Dyadic")),
    )
    return setting.repaired(covariance, "dyadic")


def conley_ways(setting: Setting) -> list[Groups]:
    """The places, unless lags cut the links between their periods."""
    places = Grouping(coordinate_columns(setting.request.keywords))
    return [setting.groups(places)] if setting.request.lags is None else []


def conley(setting: Setting, scores: Scores, classical: Covariance) -> Covariance:
    keywords, lags = setting.request.keywords, setting.request.lags
    near = spatial.Neighbourhood(
        float(keywords["cutoff"]), keywords.get("kernel", "uniform"), "lat" in keywords
    )
    places, levels = setting.labelled_groups(Grouping(coordinate_columns(keywords)))
    if places.count < 2:
        raise DataError(f"All rows have the same {places.name}. Conley errors need many places.")
    reach = f"{near.cutoff:g}{' km' * near.is_spherical}"
    description = f"Conley, {near.kernel} kernel to {reach} ({places.count:,} places)"
    time = None
    if lags is not None:
        periods, name = setting.periods()
        time, description = (
            (periods, int(lags)),
            f"{description}, {count_of(lags, 'lag')} of {name}",
        )
    coordinates = _coordinates(levels, coordinate_columns(keywords), near.is_spherical)
    inner, neighbours = spatial.conley(scores, places, coordinates, near, time)
    ways, notes = conley_ways(setting), []
    if neighbours == 1:
        text = (
            f"Hardly any two places lie within {reach}, so the Conley errors allow for no "
            "correlation between places. Check the units of the cutoff."
        )
        notes.append(Note(text))
    n_spells = 1 if time is None else max(len(np.unique(time[0])) / (time[1] + 1), 1)
    if n_spells * places.count / neighbours < FEW_GROUPS:
        text = (
            f"A place has {neighbours / places.count:.0%} of all places within {reach}, so the "
            "Conley errors rest on few independent regions, and tend to be too small."
        )
        notes.append(Note(text))
    covariance = replace(
        classical,
        kind="conley",
        description=f"{description}, {STYLES[setting.request.style]}",
        inner=setting.cluster_factor(places.count, ways) * inner,
        df=places.count - 1,
        notes=(*notes, *_cut_off(setting, ways, "Conley")),
    )
    return setting.repaired(covariance, "Conley")


def _coordinates(levels: Levels, names: tuple[str, str], is_spherical: bool) -> Floats:
    columns = []
    parts = {leaf.name: leaf.decode(part) for leaf, part in keys.split(levels.decoder, levels.keys)}
    for name, bound in zip(names, (90, 360), strict=True):
        labels = parts[name]
        if labels.dtype.kind not in "fiu" or not np.isfinite(labels).all():
            raise DataError(f"The coordinate {name} must hold finite numbers. Convert it.")
        columns.append(labels.to_numpy(float))
        if is_spherical and (largest := np.abs(columns[-1]).max()) > bound:
            raise DataError(
                f"{name} reaches {largest:g} degrees, beyond {bound}. Check that lat and lon "
                "are not swapped; for coordinates in a plane use the keywords x and y."
            )
    return np.column_stack(columns)


def _cut_off(setting: Setting, ways: Sequence[Groups], title: str) -> Iterator[Note]:
    for effect in setting.outside(ways):
        yield Note(f"{title} errors cut off the correlation that {effect} causes. Use cluster=.")
