"""Estimated fixed effects and predicted random ones, by level."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.sample import Recipe, Sample
from multipanel.effects import Absorber
from multipanel.effects.normalise import connected_components, normalise
from multipanel.errors import Note, OptionError, warn
from multipanel.estimators.problem import terms_of
from multipanel.formula import parse_grouping

NULL_VECTORS = 2


@dataclass(frozen=True, eq=False)
class LevelTable:
    """One effect by level. ``is_known`` marks the levels whose own rows identify their slopes."""

    values: Floats
    counts: Ints
    normalisation: str
    components: Ints | None = None
    is_known: Mask | None = None
    converged: bool = True


def null_vectors(sample: Sample) -> tuple[Floats | None, ...]:
    """Per effect, directions in which the fixed effects can move without changing the fit."""
    terms = terms_of(sample)
    fixed = {effect: term for effect, term in terms.items() if effect.kind == "fixed"}
    if not fixed or (len(fixed) == 1 and not next(iter(fixed)).slopes):
        return (None,) * len(terms)
    found = dict(zip(fixed, Absorber(list(fixed.values())).null_vectors(NULL_VECTORS), strict=True))
    return tuple(found.get(effect) for effect in terms)


def tabulate(
    sample: Sample, estimates: tuple[Floats, ...], shares: tuple[Floats | None, ...] | None = None
) -> tuple[LevelTable, ...]:
    """Every effect of the recipe, with the fixed ones in a normalisation that no solver affects."""
    terms = terms_of(sample)
    values = dict(zip(terms, estimates, strict=True))
    tables = {
        effect: LevelTable(values[effect], term.counts, "none: best linear unbiased predictions")
        for effect, term in terms.items()
    }
    fixed = sorted((e for e in terms if e.kind == "fixed"), key=lambda e: e.grouping.sort_key)
    if fixed:
        unsorted = [replace(terms[effect], is_sorted=False) for effect in fixed]
        absorber = Absorber(unsorted, sample.weights)
        found, converged = normalise(absorber, [values[effect] for effect in fixed])
        rule = "none: the effects are identified"
        if len(fixed) > 1:
            rule = (
                f"{fixed[absorber.order[0]]} takes the constant and all else that it "
                "can; the other "
                "fixed effects have the least weighted sum of squares, so their mean over rows is 0"
            )
        bases = absorber.bases
        for at, (effect, components) in enumerate(
            zip(fixed, connected_components(unsorted), strict=True)
        ):
            is_known = bases[at].inverse.min(axis=1) > 0 if at in bases else None
            tables[effect] = LevelTable(
                found[at],
                terms[effect].counts,
                rule,
                components if len(fixed) > 1 else None,
                is_known,
                converged,
            )
    return tuple(map(_centred, tables.values(), shares or [None] * len(tables)))


def _centred(table: LevelTable, shares: Floats | None) -> LevelTable:
    if shares is None:
        return table
    rule = "deviations from the mean coefficients, so their mean over rows is 0"
    return replace(table, values=table.values - shares @ table.values, normalisation=rule)


def present(
    recipe: Recipe, tables: tuple[LevelTable, ...], grouping: str | None, detail: bool
) -> pd.Series | pd.DataFrame:
    """The columns of all the terms on one grouping, side by side."""
    positions = find(recipe, grouping)
    effects = [recipe.effects[at] for at in positions]
    values = np.hstack([known_values(tables[at]) for at in positions])
    names = [name for effect in effects for name in effect.design.names]
    owners = [effect.effect for effect in effects for _ in effect.design.names]
    names = [f"{n} in {e}" if names.count(n) > 1 else n for n, e in zip(names, owners, strict=True)]
    has_slopes = any(effect.effect.slopes for effect in effects)
    name = effects[0].effect.grouping.name
    frame = pd.DataFrame(values, effects[0].levels.labels(), names if has_slopes else ["effect"])
    table = next(
        (tables[at] for at in positions if recipe.effects[at].effect.kind == "fixed"), None
    )
    frame = annotate(frame, table or tables[positions[0]], name, detail)
    return frame if detail or has_slopes else frame["effect"].rename(name)


def known_values(table: LevelTable) -> Floats:
    if table.is_known is None:
        return table.values
    return np.where(table.is_known[:, None], table.values, np.nan)


def annotate(frame: pd.DataFrame, table: LevelTable, name: str, detail: bool) -> pd.DataFrame:
    """State the normalisation, and warn of what limits it."""
    components = np.zeros(len(frame), int) if table.components is None else table.components
    notes = []
    if components.max() > 0 and not detail:
        notes.append(
            Note(
                f"The effects fall into {components.max() + 1:,} connected components, and "
                "compare only "
                f"within one. effects({name!r}, detail=True) gives each level's component."
            )
        )
    if not table.converged:
        notes.append(
            Note(
                "The normalisation did not converge. The effects fit the data, but may not "
                "follow its rule."
            )
        )
    warn(notes)
    if detail:
        details = pd.DataFrame({"rows": table.counts, "component": components}, frame.index)
        if frame.columns.nlevels > 1:
            details.columns = pd.MultiIndex.from_product([details.columns, [""]])
        frame = pd.concat([frame, details], axis=1)
    frame.attrs.update(normalisation=table.normalisation, components=int(components.max()) + 1)
    return frame


def find(recipe: Recipe, text: str | None) -> list[int]:
    """The positions of the effects on a grouping."""
    groupings = [effect.effect.grouping for effect in recipe.effects]
    by_name = {grouping.name: grouping for grouping in groupings}
    names = list(by_name)
    if text is None and len(set(groupings)) == 1:
        return list(range(len(groupings)))
    if isinstance(text, str) and (wanted := by_name.get(text) or parse_grouping(text)) in groupings:
        return [at for at, grouping in enumerate(groupings) if grouping == wanted]
    choices = (
        f"Name one of {', '.join(map(repr, names))}."
        if names
        else "Add fe() or re() to the formula."
    )
    raise OptionError(f"The model has no effect {text!r}. {choices}")
