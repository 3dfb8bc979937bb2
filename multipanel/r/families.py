"""R's families and links."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import Any

from multipanel.formula.from_r.expressions import is_logical
from multipanel.formula.from_r.reader import Call, Chain, Literal, Name, Node, shown, walk
from multipanel.formula.from_r.scope import Scope, only, refusal
from multipanel.formula.from_r.terms import is_factor
from multipanel.r.frames import Frame
from multipanel.r.native import Computed

# statsmodels' name of each family, and R's default link.
_FAMILIES = {
    "gaussian": ("Gaussian", "identity"),
    "binomial": ("Binomial", "logit"),
    "poisson": ("Poisson", "log"),
    "Gamma": ("Gamma", "inverse"),
    "inverse.gaussian": ("InverseGaussian", "1/mu^2"),
}
_LINKS = {"identity": "Identity", "log": "Log", "logit": "Logit", "probit": "Probit"}
_LINKS |= {
    "cloglog": "CLogLog",
    "sqrt": "Sqrt",
    "inverse": "InversePower",
    "1/mu^2": "InverseSquared",
}
_NAMED = {
    ("gaussian", "identity"): "gaussian",
    ("binomial", "logit"): "logit",
    ("binomial", "probit"): "probit",
    ("poisson", "log"): "poisson",
    ("Gamma", "log"): "gamma",
    ("inverse.gaussian", "log"): "inverse_gaussian",
}


@dataclass(frozen=True, slots=True)
class Family:
    name: str
    link: str

    @classmethod
    def read(cls, node: Node | None) -> Family:
        """From ``binomial``, ``binomial("probit")``, or fixest's ``"logit"`` and ``"probit"``."""
        call = Call(node.name, ()) if isinstance(node, Name) else node or Call("gaussian", ())
        if call in (Call("logit", ()), Call("probit", ())):
            return cls("binomial", shown(call)[:-2])
        if not isinstance(call, Call) or call.function not in _FAMILIES:
            raise refusal(f"family = {shown(node or call)}", f"Use one of {', '.join(_FAMILIES)}.")
        link = only(call, "link", required=0).get("link", Name(_FAMILIES[call.function][1]))
        name = str(link.value) if isinstance(link, Literal) else shown(link)
        if name not in _LINKS:
            raise refusal(f"The link {name}", f"Use one of {', '.join(_LINKS)}.")
        return cls(call.function, name)

    def option(self) -> Any:
        """The value of ``family=``."""
        family, link = _FAMILIES[self.name][0], _LINKS[self.link]

        def build() -> Any:
            families = importlib.import_module("statsmodels.genmod.families")
            return getattr(families, family)(getattr(families.links, link)())

        code = f"sm.families.{family}(sm.families.links.{link}())"
        return _NAMED.get((self.name, self.link)) or Computed(code, build)


def success(outcome: Node, scope: Scope) -> Node:
    """For a binomial outcome that is a factor, R takes every level but the first as success."""
    name = scope.column(outcome)
    if name is None or not is_factor(outcome, scope):
        return outcome
    return Chain((outcome, Literal(scope.traits(name).first)), ("!=",))


def successes(outcome: Node, weights: Node | None, frame: Frame, scope: Scope) -> Node | None:
    """The counts, if the outcome is a share: to R, its weights are then the trials."""
    if weights is None or not _is_share(outcome, frame, scope):
        return None
    if isinstance(weights, Literal):
        raise refusal("An array as the weights of shares", "Make it a column, and give its name.")
    product = Chain((Call("(", (outcome,)), Call("(", (weights,))), ("*",))
    return Call("round", (product, Literal(8)))


def _is_share(outcome: Node, frame: Frame, scope: Scope) -> bool:
    if (name := scope.column(outcome)) is not None:
        return frame.has_fractions(name)
    if is_logical(outcome, scope) or (isinstance(outcome, Call) and outcome.function == "cbind"):
        return False
    return any(isinstance(node, Chain) and "/" in node.operators for node in walk(outcome))
