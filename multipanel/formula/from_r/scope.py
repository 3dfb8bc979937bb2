"""What the meaning of an R formula depends on, besides its text."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from multipanel.errors import OptionError, UnsupportedError
from multipanel.formula.from_r.reader import Call, Name, Node, shown


@dataclass(frozen=True, slots=True)
class Traits:
    """A column as R would see it. ``first`` is the first level of a factor, and else None.

    ``first_by_alphabet`` is that of a text column if case does not count, as in most locales.
    """

    first: object = None
    is_ordered: bool = False
    is_logical: bool = False
    has_missing: bool = False
    first_by_alphabet: str | None = None

    @property
    def is_factor(self) -> bool:
        return self.first is not None


@dataclass(frozen=True, eq=False)
class Scope:
    """Without data, every column is taken for complete numbers, and ``columns`` is None.

    ``frame`` is R's name of the data, as in ``d$x``, and ``index`` the columns that plm makes
    factors of. The translation adds to ``notes`` whatever it does otherwise than R.
    """

    package: str
    traits: Callable[[str], Traits] = lambda _: Traits()
    columns: Sequence[str] | None = None
    frame: str | None = None
    index: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)

    def column(self, node: Node) -> str | None:
        """The column that the node names, if it does."""
        match node:
            case Name(name):
                return name
            case Call("$", (Name(frame), Name(name))) if frame == self.frame:
                return name
        return None


def refusal(what: Node | str, remedy: str) -> UnsupportedError:
    text = what if isinstance(what, str) else shown(what)
    return UnsupportedError(f"{text} is not supported. {remedy}")


def matched(call: Call, parameters: Sequence[str]) -> dict[str, Node]:
    """The arguments by parameter, as R finds them: by name, by a name's start, then by place.

    A name that fits no parameter stays as it is, for the caller to refuse.
    """
    found: dict[str, Node] = {}
    named = dict(call.keywords)
    for name, value in call.keywords:
        begun = [p for p in parameters if p.startswith(name) and p not in named]
        own = begun[0] if name not in parameters and len(begun) == 1 else name
        if own in found:
            raise OptionError(f"{call.function}() is given {own} twice. Give it once.")
        found[own] = value
    free = [name for name in parameters if name not in found]
    if len(call.arguments) > len(free):
        raise refusal(
            f"The unnamed argument {shown(call.arguments[len(free)])} of {call.function}()",
            "Give it with its name.",
        )
    return dict(zip(free, call.arguments, strict=False)) | found


def only(call: Call, *parameters: str, required: int = 1) -> dict[str, Node]:
    """The same, for a function that has no other supported arguments."""
    found = matched(call, parameters)
    if unknown := [name for name in found if name not in parameters]:
        takes = f"It takes {', '.join(parameters)}." if parameters else "It takes none."
        raise refusal(f"The argument {unknown[0]} of {call.function}()", takes)
    if lacking := [name for name in parameters[:required] if name not in found]:
        raise OptionError(f"{shown(call)} lacks its argument {lacking[0]}. Add it.")
    return found
