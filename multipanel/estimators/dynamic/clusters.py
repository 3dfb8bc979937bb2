"""Clusters of a system's equations."""

from __future__ import annotations

from typing import Any

import numpy as np

from multipanel.arrays import Codes
from multipanel.data.sample import Sample
from multipanel.errors import DataError
from multipanel.estimators.dynamic import roles
from multipanel.estimators.dynamic.records import System
from multipanel.estimators.linear.derived import take_codes
from multipanel.formula import Grouping
from multipanel.inference.scores import Groups
from multipanel.kernels import operations


def weighting_clusters(sample: Sample, system: System, given: tuple[Any, ...]) -> Groups:
    """A covariance that is clustered several ways may be indefinite, so it makes no weight."""
    group = given[0] if len(given) == 1 else roles.default_clusters(sample.spec, sample.index)
    if isinstance(group, Grouping):
        return on_equations(group.name, sample.factor(group).codes, sample, system)
    name = str(getattr(group, "name", None) or "groups[0]")
    return on_equations(name, sample.outside_factor(group, name).codes, sample, system)


def on_equations(name: str, codes: Codes, sample: Sample, system: System) -> Groups:
    """``codes`` are the clusters of the sample's rows."""
    unit = roles.unit_of(sample.index)
    units = sample.factor(unit)
    if not operations.is_nested(units.codes, units.n_levels, codes, int(codes.max()) + 1):
        raise DataError(
            f"{name} varies within {unit.name}, whose transformed errors are correlated over time. "
            f"Cluster on {unit.name}, or on a grouping that holds it."
        )
    taken, counts = take_codes(codes, system.rows)
    clusters = Groups(name, taken, len(counts))
    if count_informative(clusters.codes, system) < 2:
        raise DataError(
            f"The equations have fewer than two clusters of {name}. Cluster on a finer grouping, "
            "or use more units."
        )
    return clusters


def count_informative(codes: Codes, system: System) -> int:
    """The groups that have an equation which the effects do not fit exactly."""
    return int(np.count_nonzero(np.bincount(codes[system.is_informative])))
