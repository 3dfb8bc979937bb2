"""A few draws of the cells that ``benchmarks.dynamic`` repeats in full."""

import numpy as np
import pandas as pd
import pytest

import multipanel as mp
from benchmarks import dynamic

DRAWS = 25


@pytest.mark.parametrize(
    ("part", "label", "published"),
    [
        ("4.2", "design 6", {dynamic.BETA: (0.474, 0.106)}),
        ("4.2", "design 10", {dynamic.BETA: (0.786, 0.126)}),
        ("4.6", "design 1", {dynamic.PHI: (0.541, 0.055), dynamic.BETA: (0.459, 0.054)}),
    ],
)
def test_means_of_the_tables(part, label, published):
    (cell,) = (cell for cell in dynamic.PARTS[part][0]() if cell.label == label)
    found = pd.DataFrame([cell.draw(seed) for seed in range(DRAWS)])
    for name, (mean, spread) in published.items():
        assert abs(found[name].mean() - mean) < 3 * spread / np.sqrt(DRAWS)


def test_reciprocity_without_dynamics_is_reported_as_weak():
    cell = list(dynamic.table_4_6())[2]
    with pytest.warns(mp.MultipanelWarning, match=r"instruments of rev\(y\) are weak"):
        mp.fit(f"y ~ {cell.terms}", cell.data(0), index=dynamic.INDEX)
