"""Each compiled kernel against its NumPy twin, on the same arguments."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from multipanel.kernels import compiled, operations, plain

RNG = np.random.default_rng(0)
N, GROUPS, LEVELS = 700, 60, 25


def keys(span, low=0):
    return RNG.integers(low, span, N).astype(np.int32)


def normal(*shape):
    return RNG.normal(size=shape)


STARTS = np.concatenate([[0], np.sort(RNG.choice(np.arange(1, N), GROUPS - 1, replace=False)), [N]])
CODES, OFFSETS = (keys(LEVELS), keys(LEVELS)), (0, LEVELS)
KEEP, WEIGHTS = RNG.random(N) < 0.8, RNG.random(N)
PLACES = RNG.permutation(N).astype(np.int32)
COUNTS = np.bincount(CODES[0][KEEP])
SOME_GROUPS = np.arange(0, GROUPS, 2)


def sweep_arguments(depth, column):
    slopes = depth > 1
    return (
        *(STARTS[5:40], RNG.random((34, depth)), normal(N, depth) if slopes else None),
        *(CODES, OFFSETS, normal(N, 2) if slopes else None, WEIGHTS if slopes else None),
        *(normal(N, 6), column, normal(2 * LEVELS, 4), normal(34, depth, 4)),
        *(normal(2 * LEVELS, 4), np.zeros((N, 6))),
    )


def arrangement_arguments():
    """Groups with one to three chosen alternatives, of which some are not always on offer."""
    counts = np.array([[3, 2, 1], [4, 0, 0], [2, 2, 0], [3, 2, 1], [9, 1, 1]])
    starts = np.append(0, np.cumsum(counts.sum(axis=1)))
    options = PLACES[: 3 * starts[-1]].reshape(-1, 3).copy()
    options[0, 0] = options[1, 2] = options[11, 1] = -1
    return starts, counts, options, 3 * normal(N), normal(N, 3), np.zeros((5, 4))


CASES = [
    ("arrangement_moments", arrangement_arguments()),
    ("unit_bases", (STARTS[5:40], normal(N, 4), np.full(4, 1e-22), normal(N, 4), normal(34, 4, 4))),
    ("unit_products", (STARTS[5:40], normal(N, 3), normal(N, 2), normal(34, 3, 2))),
    ("unit_combinations", (STARTS[5:40], normal(N, 3), normal(34, 3, 2), normal(N, 2))),
    ("extremes", (keys(50, -9),)),
    ("merge_keys", (keys(9, -1), keys(7, -1), 7, keys(1))),
    ("tally", (CODES[0], KEEP, 11, np.zeros((LEVELS, 2), np.int32))),
    ("assign_places", (CODES[0], KEEP, (np.cumsum(COUNTS) - COUNTS).astype(np.int32), keys(1))),
    ("place_codes", (CODES[0], keys(9), np.where(KEEP, PLACES, np.int32(-1)), keys(1))),
    (
        "place_columns",
        (tuple(normal(4, N)), np.where(KEEP, PLACES, np.int32(-1)), 2, 3, normal(N, 6)),
    ),
    ("place_rows", (normal(N, 7), PLACES, normal(N, 7))),
    ("take_rows", (normal(LEVELS, 3), CODES[0], normal(N, 3))),
    ("is_function", (CODES[0], CODES[0] // 3, np.full(LEVELS, -1, np.int32))),
    ("is_function", (*CODES, np.full(LEVELS, -1, np.int32))),
    ("sweep", sweep_arguments(1, 0)),
    ("sweep", sweep_arguments(3, 4)),
    ("column_dots", (normal(N, 4), normal(N, 4))),
    ("blend", (normal(4), normal(N, 4), normal(4), normal(N, 4))),
    ("scale_rows", (normal(N), normal(N, 4), normal(N, 4))),
    ("shifted_moments", (normal(N, 6), WEIGHTS, normal(6))),
    *(("gram", (normal(N, width), WEIGHTS)) for width in (1, 4, 7, 10)),
    ("combine_columns", (normal(N, 3), normal(3), WEIGHTS, normal(N))),
    ("add_by_group", (CODES[0], normal(N, 6), WEIGHTS, normal(LEVELS, 8))),
    ("add_by_level", (CODES[0], normal(N), normal(LEVELS))),
    *(
        ("working_rows", (tuple(normal(3, N)), prior, (0.1, 5.0), *normal(2, N), normal(N, 3)))
        for prior in (None, WEIGHTS)
    ),
    ("cell_squares", (STARTS[5:40], CODES[0], WEIGHTS, LEVELS)),
    (
        "contract",
        (STARTS[:3], CODES[:1], (0,), np.arange(LEVELS, dtype=np.int32), np.ones(2, bool)),
    ),
    ("cover", (STARTS, CODES, OFFSETS, np.arange(2 * LEVELS, dtype=np.int32), SOME_GROUPS, 2)),
    (
        "find_violations",
        (STARTS, CODES, OFFSETS, (keys(9)[: 2 * LEVELS] == 0).astype(np.int32), SOME_GROUPS),
    ),
    ("peel", (np.column_stack([CODES[0], CODES[1] + LEVELS, keys(300) + 2 * LEVELS]), 350)),
    (
        "propagate",
        (PLACES[:50], np.column_stack([PLACES[:50], keys(N)[:50]]), keys(10**9).astype(np.int64)),
    ),
    (
        "pull_back",
        (
            PLACES[:50],
            np.column_stack([PLACES[:50], PLACES[1:51]]),
            np.column_stack([keys(10**6), keys(10**6)]),
        ),
    ),
]
SCRATCH = {"assign_places": 2, "is_function": 2}


@pytest.mark.parametrize(("name", "arguments"), CASES, ids=[name for name, _ in CASES])
def test_twins_agree(name, arguments):
    ours, twins = copy.deepcopy(arguments), copy.deepcopy(arguments)
    found, expected = getattr(compiled, name)(*ours), getattr(plain, name)(*twins)
    if expected is not None:
        assert_allclose(found, expected, 1e-12, 1e-12)
    for at, (one, other) in enumerate(zip(ours, twins, strict=True)):
        if isinstance(one, np.ndarray) and at != SCRATCH.get(name):
            assert_allclose(one, other, 1e-12, 1e-12, err_msg=f"argument {at}")


def test_every_kernel_is_covered():
    kernels = {name for name, value in vars(compiled).items() if hasattr(value, "py_func")}
    assert kernels - {"_sweep"} <= {name for name, _ in CASES}


def test_nesting_does_not_depend_on_unused_levels():
    inner, outer = np.array([0, 0, 1, 2], np.int32), np.array([7, 7, 3, 3], np.int32)
    assert operations.is_nested(inner, 3, outer, 8)
    assert not operations.is_nested(outer, 8, inner, 3)
