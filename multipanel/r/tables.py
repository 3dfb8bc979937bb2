"""etable."""

from __future__ import annotations

import re
from typing import Any

from multipanel.errors import OptionError
from multipanel.formula.from_r.reader import Call, Literal, Name, Node, pieces, read, shown
from multipanel.formula.from_r.scope import refusal
from multipanel.r.arguments import Arguments, constants_of, given_only, one_sided
from multipanel.r.fixest_covariances import covariance_options
from multipanel.r.native import Native
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results

_STATISTICS = {"se": "se", "tstat": "t", "pvalue": "p"}
_FITSTATS = {"n": "nobs", "r2": "rsquared", "ar2": "rsquared_adj", "wr2": "rsquared_within"}
_FITSTATS |= {"ll": "llf"}


def translate_etable(arguments: Arguments, models: list[Any]) -> Native:
    """Each model is a native call, a result, a set of them, or the name of one."""
    if not models:
        raise OptionError("etable() needs the results to show. Pass them first.")
    models = [
        own for m in models for own in (m if isinstance(m, ResultSet | list | tuple) else [m])
    ]
    shown_models: Any = [_with_covariance(arguments, model) for model in models]
    for name in ("vcov", "se", "cluster", "ssc"):
        arguments.take(name)
    if (headers := arguments.values("headers")) is not None:
        if len(set(map(str, headers))) != len(models) or len(headers) != len(models):
            raise refusal("This headers", "Give each model one text of its own.")
        shown_models = dict(zip(map(str, headers), shown_models, strict=True))
    file = arguments.value("file", str)
    is_tex = arguments.value("tex", bool, file is not None)
    if file is not None and is_tex != file.lower().endswith(".tex"):
        raise refusal(
            f"file = {file!r} with tex = {str(is_tex).upper()}", "The ending decides the format."
        )
    title = arguments.values("caption", "title")
    options = {
        "labels": _dictionary(arguments.take("dict")),
        **{name: _patterns(name, arguments.values(name)) for name in ("keep", "drop", "order")},
        "stars": _stars(arguments.take("signif.code"), is_tex),
        "digits": _digits(arguments),
        "statistic": _STATISTICS[arguments.choice("coefstat", tuple(_STATISTICS))],
        "stats": _stats(arguments.take("fitstat")),
        "title": title and " ".join(map(str, title)),
        "notes": arguments.values("notes"),
    }
    table = Native("table", (shown_models,), given_only(options), arguments.finish())
    if file is not None:
        return Native("save", (file,), receiver=table)
    return Native("as_latex", receiver=table) if is_tex else table


def _with_covariance(arguments: Arguments, model: Any) -> Any:
    own = Arguments("etable", dict(arguments.left), arguments.frame)
    effects: list[tuple[str, ...]] = [()]
    index = None
    if isinstance(model, Results):
        columns = model._fit.recipe.index.columns
        effects = [tuple(str(effect.grouping) for effect in model.model.spec.fixed)]
        index = list(columns) if len(columns) == 2 else None
    options = given_only(covariance_options(own, own.frame.scope("fixest"), effects, index))
    if set(options) == {"small_sample"}:
        raise OptionError("ssc of etable() goes with vcov or cluster. Add one of them.")
    return Native("with_cov", (), options, receiver=model) if options else model


def _dictionary(node: Node | None) -> dict[str, str] | None:
    if node is None or (isinstance(node, Literal) and isinstance(node.value, bool)):
        return None
    if not isinstance(node, Call) or node.function != "c" or node.arguments:
        raise refusal(f"dict = {shown(node)}", "Write the labels themselves: c(x = 'Distance').")
    labels = {name: " ".join(map(str, constants_of("dict", own))) for name, own in node.keywords}
    return {"Intercept" if name == "(Intercept)" else name: text for name, text in labels.items()}


def _patterns(name: str, given: list[Any] | None) -> list[str] | None:
    """Always regular expressions, as in fixest, even where one is a coefficient's whole name."""
    if given is None:
        return None
    patterns = []
    for text in map(str, given):
        pattern = text.removeprefix("!").removeprefix("%")
        try:
            re.compile(f"(?:{pattern})")
        except re.error as error:
            raise OptionError(f"{text!r} in {name} is no regular expression: {error}.") from None
        patterns.append(f"^(?!.*(?:{pattern}))" if text.startswith("!") else f"(?:{pattern})")
    return patterns


def _stars(node: Node | None, is_tex: bool) -> Any:
    if node is None:
        return [0.1, 0.05, 0.01] if is_tex else [0.05, 0.01, 0.001]
    if shown(node) in ("NA", "FALSE"):
        return False
    codes = dict(node.keywords) if isinstance(node, Call) and not node.arguments else {}
    marks = ["*" * (count + 1) for count in range(len(codes))]
    if not codes or set(codes) != set(marks):
        raise refusal(
            f"signif.code = {shown(node)}", "Use NA, or c('***' = 0.01, '**' = 0.05, '*' = 0.1)."
        )
    return [level for mark in marks for level in constants_of("signif.code", codes[mark])]


def _digits(arguments: Arguments) -> int:
    digits, *others = arguments.values("digits") or [4]
    if others or not (match := re.fullmatch(r"r?(\d{1,2})", str(digits))):
        raise refusal(f"digits = {digits!r}", "Give the number of decimals, as 3 or 'r3'.")
    return int(match[1])


def _stats(node: Node | None) -> list[str] | None:
    if node is None:
        return None
    if isinstance(node, Literal) and isinstance(node.value, str):
        node = read(node.value.replace(",", "+"))
    if isinstance(node, Call) and node.function == "c":
        names = list(map(str, constants_of("fitstat", node)))
    else:
        names = [
            own.name if isinstance(own, Name) else shown(own)
            for own in pieces(one_sided(node), "+")
        ]
    if unknown := [name for name in names if name not in _FITSTATS]:
        raise refusal(f"{unknown[0]} in fitstat", f"Use {', '.join(_FITSTATS)}.")
    return ["effects", "covariance", *(_FITSTATS[name] for name in names)]
