"""What ``model.explain()`` says."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Rank, Stopping, Term
from multipanel.errors import DataError, IdentificationError
from multipanel.estimators import registry
from multipanel.estimators.dynamic.methods import outline
from multipanel.estimators.features import Feature
from multipanel.estimators.instrumented import Instrumented, joint_roles, joint_sample
from multipanel.estimators.linear.averaged_slopes import find_averaged
from multipanel.estimators.nonlinear.fitting import family_of
from multipanel.estimators.nonlinear.screening import Screen
from multipanel.estimators.problem import Problem, partial_out, terms_of
from multipanel.estimators.regression import absorbing_effects
from multipanel.formula import Effect
from multipanel.results.summary import describe_index
from multipanel.results.tables import Summary, Table


class Explanation(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def explain(sample: Sample, features: frozenset[Feature], default: str) -> Explanation:
    dropped_rows = Counter(sample.dropped)
    if sample.recipe.family is not None:
        screen = Screen(sample, family_of(sample))
        screen.drop_constant_levels()
        sample, dropped_rows = screen.sample, dropped_rows + Counter(screen.dropped)
    own, table = _in_differences(sample) if sample.spec.lag_instruments else _in_levels(sample)
    offered = registry.offered(features, sample.recipe)
    first, *others = sorted(offered, key=lambda estimator: estimator.name != default)
    method = f"{first.name}: {first.title}" + (
        "" if first.is_default_for(features) else ", on request"
    )
    facts = {
        "Formula": str(sample.spec),
        "Family": sample.recipe.family
        and f"{sample.recipe.family.name}; the fit checks for further separation",
        "Selection": sample.selection and str(sample.selection.sample.spec),
        "Index": describe_index(sample.index),
        "Rows": f"{sample.layout.n_rows:,} of {len(sample.layout.places):,}",
        "Dropped": "; ".join(f"{reason}: {count:,}" for reason, count in dropped_rows.items()),
        **own,
        "Estimator": method,
        "Other methods": ", ".join(estimator.name for estimator in others),
    }
    tables = (table,) if table.rows else ()
    return Explanation(
        Summary("Model", tuple((k, v) for k, v in facts.items() if v), tables, ()).as_text()
    )


def _in_levels(sample: Sample) -> tuple[dict[str, str], Table]:
    terms, problem = terms_of(sample), Problem.of(sample)
    fixed = {effect: term for effect, term in terms.items() if effect.kind == "fixed"}
    partialled = partial_out(problem, fixed, Stopping(), remember=True)
    fit, floor = partialled.fit, problem.magnitudes.floor
    dropped = sorted(set(range(len(floor))) - set(fit.kept) - set(find_averaged(sample.recipe)))
    absorbed = [k for k in dropped if fixed and fit.squares[k] <= floor[k]]
    culprits = absorbing_effects(problem, absorbed, fixed) if absorbed else {}

    def names(columns: list[int]) -> str:
        return ", ".join(problem.names[k] for k in columns)

    facts = {
        "Regressors": names(list(range(len(floor)))),
        "Absorbed jointly": names([k for k in absorbed if k not in culprits]),
        "Collinear": names([k for k in dropped if k not in absorbed]),
        **(_instruments(sample, fixed) if sample.recipe.instruments else {}),
        "Rank of fe()": _show(partialled.rank) if fixed else "",
        "Residual df": f"{problem.nobs - partialled.rank.value - len(fit.kept):,}"
        + " before the factors" * bool(sample.spec.common_factors)
        + " before the curve" * bool(sample.spec.smooths),
    }
    rows = tuple(
        (*row, names([k for k, culprit in culprits.items() if culprit == effect]))
        for effect, row in zip(terms, _effect_rows(terms), strict=True)
    )
    return facts, Table(("Effect", "levels", "rank added", "absorbs"), rows)


def _instruments(sample: Sample, fixed: dict[Effect, Term]) -> dict[str, str]:
    listed = joint_roles(sample)
    system = Instrumented.of(Problem.of(joint_sample(sample)), fixed, listed, Stopping()).system
    lost = [k for k in listed.excluded if k not in system.roles.excluded]
    return {
        "Endogenous": ", ".join(system.names(listed.endogenous)),
        "Instruments": ", ".join(system.names(system.roles.excluded)),
        "Unused instruments": ", ".join(system.names(lost)),
    }


def _in_differences(sample: Sample) -> tuple[dict[str, str], Table]:
    try:
        facts = outline(sample)
    except (DataError, IdentificationError) as error:
        facts = {"No fit": str(error)}
    rows = tuple((str(effect), f"{term.n_levels:,}") for effect, term in terms_of(sample).items())
    return facts, Table(("Effect", "levels"), rows)


def _effect_rows(terms: dict[Effect, Term]) -> Iterator[tuple[str, str, str]]:
    """The rank that each fixed term adds to the fixed terms before it."""
    earlier: list[Term] = []
    reached = 0
    for effect, term in terms.items():
        added = ""
        if effect.kind == "fixed":
            earlier.append(term)
            rank = Absorber(earlier).rank
            added, reached = _show(Rank(rank.value - reached, rank.kind)), rank.value
        yield str(effect), f"{term.n_levels:,}", added


def _show(rank: Rank) -> str:
    return f"{rank.value:,}" + ("" if rank.kind == "exact" else f" ({rank.kind})")
