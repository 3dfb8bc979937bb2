"""The engine against dense linear algebra."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from multipanel.effects import Absorber, Stopping, Term, absorber, projections, rank
from multipanel.effects.absorber import evaluate
from multipanel.effects.normalise import connected_components, normalise
from multipanel.effects.terms import Arrangement

TIGHT = Stopping(tol=1e-12)
PAIRS = [(0, 1), (0, 2), (1, 2)]


def make_term(index, axes, slopes=None, has_intercept=True):
    _, codes = np.unique(index[:, list(axes)], axis=0, return_inverse=True)
    counts = np.bincount(codes)
    sizes = tuple((str(a), len(np.unique(index[:, a]))) for a in axes)
    is_full = len(counts) == np.prod([size for _, size in sizes])
    return Term(
        codes.astype(np.int32), counts, slopes, has_intercept, axes=sizes if is_full else None
    )


def make_index(rng, shape, keep=1.0):
    index = np.indices(shape).reshape(len(shape), -1).T
    return rng.permutation(index[rng.random(len(index)) < keep])


def dummies(term):
    plain = np.eye(term.n_levels)[term.codes]
    if term.slopes is None:
        return plain
    return (plain[:, :, None] * term.slopes[:, None, :]).reshape(len(plain), -1)


def design(terms):
    return np.hstack([dummies(term) for term in terms])


def ridge(terms, penalties):
    blocks = [
        p * np.eye(t.depth) if np.ndim(p) == 0 else p for t, p in zip(terms, penalties, strict=True)
    ]
    return block_diag(*(np.kron(np.eye(t.n_levels), b) for t, b in zip(terms, blocks, strict=True)))


def dense_residuals(terms, values, weights, penalties):
    d = design(terms)
    w = np.ones(len(d)) if weights is None else weights
    matrix = d.T @ (w[:, None] * d) + ridge(terms, penalties)
    return values - d @ np.linalg.pinv(matrix, 1e-12, hermitian=True) @ d.T @ (w[:, None] * values)


def cases():
    rng = np.random.default_rng(0)
    for keep, weighted, random in itertools.product([1.0, 0.6], [False, True], [False, True]):
        index = make_index(rng, (7, 6, 5), keep)
        weights = rng.uniform(0.2, 3, len(index)) if weighted else None
        block = np.column_stack([np.ones(len(index)), rng.normal(size=len(index))])
        matrix = np.array([[2.0, 0.5], [0.5, 1.0]])
        label = f"keep={keep}-weighted={weighted}-random={random}"
        for name, terms, penalties in [
            ("one", [make_term(index, (1, 0))], [0.7]),
            ("pairs", [make_term(index, axes) for axes in PAIRS], [0.7, 0.0, 2.0]),
            ("nested", [make_term(index, axes) for axes in [(0,), (2, 0), (1,)]], [1.5, 0.0, 0.3]),
            (
                "slopes",
                [
                    make_term(index, (0, 1), block),
                    make_term(index, (2,), block),
                    make_term(index, (0, 2)),
                ],
                [matrix, 2 * matrix, 0.0],
            ),
        ]:
            penalties = penalties if random else [0.0] * len(terms)
            yield pytest.param(terms, weights, penalties, id=f"{name}-{label}")


@pytest.mark.parametrize(("terms", "weights", "penalties"), list(cases()))
def test_solution_equals_dense(path, terms, weights, penalties):
    values = np.random.default_rng(1).normal(size=(len(terms[0].codes), 6))
    engine = Absorber(terms, weights, penalties)
    solution = engine.absorb(values, TIGHT)
    assert solution.converged
    assert_allclose(
        solution.residuals, dense_residuals(terms, values, weights, penalties), atol=1e-8
    )
    fitted = sum(map(evaluate, terms, solution.coefficients))
    assert_allclose(fitted + solution.residuals, values, atol=1e-8)

    weighted = values if weights is None else weights[:, None] * values
    rhs = [(dummies(t).T @ weighted).reshape(t.n_levels, t.depth, -1) for t in terms]
    assert_allclose(-engine.solve(rhs).residuals, fitted, atol=1e-8)

    restarted = engine.absorb(values, Stopping(tol=1e-7), start=solution.coefficients)
    assert restarted.iterations == 0
    assert_allclose(restarted.residuals, solution.residuals, atol=1e-8)


@pytest.mark.parametrize(
    ("terms", "weights", "penalties"), [c for c in cases() if "random=False" in c.id]
)
def test_rank_traces_and_leverage_equal_dense(path, terms, weights, penalties):
    engine = Absorber(terms, weights)
    root = np.sqrt(np.ones(len(terms[0].codes)) if weights is None else weights)[:, None]
    d = root * design(terms)
    hat = d @ np.linalg.pinv(d, 1e-10)
    assert engine.rank == rank.Rank(np.linalg.matrix_rank(d))
    assert_allclose(projections.leverage(engine) * root[:, 0] ** 2, np.diag(hat), atol=1e-8)
    codes = np.arange(len(d), dtype=np.int32) % 9
    other = Term(codes, np.bincount(codes))
    z = root * dummies(other)
    trace, is_exact = projections.residual_trace(engine, other, np.random.default_rng(0))
    assert is_exact
    assert_allclose(trace, np.trace(z.T @ (z - hat @ z)))


@pytest.mark.parametrize("keep", [1.0, 0.7])
def test_trace_by_probes_and_on_grids(path, monkeypatch, keep):
    index = make_index(np.random.default_rng(0), (12, 11, 10), keep)
    *terms, other = [make_term(index, axes) for axes in PAIRS]
    monkeypatch.setattr(projections, "EXACT_TRACE_WORK", 0)
    monkeypatch.setattr(projections, "NOISE_SHARE", 0)
    monkeypatch.setattr(projections, "MOST_PROBES", 1600)  # a standard deviation of 0.14%
    trace, is_exact = projections.residual_trace(Absorber(terms), other, np.random.default_rng(0))
    z = dummies(other)
    exact = np.trace(z.T @ dense_residuals(terms, z, None, [0, 0]))
    assert is_exact == (keep == 1)
    assert_allclose(trace, exact, rtol=1e-10 if is_exact else 0.005)


@pytest.mark.parametrize(
    ("terms", "weights", "penalties"), [c for c in cases() if "random=True" in c.id]
)
def test_log_determinant(terms, weights, penalties):
    penalties = [p if np.any(p) else 0.4 for p in penalties]
    d = design(terms)
    matrix = d.T @ (d if weights is None else weights[:, None] * d) + ridge(terms, penalties)
    found = Absorber(terms, weights, penalties).log_determinant()
    assert_allclose(found, np.linalg.slogdet(matrix)[1])


def random_designs(count):
    rng = np.random.default_rng(2)
    while count:
        dimensions = rng.integers(3, 5)
        index = make_index(rng, rng.integers(2, 7, dimensions), rng.uniform(0.1, 1))
        subsets = [
            s for k in range(1, dimensions) for s in itertools.combinations(range(dimensions), k)
        ]
        if len(index) > 3:
            count -= 1
            chosen = rng.choice(len(subsets), rng.integers(2, 5), replace=False)
            yield [make_term(index, subsets[k]) for k in chosen]


@pytest.mark.parametrize("patience", [0, 48])
def test_exact_rank_on_random_designs(path, monkeypatch, patience):
    monkeypatch.setattr(rank, "CONSTRAINTS_BEFORE_MORE_ROWS", patience)
    for terms in random_designs(150):
        expected = rank.Rank(np.linalg.matrix_rank(design(terms)))
        assert Absorber(terms).rank == expected
        assert rank.exact_rank(Arrangement(terms)) == expected


def test_rank_is_labelled_when_the_budget_runs_out(monkeypatch):
    index = make_index(np.random.default_rng(0), (40, 40, 20), 0.1)
    terms = [make_term(index, axes) for axes in PAIRS]
    exact = rank.exact_rank(Arrangement(terms))
    assert exact.value == np.linalg.matrix_rank(design(terms).T @ design(terms), hermitian=True)
    monkeypatch.setattr(rank, "WORK_BUDGET", 1)
    bound = rank.exact_rank(Arrangement(terms))
    assert bound.kind == "a lower bound"
    assert bound.value < exact.value
    probed, df = Absorber(terms).rank, len(index) - exact.value
    assert probed.kind == "approximate"
    assert abs(probed.value - exact.value) < 4 * (2 * df / absorber.RANK_PROBES) ** 0.5


@pytest.mark.parametrize(("shape", "kind"), [((6, 5, 8), "exact"), ((30, 28, 4), "approximate")])
def test_rank_of_many_slopes(monkeypatch, shape, kind):
    index = make_index(np.random.default_rng(0), shape, 0.9)
    trend = np.column_stack([np.ones(len(index)), index[:, 2] + 2000.0])
    terms = [make_term(index, (0, 1), trend), make_term(index, (0, 2)), make_term(index, (1, 2))]
    expected = Absorber(terms).rank
    assert expected.kind == "exact"
    monkeypatch.setattr(absorber, "DENSE_IF_SLOW", 10)
    monkeypatch.setattr(absorber, "DENSE_AT_ONCE", 0)
    found = Absorber(terms).rank
    assert found.kind == kind
    assert abs(found.value - expected.value) <= (0 if kind == "exact" else 4)


def test_even_margins_are_not_taken_for_a_grid():
    index = np.array([(0, 0), (0, 0), (1, 1), (1, 1)])
    engine = Absorber([make_term(index, (0,)), make_term(index, (1,))], penalties=[1.0, 1.0])
    assert engine.grid is None


def test_no_self_flow_closed_form(path):
    n = 7
    index = np.array([(i, j) for i in range(n) for j in range(n) if i != j])
    y = np.random.default_rng(0).normal(size=len(index))
    i, j = index.T
    out, into = np.bincount(i, y), np.bincount(j, y)
    expected = y - ((n - 1) * (out[i] + into[j]) + into[i] + out[j]) / (n * (n - 2))
    expected += y.sum() / ((n - 1) * (n - 2))
    found = Absorber([make_term(index, (0,)), make_term(index, (1,))]).absorb(y[:, None], TIGHT)
    assert_allclose(found.residuals[:, 0], expected, atol=1e-10)


def chain(workers):
    worker = np.arange(workers).repeat(4)
    return np.column_stack([worker, worker + np.tile([0, 0, 1, 1], workers)])


@pytest.mark.parametrize("workers", [300, 3_000, 30_000])
def test_chain_is_solved_in_few_steps(path, workers):
    index = chain(workers)
    values = np.random.default_rng(0).normal(size=(len(index), 2)) + index[:, :1] * 0.01
    solution = Absorber([make_term(index, (0,)), make_term(index, (1,))]).absorb(values)
    cells = values.reshape(-1, 2, 2)
    assert solution.converged
    assert solution.iterations < 200
    expected = (cells - cells.mean(axis=1, keepdims=True)).reshape(-1, 2)
    assert_allclose(solution.residuals, expected, atol=1e-7)


@pytest.mark.parametrize("penalties", [[0.0, 0.0, 0.0], [0.01, 0.0, 0.0], [0.01, 0.02, 0.0]])
def test_graph_preconditioner_on_workers_and_firms(compiled, monkeypatch, penalties):
    rng = np.random.default_rng(0)
    steps = rng.integers(-3, 4, (1500, 6)) * (rng.random((1500, 6)) < 0.15)
    firm = (rng.integers(400, size=(1500, 1)) + steps.cumsum(axis=1)) % 400
    index = np.column_stack([np.arange(1500).repeat(6), firm.ravel(), np.tile(np.arange(6), 1500)])
    terms = [make_term(index, (k,)) for k in range(3)]
    values, weights = rng.normal(size=(len(index), 2)), rng.uniform(0.5, 2, len(index))
    expected = dense_residuals(terms, values, weights, penalties)
    monkeypatch.setattr(absorber, "DENSE_IF_SLOW", 100)
    solution = Absorber(terms, weights, penalties).absorb(values, Stopping(tol=1e-10))
    assert 0 < solution.iterations < 45
    assert_allclose(solution.residuals, expected, atol=1e-7)


def test_too_few_iterations_are_reported(compiled):
    index = chain(300)
    values = np.random.default_rng(0).normal(size=(len(index), 1))
    engine = Absorber([make_term(index, (0,)), make_term(index, (1,))])
    assert not engine.absorb(values, Stopping(maxiter=3)).converged


def test_large_effects_cost_no_accuracy(path):
    rng = np.random.default_rng(0)
    index = make_index(rng, (12, 11, 8), 0.5)
    terms = [make_term(index, axes) for axes in PAIRS]
    noise = rng.normal(size=(len(index), 1))
    effects = design(terms) @ rng.normal(size=(sum(t.size for t in terms), 1))
    found = Absorber(terms).absorb(np.hstack([noise, noise + 1e6 * effects, effects, noise + 1e7]))
    assert found.converged
    assert_allclose(found.residuals[:, 1], found.residuals[:, 0], atol=1e-5)
    assert_allclose(found.residuals[:, 3], found.residuals[:, 0], atol=1e-6)
    assert np.abs(found.residuals[:, 2]).max() < 1e-10


def test_normalised_effects_are_the_least_that_fit(path):
    for terms in random_designs(25):
        engine = Absorber(terms)
        rng = np.random.default_rng(0)
        given = [rng.normal(size=(term.n_levels, 1)) for term in terms]
        found, converged = normalise(engine, given)
        assert converged
        assert_allclose(
            design(terms) @ np.vstack(found), design(terms) @ np.vstack(given), atol=1e-8
        )
        shifted = [a + null[..., 0] for a, null in zip(given, engine.null_vectors(1), strict=True)]
        assert_allclose(np.vstack(normalise(engine, shifted)[0]), np.vstack(found), atol=1e-7)


def test_components():
    index = np.array([(0, 0), (0, 1), (1, 1), (2, 2), (3, 2)])
    first, second = connected_components([make_term(index, (0,)), make_term(index, (1,))])
    assert first.tolist() == [0, 0, 1, 1]
    assert second.tolist() == [0, 0, 1]


@pytest.mark.parametrize("keep", [0.05, 0.07, 0.09])
def test_exact_rank_of_sparse_pairs_that_need_many_constraints(keep):
    index = make_index(np.random.default_rng(0), (45, 45, 45), keep)
    terms = [make_term(index, axes) for axes in PAIRS]
    engine = Absorber(terms)
    assert engine.factor().rank_is_clear
    assert rank.exact_rank(engine.rows) == rank.Rank(
        engine.rows.lead.n_levels + engine.factor().rank
    )


@pytest.mark.parametrize("penalties", [[0.01, 0.02, 0.04], [0.0, 0.0, 0.04]])
def test_small_penalties_cost_few_more_steps_than_none(compiled, penalties):
    index = make_index(np.random.default_rng(0), (40, 40, 20), 0.7)
    terms = [make_term(index, axes) for axes in PAIRS]
    values = np.random.default_rng(1).normal(size=(len(index), 2))
    engine = Absorber(terms, penalties=penalties)
    solution = engine.absorb(values)
    assert solution.converged
    assert engine._strong is None
    assert solution.iterations <= 3 * Absorber(terms).absorb(values).iterations
