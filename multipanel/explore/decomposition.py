"""``mp.decompose``: the shares of regressors and effects in the outcome's variance."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Codes, Floats
from multipanel.data.design import INTERCEPT
from multipanel.data.sample import Sample
from multipanel.effects import Stopping, Term
from multipanel.effects.absorber import evaluate
from multipanel.errors import (
    DataError,
    Note,
    OptionError,
    UnsupportedError,
    check_choice,
    count_of,
    did_you_mean,
    warn,
)
from multipanel.estimators.mixed.fitting import MixedOptions
from multipanel.estimators.options import Options, check_count
from multipanel.estimators.problem import partial_out, terms_of
from multipanel.explore import mobility
from multipanel.explore.parts import Parts
from multipanel.explore.structures import constant_term
from multipanel.formula import Effect, parse_groupings
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory, running
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results

RESIDUAL = "residual"


def decompose(
    result: Results | ResultSet,
    *,
    groups: Mapping[str, str | Sequence[str]] | None = None,
    by: str | None = None,
    bias_correction: str | None = None,
    draws: int = 100,
    rng: Any = None,
) -> pd.DataFrame:
    """The variance of each part of a linear fit, twice each covariance, and their shares.

    The lines add up to the outcome's variance over rows. The regressors are one part, unless
    ``groups`` names sets of them. ``by`` decomposes one fit within each level of a grouping. Noise
    in the estimates inflates their variances: ``bias_correction="jackknife"`` removes it by leaving
    each row out, and ``"analytic"`` under a constant error variance, both with ``draws`` probes.

    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + x2 + fe(i:j)", mp.datasets.simulate())
    >>> shares = mp.decompose(result)["share"]
    >>> list(shares.index), round(float(shares.sum()), 12)
    (['var(regressors)', 'var(fe(i:j))', '2 cov(regressors, fe(i:j))', 'var(residual)'], 1.0)
    """
    check_choice("bias_correction", bias_correction, (None, "analytic", "jackknife"))
    check_count("draws", draws, 10)
    if not isinstance(result, Results | ResultSet):
        raise OptionError("mp.decompose takes a result of mp.fit, or a set of them.")
    asked = _Request(groups, by, bias_correction, draws, Options(rng=rng).generator())
    if isinstance(result, Results):
        table, notes = _decompose(result, asked)
    else:
        found = [_decompose(own, asked) for own in result]
        table = pd.concat([own for own, _ in found], keys=result.labels, names=["model"])
        pairs = zip(result.labels, found, strict=True)
        notes = [replace(n, text=f"{label}: {n.text}") for label, (_, own) in pairs for n in own]
    warn(notes)
    table.attrs["notes"] = [note.text for note in notes]
    return table


@dataclass(frozen=True)
class _Request:
    groups: Mapping[str, str | Sequence[str]] | None
    by: str | None
    correction: str | None
    draws: int
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class _Moments:
    """Weighted covariances over rows, within the levels of ``by=`` or in all."""

    codes: Codes
    labels: pd.Index | None
    weights: Floats | None

    @classmethod
    def of(cls, sample: Sample, by: str | None) -> _Moments:
        if by is None:
            return cls(np.zeros(sample.layout.n_rows, np.int32), None, sample.weights)
        if not isinstance(by, str) or len(groupings := parse_groupings(by)) != 1:
            raise OptionError("by= takes one grouping, such as 'region' or 'region:year'.")
        factor = sample.factor(groupings[0])
        return cls(factor.codes, factor.levels.labels(), sample.weights)

    def __call__(self, left: Sequence[Floats], right: Sequence[Floats]) -> Floats:
        """Symmetric, by level, part, part and column."""
        sizes = np.bincount(self.codes, self.weights)[:, None]
        shape = len(sizes), len(left), len(left), left[0].shape[1]
        check_memory(24.0 * math.prod(shape), "This decomposition", "Use a coarser by=.")

        def mean(values: Floats) -> Floats:
            return operations.group_sums(self.codes, len(sizes), values, self.weights) / sizes

        centred, found = [own - mean(own)[self.codes] for own in left], np.empty(shape)
        others = centred if right is left else [own - mean(own)[self.codes] for own in right]
        for a, b in itertools.combinations_with_replacement(range(len(left)), 2):
            found[:, a, b] = found[:, b, a] = (
                mean(centred[a] * others[b] + centred[b] * others[a]) / 2
            )
        return found


def _decompose(result: Results, asked: _Request) -> tuple[pd.DataFrame, list[Note]]:
    fit, spec = result._fit, result.model.spec
    is_mixed = isinstance(fit.options, MixedOptions) and bool(spec.random)
    is_plain = fit.recipe.family is None and not (spec.instrumented or spec.smooths)
    if not (is_plain and (is_mixed or result.method in ("ols", "within"))):
        raise UnsupportedError(
            f"mp.decompose needs a linear fit by ols, within or a random-effects method, not by "
            f"{result.method}. Fit the formula with one of those."
        )
    fit.rows("mp.decompose")
    sample = result.model._sample
    groups = _read_groups(asked.groups, sample.names)
    with running(fit.threads):
        table, notes = (_of_mixed if spec.random else _of_fixed)(result, sample, groups, asked)
    if not result.converged:
        notes.append(Note("The fit did not converge, so the decomposition is not reliable."))
    return table, notes


def _read_groups(given: Any, names: Sequence[str]) -> dict[str, list[int]]:
    if not isinstance(given, Mapping | None):
        raise OptionError("groups= takes sets of regressors by name: {'skill': ['educ', 'exper']}.")
    groups, rest = (
        dict[str, list[int]](),
        [at for at, name in enumerate(names) if name != INTERCEPT],
    )
    for title, members in (given or {}).items():
        groups[str(title)] = []
        for member in [members] if isinstance(members, str) else members:
            own = [at for at in rest if names[at] == member or names[at].startswith(f"{member}[")]
            if not own:
                raise OptionError(
                    f"groups= names {member!r}, which is no regressor or is in another group."
                    + did_you_mean(member, [names[at] for at in rest])
                )
            groups[str(title)] += own
            rest = [at for at in rest if at not in own]
    others = "other regressors" if groups else "regressors"
    if taken := groups.keys() & {others, RESIDUAL}:
        raise OptionError(f"groups= uses the name {taken.pop()!r}, which is ours. Choose another.")
    return groups | ({others: rest} if rest else {})


def _of_fixed(
    result: Results, sample: Sample, groups: dict[str, list[int]], asked: _Request
) -> tuple[pd.DataFrame, list[Note]]:
    _Moments.of(sample, asked.by)
    parts, notes, inflation = Parts(sample, groups), list[Note](), np.ones(1)
    if asked.correction == "jackknife":
        inflation = mobility.inflation(parts, asked.draws, asked.rng)
        if not (keep := np.isfinite(inflation)).any():
            raise DataError(
                "Every row is fitted exactly, so none can be left out. Use fewer effects."
            )
        if not keep.all():
            sample, inflation = sample.restricted(keep), inflation[keep]
            parts = Parts(sample, groups)
            lost = count_of(int((~keep).sum()), "row")
            notes.append(Note(f"The decomposition leaves out {lost} that the model fits exactly."))
    moments, outcome = _Moments.of(sample, asked.by), sample.values[:, -1:].copy()
    pieces = parts.of(outcome)
    plain = moments(pieces, pieces)[..., 0]
    columns = {"variance": plain}
    if asked.correction is not None:
        variances = _error_variances(parts, pieces[-1][:, 0], inflation, asked.correction)
        bias, error = mobility.bias(parts, variances, moments, asked.draws, asked.rng)
        bias[:, -1, -1] -= bias.sum(axis=(1, 2))
        columns = {"variance": plain - bias, "uncorrected": plain, "simulation_error": error}
        if (np.diagonal(plain - bias, 0, 1, 2) < 0).any():
            notes.append(Note("A corrected variance is negative: that part is mostly noise."))
    # Least squares leaves the residual uncorrelated with the parts, given a constant.
    is_orthogonal = asked.by is None and result._fit.estimate.statistics.has_constant
    table = _lines(
        [*parts.names, RESIDUAL], columns, moments.labels, len(parts.names) + (not is_orthogonal)
    )
    if is_orthogonal and asked.correction is None:
        table["conditional_share"] = pd.Series(_conditional_shares(parts, pieces[-1][:, 0]))
    return table, [*notes, *parts.notes()]


def _error_variances(parts: Parts, residuals: Floats, inflation: Floats, kind: str) -> Floats:
    sample = parts.sample
    weights = np.ones(len(residuals)) if sample.weights is None else sample.weights
    if kind == "jackknife":
        outcome = sample.values[:, -1] - np.average(sample.values[:, -1], weights=weights)
        return outcome * residuals * inflation / (weights if sample.is_frequency else 1)
    df = sample.nobs - parts.fitted.rank.value - len(parts.fitted.fit.kept)
    if df <= 0:
        raise DataError("The fit has no residual degrees of freedom. Use fewer effects.")
    variances: Floats = weights @ residuals**2 / df / weights
    return variances


def _conditional_shares(parts: Parts, residuals: Floats) -> dict[str, float]:
    """The share of R² that is lost without each part."""
    problem, constant = parts.problem, constant_term(len(residuals))
    every = range(len(problem.names))

    def ssr(order: Sequence[int], terms: dict[Effect, Term]) -> float:
        found = partial_out(replace(problem, order=order), terms | constant, Stopping())
        factors = found.fit.residual_factors()
        return operations.combine_columns(found.columns, factors, problem.weights)[1]

    whole = float(
        residuals**2 @ (np.ones(len(residuals)) if problem.weights is None else problem.weights)
    )
    without = {
        n: ssr([k for k in every if k not in own], parts.terms) for n, own in parts.groups.items()
    }
    for effect in parts.terms:
        without[str(effect)] = ssr(every, {e: t for e, t in parts.terms.items() if e != effect})
    explained = (problem.magnitudes.centred[-1] - whole) or math.nan
    return {f"var({name})": max(own - whole, 0.0) / explained for name, own in without.items()}


def _of_mixed(
    result: Results, sample: Sample, groups: dict[str, list[int]], asked: _Request
) -> tuple[pd.DataFrame, list[Note]]:
    """Predicted random effects are shrunk, so their variance components stand for them."""
    estimate, terms = result._fit.estimate, terms_of(sample)
    params, effects = estimate.fitted_params, estimate.effects
    is_simple = not any(effect.slopes for effect in terms) and RESIDUAL in estimate.variances
    is_simple = is_simple and not getattr(result._fit.options, "mundlak", False)
    if asked.by or asked.correction or not is_simple or params is None or effects is None:
        raise UnsupportedError(
            "Beside re() terms, mp.decompose takes only intercepts with one variance each, and no "
            "by= or bias_correction=. Write the terms as fe()."
        )
    if len(params) != len(sample.names) or (sample.weights is not None and not sample.is_frequency):
        raise UnsupportedError("This fit has no single error variance. Write its terms as fe().")
    pieces = {name: sample.values[:, own] @ params[own, None] for name, own in groups.items()}
    fixed = [
        evaluate(term, own[..., None])
        for (effect, term), own in zip(terms.items(), effects, strict=True)
        if effect.kind == "fixed"
    ]
    if fixed:
        pieces[" + ".join(map(str, sample.spec.fixed))] = np.sum(fixed, axis=0)
    components = result.variance_components
    names = [*pieces, *(n if n == RESIDUAL else f"re({n})" for n in components.index)]
    matrix = np.diag([*[0.0] * len(pieces), *components])[None]
    if values := list(pieces.values()):
        matrix[:, : len(values), : len(values)] = _Moments.of(sample, None)(values, values)[..., 0]
    text = (
        "The re() terms and the residual count by their variance components, so the lines add up "
    )
    note = Note(f"{text}to the variance that the model implies, not to the sample's.", True)
    return _lines(names, {"variance": matrix}, None, len(pieces)), [note]


def _lines(
    names: Sequence[str], columns: Mapping[str, Floats], levels: pd.Index | None, n_linked: int
) -> pd.DataFrame:
    """Each of the ``columns`` is by level, part and part. The first ``n_linked`` parts covary."""
    last = len(names) - 1
    cells = [(k, k) for k in range(last)] + list(itertools.combinations(range(n_linked), 2))
    first, second = map(list, zip(*cells, (last, last), strict=True))
    is_variance, matrix = np.equal(first, second), columns["variance"]
    found = {name: own[:, first, second] * (2 - is_variance) for name, own in columns.items()}
    total, variances = matrix.sum(axis=(1, 2))[:, None], np.diagonal(matrix, 0, 1, 2)
    found = {name: np.where(abs(own) > 1e-14 * total, own, 0.0) for name, own in found.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.sqrt(np.where(variances > 1e-14 * total, variances, np.nan))
        with_outcome = matrix.sum(axis=2) / scale / np.sqrt(total)
        between = found["variance"] / 2 / scale[:, first] / scale[:, second]
        correlation = np.where(is_variance, with_outcome[:, first], between)
        variance = found.pop("variance")
        found = {
            "variance": variance,
            "share": variance / total,
            "correlation": correlation,
        } | found
    titles = [
        f"var({names[a]})" if a == b else f"2 cov({names[a]}, {names[b]})"
        for a, b in zip(first, second, strict=True)
    ]
    index = pd.Index(titles * len(matrix), name="part")
    if levels is not None:
        outer = levels.repeat(len(titles))
        index = pd.MultiIndex.from_arrays(
            [*map(outer.get_level_values, range(outer.nlevels)), index]
        )
    return pd.DataFrame({name: own.ravel() for name, own in found.items()}, index)
