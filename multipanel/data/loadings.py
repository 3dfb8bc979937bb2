"""The fixed effects that ``cce()`` and ``ife()`` include."""

from __future__ import annotations

from dataclasses import replace

from multipanel.formula import Effect, ModelSpec


def with_loading_effects(spec: ModelSpec) -> ModelSpec:
    """Each level with loadings also has an intercept. Only ``ife()`` gives it up, to ``0 +``."""
    present = {effect.grouping for effect in spec.fixed if effect.intercept}
    implied = [
        Effect("fixed", term.loadings)
        for term in spec.common_factors
        if term.loadings not in present and (term.kind == "cce" or spec.intercept)
    ]
    return replace(spec, effects=(*spec.effects, *dict.fromkeys(implied))) if implied else spec
