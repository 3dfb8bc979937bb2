"""pgmm, in its current form and in the former one, with ``lag.form`` and ``gmm.inst``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from multipanel.errors import Note, OptionError
from multipanel.estimators.dynamic.roles import is_instrumented_by_lags
from multipanel.formula import ModelSpec, Product, parse
from multipanel.formula.from_r.expressions import expression, shift_parts, whole_numbers
from multipanel.formula.from_r.reader import Call, Chain, Literal, Node, pieces, shown
from multipanel.formula.from_r.scope import only, refusal
from multipanel.formula.from_r.terms import joined, sides
from multipanel.formula.readings import readings
from multipanel.formula.syntax import Call as NativeCall
from multipanel.formula.syntax import Expression
from multipanel.r.arguments import Arguments, one_sided
from multipanel.r.linear_panels import listed
from multipanel.r.native import Native
from multipanel.r.plm_panels import Panel
from multipanel.results.results import Results


def translate_pgmm(arguments: Arguments) -> Native:
    if arguments.take("subset") is not None:
        raise refusal("subset in pgmm(), which plm passes over,", "Select the rows first.")
    formula = arguments.formula("formula")
    if isinstance(formula, Call) or len(pieces(sides(formula)[1], "|")) == 1:
        formula = _from_former(formula, arguments)
    panel = Panel.read(arguments, formula, most_parts=3)
    has_periods = arguments.choice("effect", ("twoways", "individual")) == "twoways"
    steps = 1 if arguments.choice("model", ("onestep", "twosteps")) == "onestep" else 2
    is_system = arguments.choice("transformation", ("d", "ld")) == "ld"
    lags = [_lag_instruments(sign, term, panel) for sign, term in panel.parts[1]]
    regressors = _regressors(panel, parse(joined(panel.outcome, panel.text(), lags)))
    terms = [*[f"C({panel.time})"] * has_periods, *lags, f"fe({panel.unit})"]
    is_robust = arguments.value("robust", bool, True)
    if is_robust:
        arguments.note(
            "The robust AR tests are those of Arellano and Bond (1991). plm before 2.6-5 prints "
            "other values.",
            quiet=True,
        )
    elif steps == 1:
        raise refusal(
            "robust = FALSE after one step", "plm's matrix lacks the errors' variance there."
        )
    native = panel.fit(
        joined(panel.outcome, regressors, terms),
        method="system_gmm" if is_system else "difference_gmm",
        steps=steps,
        collapse=arguments.value("collapse", bool, False) or None,
        cov_type=None if is_robust else "nonrobust",
    )
    return replace(native, findings=_singular_weight) if steps == 2 else native


def _singular_weight(result: Results) -> list[Note]:
    text = (
        "These numbers differ from plm's, because the second step's weight is singular, and its "
        "generalised inverse is not unique."
    )
    return [Note(text)] * (result.details.n_instruments > result.details.n_units)


def _lag_instruments(sign: str, term: Node, panel: Panel) -> str:
    if sign == "+" and isinstance(term, Call) and term.function == "lag":
        _, operand, orders = shift_parts(term, panel.scope)
        if orders == list(range(orders[0], orders[-1] + 1)):
            return f"gmm({expression(operand, panel.scope)}, {orders[0]}:{orders[-1]})"
    raise refusal(f"The GMM instrument {shown(term)}", "Write a range of lags, as in lag(y, 2:99).")


def _unlagged(product: Product) -> Expression | None:
    first, *others = (variable.expression for variable in product.variables)
    is_lag = isinstance(first, NativeCall) and first.function == "lag"
    return (
        None
        if others
        else first.arguments[0]
        if isinstance(first, NativeCall) and is_lag
        else first
    )


def _regressors(panel: Panel, spec: ModelSpec) -> str:
    """To plm, a regressor instruments itself unless it is a plain lag of a GMM instrument."""
    sources = {block.variable.expression for block in spec.lag_instruments}
    covered = [product for product in spec.regressors if _unlagged(product) in sources]
    own = [product for product in spec.regressors if product not in covered]
    instruments = panel.products(2) if len(panel.parts) == 3 else own
    for product in spec.regressors:
        if product in instruments and any(
            is_instrumented_by_lags(spec, v) for v in product.variables
        ):
            raise refusal(
                f"{product} as its own instrument, though it is built from the outcome or from a "
                "GMM instrument,",
                "Give it lags of its own after '|'.",
            )
    endogenous = [product for product in own if product not in instruments]
    outside = [product for product in instruments if product not in own]
    if not endogenous and not outside:
        return panel.text()
    if not outside or not (endogenous := endogenous or covered[-1:]):
        raise refusal(
            "A third part without both an outside instrument and a regressor that needs one",
            "Leave that part out, or give the regressors lags of their own after the first '|'.",
        )
    read = [r for product in outside for v in product.variables for r in readings(v.expression)]
    if any(r.is_shifted or panel.scope.traits(r.column).has_missing for r in read):
        panel.arguments.note(
            "These numbers differ from plm's if only an outside instrument is missing in some "
            "equation: that equation is dropped, where plm sets the instrument to 0."
        )
    others = [str(product) for product in spec.regressors if product not in endogenous]
    return " + ".join([*others, f"[{listed(endogenous)} ~ {listed(outside)}]"])


def _from_former(formula: Node, arguments: Arguments) -> Node:
    orders = arguments.take("lag.form")
    if isinstance(formula, Call) and formula.function == "dynformula":
        found = only(formula, "formula", "lag.form", required=2)
        formula, orders = found["formula"], found["lag.form"]
    sources, ranges = arguments.language("gmm.inst"), arguments.take("lag.gmm")
    if orders is None or sources is None or ranges is None:
        raise OptionError(
            "pgmm() needs GMM instruments after '|', as in y ~ lag(y) | lag(y, 2:99)."
        )
    outcome, right = sides(formula)[:2]
    variables, instruments = [outcome, *pieces(right, "+")], pieces(one_sided(sources), "+")
    spans = _spans("lag.form", orders, len(variables), is_list=True)
    spans[0] = (max(spans[0][0], 1), spans[0][1])
    parts = _lags(variables, spans), _lags(instruments, _spans("lag.gmm", ranges, len(instruments)))
    return Chain((outcome, Chain(parts, ("|",))), ("~",))


def _spans(name: str, node: Node, count: int, is_list: bool = False) -> list[tuple[int, int]]:
    """The first and the last lag of each variable. One number is the last, from 0."""
    has_items = isinstance(node, Call) and (
        node.function == "list" or (is_list and node.function == "c")
    )
    items = node.arguments if isinstance(node, Call) and has_items else (node,)
    spans = [whole_numbers(item) for item in items] * (count if len(items) == 1 else 1)
    is_named = isinstance(node, Call) and node.keywords
    if is_named or len(spans) != count or any(len(span) > 2 for span in spans):
        raise refusal(f"{name} = {shown(node)}", "Write the lags in the formula, with lag().")
    return [(span[0] if len(span) == 2 else 0, span[-1]) for span in spans]


def _lags(variables: Sequence[Node], spans: list[tuple[int, int]]) -> Node:
    terms = tuple(
        Call("lag", (variable, Chain((Literal(first), Literal(last)), (":",))))
        for variable, (first, last) in zip(variables, spans, strict=True)
        if first <= last
    )
    if not terms:
        raise OptionError("These lags leave no term. Give a range that rises, such as c(2, 99).")
    return Chain(terms, ("+",) * (len(terms) - 1)) if len(terms) > 1 else terms[0]
