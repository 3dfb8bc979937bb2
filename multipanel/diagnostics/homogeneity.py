"""Tests that coefficients are the same for all levels, given the other random terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
from scipy import special
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.diagnostics import dispersion
from multipanel.diagnostics.across_quantiles import equal_slopes
from multipanel.diagnostics.null_model import (
    NotApplicable,
    Study,
    given_text,
    read_groupings,
    with_notes,
)
from multipanel.effects import Stopping, Term
from multipanel.effects.basis import make_basis
from multipanel.effects.dense import Columns
from multipanel.errors import IdentificationError, Note, OptionError, check_choice, count_of
from multipanel.estimators.linear.averaged_slopes import find_averaged
from multipanel.estimators.mixed.likelihood import Deviance
from multipanel.estimators.mixed.optimiser import maximise
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.mixed.swamy import LevelVariances
from multipanel.estimators.mixed.traces import choose_path
from multipanel.estimators.mixed.variances import root_of
from multipanel.estimators.mixed.working import RidgeSolver, Working
from multipanel.estimators.problem import Problem, term_of
from multipanel.formula import Effect, Grouping
from multipanel.inference.outcomes import TestResult, chi2_result
from multipanel.inference.pivots import check_alpha
from multipanel.kernels.runtime import check_memory, running
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results

NAMES = {
    "gls": "Slope homogeneity test (GLS)",
    "ols": "Slope homogeneity test (on the levels' own regressions)",
    "swamy": "Swamy's test of slope homogeneity",
}
NOTICEABLE = 0.1


@overload
def slopes(result: ResultSet, terms: str | Sequence[str] | None = None) -> TestResult: ...
@overload
def slopes(result: Results, terms: str | None = None, *, kind: str = "gls") -> TestResult: ...
@overload
def slopes(
    result: Results, terms: list[str] | tuple[str, ...], *, kind: str = "gls", alpha: float = 0.05
) -> list[TestResult]: ...
def slopes(
    result: Results | ResultSet,
    terms: str | Sequence[str] | None = None,
    *,
    kind: str = "gls",
    alpha: float = 0.05,
) -> TestResult | list[TestResult]:
    """Test that coefficients do not vary over a grouping (Krishnakumar et al., 2017, 5.41 to 5.47).

    The coefficients are those of the model's slope terms on that grouping, and without one all.
    A fixed term's intercept stays free, as do its slopes that are no main terms if others are.
    ``"i + j"`` tests jointly, and the default is every grouping with slopes, or else the unit. A
    list tests in steps and gives a list: a grouping that is not rejected at ``alpha`` is left out
    of the later tests. The other terms' variances are by REML with the tested coefficients fixed.

    ``kind="gls"`` is the fall in the GLS criterion, ``"ols"`` the Wald test on the levels' own
    regressions, and ``"swamy"`` that of Swamy (1970), with a variance of the error for each level.
    ``"delta"`` and ``"delta_adjusted"`` standardise that for many short levels (Pesaran and
    Yamagata, 2008). They test the slopes alone, and take all other effects as fixed.

    The results of a list in ``quantile=`` are tested for slopes that are equal at all quantiles;
    ``terms`` then names the coefficients.

    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + x2 + re(1 + x1 | i) + re(j:t)", mp.datasets.simulate())
    >>> mp.diagnostics.slopes(result, "i").df
    38
    """
    check_choice("kind", kind, NAMES | dispersion.NAMES)
    check_alpha(alpha)
    if isinstance(result, ResultSet):
        if kind != "gls":
            raise OptionError("The test across quantiles is of one kind only. Leave out kind=.")
        return equal_slopes(result, terms)
    study = Study(result)
    if not isinstance(terms, list | tuple):
        return slopes_test(study, terms, kind)
    tests: list[TestResult] = []
    accepted: list[Grouping] = []
    for text in terms:
        tests.append(slopes_test(study, text, kind, accepted))
        if tests[-1].pvalue > alpha:
            accepted += read_groupings(text, "terms")
    return tests


def slopes_test(
    study: Study, text: object = None, kind: str = "gls", accepted: Sequence[Grouping] = ()
) -> TestResult:
    tested = _default(study) if text is None else read_groupings(text, "terms")
    if not tested:
        raise OptionError("Name the grouping whose levels may differ, such as 'i' or 'i:j'.")
    if kind in dispersion.NAMES:
        with running(study.result._fit.threads):
            return dispersion.delta_test(study, tested, kind)
    null = f"the coefficients do not vary over {' + '.join(g.name for g in tested)}"
    try:
        with running(study.result._fit.threads):
            models = _Models.of(study, tested, accepted)
            null += given_text(models.null.structure.terms)
            statistic, df, notes = _KINDS[kind](models, study)
    except (NotApplicable, IdentificationError) as reason:
        return TestResult(NAMES[kind], null, reason=str(reason))
    if df <= 0:
        return TestResult(NAMES[kind], null, reason="the other terms already let them vary")
    notes += [*study.assumptions(), *models.doubts()]
    return with_notes(chi2_result(NAMES[kind], null, statistic, df), notes)


def _default(study: Study) -> list[Grouping]:
    sample = study.sample
    own = list(dict.fromkeys(effect.grouping for effect in sample.spec.effects if effect.slopes))
    return own or ([] if sample.index.unit is None else [sample.index.unit])


@dataclass(frozen=True, eq=False)
class _Models:
    """The two hypotheses, which differ by the fixed ``blocks``."""

    null: Working
    free: Working
    blocks: list[Term]

    @classmethod
    def of(cls, study: Study, tested: list[Grouping], accepted: Sequence[Grouping]) -> _Models:
        problem, structure = study.problem, Structure.of(study.sample)
        varying = {effect.grouping for effect in structure.terms if effect.slopes}
        levels = {grouping: term_of(study.sample.factor(grouping)) for grouping in tested}
        columns: dict[Grouping, list[Floats]] = {g: [] for g in [*tested, *accepted]}
        fixed, random = dict(study.implied), {}
        for effect, term in structure.terms.items():
            is_tested = effect.grouping in varying and effect.grouping in columns
            if is_tested and effect.kind == "fixed":
                own, rest = _split(study.sample, effect, term)
                columns[effect.grouping] += own
                fixed |= rest
            elif is_tested:
                ones = np.ones((len(term.codes), 1))
                columns[effect.grouping].append(ones if term.slopes is None else term.slopes)
            elif effect.kind == "fixed" or any(own.refines(term) for own in levels.values()):
                # The tested levels would absorb a coarser random term, and so hide its variance.
                fixed[effect] = term
            else:
                random[effect] = term
        common = [part for parts in columns.values() for part in parts]
        if any(not (columns[g] or problem.names) for g in tested):
            raise NotApplicable("the model has no coefficient that could vary")
        blocks = {
            Effect("fixed", g, False): replace(
                term, slopes=np.hstack(columns[g] or [problem.values[:, :-1]]), has_intercept=False
            )
            for g, term in levels.items()
        }
        problem = _with_regressors(problem, common)
        null, free = (
            Working.of(problem, Structure(own | random, own, random, structure.names), Stopping())
            for own in (fixed, fixed | blocks)
        )
        return cls(null, free, list(blocks.values()))

    def variances(self, study: Study) -> tuple[list[Floats], float, list[Note]]:
        """The other terms' ratios and the error's variance, which hold under both hypotheses."""
        given = np.full(self.free.parameters.size, np.nan)
        self.free.check_identified(np.isnan(given))
        if not self.free.terms:
            return [], self.free.variance, []
        path = choose_path(self.free, True, "auto", study.result._fit.options.generator())
        optimum = maximise(Deviance(self.free, True, path), given)
        note = Note("The other terms' variances did not converge, so the test is not reliable.")
        ratios = self.free.parameters.matrices(optimum.theta / optimum.theta[-1])
        return ratios, float(optimum.theta[-1]), [] if optimum.converged else [note]

    def own_regression(self) -> tuple[Term, list[Term]]:
        """The only block, after the columns of the fixed terms on its levels; and other terms."""
        (block,), columns, others = self.blocks, [], []
        for term in self.null.fixed:
            if term.refines(block) and block.refines(term):
                columns.append(np.ones(len(term.codes)) if term.slopes is None else term.slopes)
            else:
                others.append(term)
        assert block.slopes is not None
        return replace(block, slopes=np.column_stack([*columns, block.slopes])), others

    def doubts(self) -> Iterator[Note]:
        fits = (self.null.pooled, self.free.pooled)
        if not all(fit.solution.converged and fit.rank.kind == "exact" for fit in fits):
            yield Note("The solver did not converge or a rank is not exact: the test is rough.")


def _split(sample: Sample, effect: Effect, term: Term) -> tuple[list[Floats], dict[Effect, Term]]:
    """A fixed term's slopes to test, and its intercept and nuisance slopes, which stay free."""
    if term.slopes is None:
        return [], {effect: term}
    at = [recipe.effect for recipe in sample.recipe.effects].index(effect)
    averaged = [k for places in find_averaged(sample.recipe).values() for e, k in places if e == at]
    tested = averaged or list(range(effect.intercept, term.depth))
    rest = np.delete(term.slopes, tested, axis=1)
    left = replace(term, slopes=None if effect.intercept and rest.shape[1] == 1 else rest)
    nuisance = tuple(s for s in effect.slopes if averaged and s not in sample.spec.regressors)
    return [term.slopes[:, tested]], {replace(effect, slopes=nuisance): left} if rest.size else {}


def _with_regressors(problem: Problem, columns: list[Floats]) -> Problem:
    """Under the null a tested coefficient is common. Where it already is, its copy drops out."""
    values = np.column_stack([problem.values[:, :-1], *columns, problem.values[:, -1]])
    count = values.shape[1] - problem.values.shape[1]
    precision = np.append(problem.precision, [problem.precision.max(initial=0)] * count)
    return replace(problem, values=values, names=problem.names + [""] * count, precision=precision)


def _by_gls(models: _Models, study: Study) -> tuple[float, int, list[Note]]:
    ratios, variance, notes = models.variances(study)
    null, free = (
        working.weigh(RidgeSolver(working, ratios, working.stopping).absorb).ssr
        for working in (models.null, models.free)
    )
    statistic, df = (null - free) / variance, models.null.df_resid - models.free.df_resid
    return statistic, df, notes + _short_levels(statistic, df, models.free.df_resid)


def _short_levels(statistic: float, df: int, df_resid: int) -> list[Note]:
    if df <= NOTICEABLE * df_resid:
        return []
    pvalue = special.fdtrc(df, df_resid, max(statistic, 0) / df)
    return [
        Note(
            "The levels are short, so the chi-squared rejects too often. Allowing for the noise "
            f"in the error's variance, F({df}, {df_resid}) gives p = {pvalue:.4g}."
        )
    ]


def _by_own_regressions(models: _Models, study: Study) -> tuple[float, int, list[Note]]:
    """GLS of the levels' coefficients on the common ones, where each level's are orthonormal."""
    null, weights = models.null, models.null.weights
    if len(models.blocks) > 1:
        raise NotApplicable("it takes one grouping at a time; use kind='gls'")
    (block, fixed), (ratios, variance, notes) = models.own_regression(), models.variances(study)
    basis = make_basis(block, block.codes, weights, 0.0)
    levels = Columns.of_terms([replace(block, slopes=basis.loadings)]).sparse(weights).T.tocsr()
    is_tested = np.arange(block.depth) >= block.depth - models.blocks[0].depth
    levels = levels[((basis.inverse > 0) & is_tested).T.ravel()]
    random = [
        (t, root) for t, r in zip(null.terms, ratios, strict=True) if (root := root_of(r)).size
    ]
    count, n_fixed = levels.shape[0], sum(term.size for term in fixed)
    order = min(count, sum(term.size for term, _ in random))
    check_memory(32.0 * (count * n_fixed + order**2), "This test", "Use kind='gls'.")
    common = (levels @ null.columns)[:, :-1]
    if fixed:
        dummies = Columns.of_terms(fixed)
        lengths = np.sqrt((dummies.sparse(weights) * dummies.sparse(None)).sum(axis=0))
        common = np.hstack(
            [common, (levels @ dummies.sparse(None)).toarray() / lengths.clip(1e-300)]
        )
    vectors, sizes, _ = np.linalg.svd(common, full_matrices=False)
    columns = np.column_stack([vectors[:, sizes > 1e-8], levels @ null.columns[:, -1]])
    if random:
        scaled = [
            replace(t, slopes=(np.ones((len(t.codes), 1)) if t.slopes is None else t.slopes) @ root)
            for t, root in random
        ]
        columns = _whiten(columns, levels @ Columns.of_terms(scaled).sparse(None))
    statistic = float(np.linalg.qr(columns)[1][-1, -1] ** 2) / variance
    df = count - columns.shape[1] + 1
    return statistic, df, notes + _short_levels(statistic, df, models.free.df_resid)


def _whiten(columns: Floats, spread: Any) -> Floats:
    """Columns whose plain cross-products are those under the covariance I + BB'."""
    if spread.shape[0] <= spread.shape[1]:
        lower = np.linalg.cholesky(np.eye(spread.shape[0]) + (spread @ spread.T).toarray())
        return np.asarray(solve_triangular(lower, columns, lower=True))
    factor = cho_factor(np.eye(spread.shape[1]) + (spread.T @ spread).toarray())
    effects = cho_solve(factor, spread.T @ columns)
    return np.vstack([columns - spread @ effects, effects])


def _by_swamy(models: _Models, study: Study) -> tuple[float, int, list[Note]]:
    """Σ (b - b̃)'X'X(b - b̃) / s², which is a fall in the weighted sum of squares."""
    if models.null.terms or len(models.blocks) > 1:
        raise NotApplicable("it takes one grouping, and no other random term; use kind='gls'")
    block, problem = models.own_regression()[0], models.null.problem
    models.free.check_identified(np.ones(1, bool))
    errors = LevelVariances.of(problem, block, models.free.columns[:, -1])
    weights = (1 if problem.weights is None else problem.weights) / errors.values[block.codes]
    null, free = (
        Working.of(replace(problem, weights=weights, is_frequency=False), own.structure, Stopping())
        for own in (models.null, models.free)
    )
    df, notes = models.null.df_resid - models.free.df_resid, []
    # Each level's share has the mean of an F variable, not that of a chi-squared.
    excess = df * float(np.mean(2 / (errors.df[errors.is_own] - 2).clip(min=0.5)))
    if excess > 0.25 * np.sqrt(2 * df):
        notes.append(Note("The levels are short, so this test rejects too often. Use kind='gls'."))
    if lacking := int(np.count_nonzero(~errors.is_own)):
        notes.append(Note(f"The pooled variance stands in for {count_of(lacking, 'level')}."))
    return null.variance * null.df_resid - free.variance * free.df_resid, df, notes


_KINDS = {"gls": _by_gls, "ols": _by_own_regressions, "swamy": _by_swamy}
