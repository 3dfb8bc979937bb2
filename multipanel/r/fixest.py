"""feols, fepois and feglm."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from multipanel.errors import Note
from multipanel.estimators.nonlinear.screening import SEPARATED
from multipanel.formula import parse
from multipanel.formula.from_r.fixest import rewrite
from multipanel.formula.from_r.reader import Chain, Literal, Name, Node, pieces, shown
from multipanel.formula.from_r.scope import refusal
from multipanel.formula.from_r.terms import grouping_text, sides
from multipanel.r.arguments import Arguments, constants_of, given_only, one_sided
from multipanel.r.codings import coding_notes
from multipanel.r.families import Family, success, successes
from multipanel.r.fixest_covariances import covariance_options
from multipanel.r.native import Native
from multipanel.results.results import Results

_REMOVALS = ("perfect_fit", "singletons", "infinite_coef", "none")


def translate_fixest(arguments: Arguments) -> Native:
    scope, formula = arguments.frame.scope("fixest"), arguments.formula("fml")
    family = Family("poisson", "log") if arguments.function == "fepois" else Family.read(None)
    if arguments.function == "feglm":
        family = Family.read(arguments.language("family"))
    is_linear = family == Family.read(None)
    outcome, counts = sides(formula)[0], None
    weights = None if (given := arguments.language("weights")) is None else one_sided(given)
    if family.name == "binomial":
        counts = successes(outcome, weights, arguments.frame, scope)
        outcome = counts or success(outcome, scope)
    models = rewrite(_completed(formula, outcome, arguments), scope)
    extra = arguments.offset(scope)
    formulas = [model.formula + extra for model in models]
    specs = [parse(text) for text in formulas]
    scope.notes.extend(note for spec in specs for note in coding_notes(spec, scope))
    if arguments.function != "feols" and specs[0].instrumented:
        raise refusal(f"An instrument in {arguments.function}()", "Use feols(), or mp.fit.")
    # Least squares is not the default where a regressor also has slopes by group.
    has_means = [any(set(e.slopes) & set(spec.regressors) for e in spec.fixed) for spec in specs]
    if any(has_means):
        arguments.note(
            "A regressor also has a slope for each group. fixest drops it as collinear; here its "
            "coefficient is the mean of those slopes."
        )
    index, removal = _panel(arguments), arguments.choice("fixef.rm", _REMOVALS)
    split = arguments.language("split")
    options = {
        "method": "within" if is_linear and any(has_means) else None,
        "family": None if is_linear else family.option(),
        "index": index,
        "period": _period(arguments),
        "trials" if counts else "weights": weights and arguments.frame.numbers(weights, scope),
        "subset": arguments.subset(scope),
        "by": None if split is None else grouping_text(one_sided(split), scope, "^"),
        "singletons": "keep" if removal in ("none", "infinite_coef") else None,
        **covariance_options(arguments, scope, [model.groupings for model in models], index),
        **_stopping(arguments),
        "threads": arguments.value("nthreads", int),
        "convention": "fixest",
    }
    if not is_linear and "cov_type" not in options and "cluster" not in options:
        options["cov_type"] = "nonrobust"
    is_classical = options.get("cov_type", "nonrobust") == "nonrobust" and "cluster" not in options
    if arguments.function == "feglm" and is_linear and is_classical:
        arguments.note(
            "These iid errors are those of feols. fixest's feglm multiplies the variance by "
            "(n - 1)/(n - k) once more."
        )
    arguments.without_bearing("verbose", "warn", "notes", "mem.clean", "lean", "fixef.algo")
    return Native(
        "fit",
        (formulas if len(formulas) > 1 else formulas[0], arguments.frame.argument()),
        given_only(options),
        arguments.finish(scope),
        findings=_separation(removal),
    )


def _completed(formula: Node, outcome: Node, arguments: Arguments) -> Node:
    """With this outcome, and the effects of ``fixef=``."""
    _, right, *others = sides(formula)
    if names := arguments.values("fixef"):
        if others or len(pieces(right, "|")) > 1:
            raise refusal("fixef beside a formula with '|'", "Name all effects in the formula.")
        effects = tuple(Name(str(name)) for name in names)
        total = Chain(effects, ("+",) * (len(names) - 1)) if len(names) > 1 else effects[0]
        right = Chain((right, total), ("|",))
    return Chain((outcome, right, *others), ("~",) * (1 + len(others)))


def _panel(arguments: Arguments) -> list[str] | None:
    node = arguments.take("panel.id")
    if node is None:
        return None
    if isinstance(node, Literal) and isinstance(node.value, str):
        names = node.value.lstrip("~ ").replace("+", ",").split(",")
    elif one_sided(node) is not node:
        names = [own.name if isinstance(own, Name) else "" for own in pieces(one_sided(node), "+")]
    else:
        names = list(map(str, constants_of("panel.id", node)))
    if len(names) != 2 or not all(names):
        raise refusal(f"panel.id = {shown(node)}", "Name the unit and the time: ~id + year.")
    return [name.strip() for name in names]


def _period(arguments: Arguments) -> Any:
    step, *others = arguments.values("panel.time.step") or ["unitary"]
    if others or (step != "unitary" and type(step) not in (int, float)):
        raise refusal(
            f"panel.time.step = {step!r}", "Use a number, or an ordered categorical time."
        )
    return None if step == "unitary" else step


def _stopping(arguments: Arguments) -> dict[str, Any]:
    """One tolerance and one limit serve all loops, so the most careful are taken."""
    loops = ("fixef",) if arguments.function == "feols" else ("fixef", "glm")
    tolerances = [arguments.value(f"{loop}.tol", float) for loop in loops]
    limits = [arguments.value(f"{loop}.iter", int) for loop in loops]
    return {
        "tol": min((tol for tol in tolerances if tol is not None), default=None),
        "maxiter": max((limit for limit in limits if limit is not None), default=None),
    }


def _separation(removal: str) -> Callable[[Results], list[Note]]:
    def findings(result: Results) -> list[Note]:
        if removal == "perfect_fit" or SEPARATED not in result.dropped:
            return []
        return [
            Note(
                f"Rows that the effects fit perfectly were dropped in spite of fixef.rm = "
                f"{removal!r}, so the count of rows and the small-sample factors can differ from "
                "fixest's."
            )
        ]

    return findings
