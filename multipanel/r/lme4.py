"""lmer and glmer."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from multipanel.errors import OptionError
from multipanel.formula import parse
from multipanel.formula.from_r.expressions import constants
from multipanel.formula.from_r.lme4 import rewrite
from multipanel.formula.from_r.reader import Call, Chain, Node, shown, unbracketed
from multipanel.formula.from_r.scope import Scope, refusal
from multipanel.formula.from_r.terms import outcome_text, sides
from multipanel.r.arguments import Arguments, given_only
from multipanel.r.codings import coding_notes
from multipanel.r.families import Family, success, successes
from multipanel.r.native import Native, zero_weight_notes

ENOUGH_POINTS = 9
_OF_THE_SEARCH = ("optimizer", "optCtrl", "calc.derivs", "tolPwrss", "restart_edge", "boundary.tol")


def translate_lme4(arguments: Arguments) -> Native:
    scope, formula = arguments.frame.scope("lme4"), arguments.formula("formula")
    family = Family.read(arguments.language("family") if arguments.function == "glmer" else None)
    given, outcome = arguments.language("weights"), sides(formula)[0]
    weights = None if given is None else arguments.frame.numbers(given, scope)
    options: dict[str, Any]
    if family == Family.read(None):
        is_restricted = arguments.function == "glmer" or arguments.value("REML", bool, True)
        options = {"method": "reml" if is_restricted else "ml"}
    elif family.name in ("binomial", "poisson"):
        options = {**_integration(arguments), "family": family.option()}
    else:
        raise refusal(
            f"family = {family.name}({family.link}) in glmer()",
            "lme4 treats its dispersion in a way of its own. mp.fit has this family.",
        )
    if family.name == "binomial" and (counts := successes(outcome, given, arguments.frame, scope)):
        outcome, options["trials"], weights = counts, weights, None
    elif family.name == "binomial":
        outcome, options["trials"] = _binomial(outcome, arguments, scope)
    text = rewrite(formula, scope, outcome_text(outcome, scope))
    text += arguments.offset(scope)
    spec = parse(text)
    if not spec.random:
        raise OptionError(f"{arguments.function}() needs a random term, such as (1 | g). Add one.")
    scope.notes.extend(coding_notes(spec, scope))
    text += "".join(f" - {slope}" for slope in spec.implied_means)
    options |= {
        "weights": weights,
        "subset": arguments.subset(scope),
        "missing": arguments.missing(),
        "singletons": "keep" if spec.fixed else None,
        "convention": "lme4",
    }
    _check_control(arguments, "family" in options)
    arguments.without_bearing("control", "verbose")
    data = arguments.frame.argument()
    native = Native("fit", (text, data), given_only(options), arguments.finish(scope))
    return native if "family" in options else replace(native, findings=zero_weight_notes)


def _integration(arguments: Arguments) -> dict[str, Any]:
    points = arguments.value("nAGQ", int, 1)
    if points < 1:
        raise refusal(f"nAGQ = {points}", "Use 1 for the Laplace approximation, or more points.")
    if 1 < points < ENOUGH_POINTS:
        arguments.note(
            f"With only {points} points, the estimates differ from lme4's by a part of the "
            f"quadrature's own error. Use nAGQ = {ENOUGH_POINTS} or more."
        )
    return {"method": "laplace"} if points == 1 else {"method": "quadrature", "points": points}


def _binomial(outcome: Node, arguments: Arguments, scope: Scope) -> tuple[Node, Any]:
    """The successes, and the trials of ``cbind(successes, failures)``."""
    if not (isinstance(outcome, Call) and outcome.function == "cbind"):
        return success(outcome, scope), None
    if len(outcome.arguments) != 2 or outcome.keywords:
        raise refusal(outcome, "Write cbind(successes, failures).")
    counts, failures = outcome.arguments
    match unbracketed(failures):
        case Chain((total, taken), ("-",)) if taken == counts:
            trials = total
        case _:
            trials = Chain((counts, failures), ("+",))
    return counts, arguments.frame.numbers(trials, scope)


def _check_control(arguments: Arguments, is_integrated: bool) -> None:
    """Refuse the settings that would change lme4's numbers."""
    control = arguments.language("control")
    if control is None:
        return
    arguments.left["control"] = control
    is_known = isinstance(control, Call) and control.function in (
        "lmerControl",
        "glmerControl",
        "c",
    )
    if not isinstance(control, Call) or not is_known or len(control.arguments) > 1:
        raise refusal(f"control = {shown(control)}", "Write lmerControl() with named arguments.")
    for name, value in control.keywords:
        changes_errors = is_integrated and name == "calc.derivs" and constants(value) != [True]
        if changes_errors or not (name in _OF_THE_SEARCH or name.startswith("check.")):
            raise refusal(f"{name} = {shown(value)} in control", "Leave it out.")
