"""Simulated panels with known slopes and effects."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from multipanel.errors import OptionError
from multipanel.estimators.options import Options, check_count
from multipanel.formula import parse_grouping
from multipanel.formula.tokens import quote
from multipanel.kernels.runtime import check_memory


def simulate(
    sizes: Mapping[str, int] | None = None,
    *,
    effects: Mapping[str, float] | None = None,
    slopes: Sequence[float] = (1.0, -0.5),
    correlation: float = 0.0,
    keep: float = 1.0,
    self_flows: bool = True,
    rng: Any = None,
) -> pd.DataFrame:
    """A panel with y = x'b + the effects + a standard normal error.

    ``sizes`` gives each index's number of levels (default: ``i`` 20, ``j`` 20, ``t`` 10), and
    ``effects`` each grouping's variance (default: 1 for each pair of indices, or with two indices
    for each one). The regressors ``x1``, ``x2``, ... are standard normal, plus ``correlation``
    times the sum of the effects. Each row is kept with probability ``keep``; without
    ``self_flows``, the first two indices are never equal. The default ``rng`` is fixed.

    >>> list(simulate({"worker": 5, "year": 3}, slopes=[2.0]).columns)
    ['worker', 'year', 'x1', 'y']
    """
    if not isinstance(sizes, Mapping | None) or not isinstance(effects, Mapping | None):
        raise OptionError("sizes and effects are dicts, such as {'i': 20, 't': 10} and {'i': 1.0}.")
    sizes = dict(sizes or {"i": 20, "j": 20, "t": 10})
    for name, size in sizes.items():
        check_count(f"sizes[{name!r}]", size)
    if not 0 < keep <= 1:
        raise OptionError(f"keep={keep!r} is a probability. Give a number above 0, and 1 at most.")
    check_memory(
        8.0 * math.prod(sizes.values()) * (2 * len(sizes) + len(slopes)),
        "This panel",
        "Use fewer levels.",
    )
    generator = Options(rng=rng).generator()
    cells = np.indices(tuple(sizes.values())).reshape(len(sizes), -1)
    kept = generator.random(cells.shape[1]) < keep
    if not self_flows and len(sizes) > 1:
        kept &= cells[0] != cells[1]
    index = dict(zip(sizes, cells[:, kept], strict=True))
    if effects is None:
        groupings = combinations(map(quote, sizes), 2 if len(sizes) > 2 else 1)
        effects = {":".join(names): 1.0 for names in groupings}
    total = np.zeros(int(kept.sum()))
    for text, variance in effects.items():
        factors = [str(factor) for factor in parse_grouping(text).factors]
        if not set(factors) <= set(sizes) or not variance >= 0:
            raise OptionError(
                f"effects= needs groupings of {', '.join(sizes)} and variances of 0 or more, but "
                f"has {text!r}: {variance!r}."
            )
        draws = generator.normal(0, math.sqrt(variance), [sizes[name] for name in factors])
        total += draws[tuple(index[name] for name in factors)]
    x = generator.normal(size=(len(slopes), len(total))) + correlation * total
    y = np.asarray(slopes, float) @ x + total + generator.normal(size=len(total))
    return pd.DataFrame({**index, **{f"x{k}": column for k, column in enumerate(x, 1)}, "y": y})
