"""The weighted bootstrap of a quantile regression, in which every effect stays identified."""

from __future__ import annotations

import hashlib
from dataclasses import replace

import numpy as np

from multipanel.arrays import Codes, Floats
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.quantile.records import Joint
from multipanel.estimators.quantile.setup import Part, Setup
from multipanel.inference.covariance import Covariance
from multipanel.inference.scores import Groups
from multipanel.kernels.runtime import tick
from multipanel.results import refits
from multipanel.results.clustered import FEW_FOR_PAIRS
from multipanel.results.covariances import Covariances

DEFAULT_REPS = 199


def bootstrap(setting: Covariances, joint: Joint, span: slice) -> Covariance:
    """All quantiles of a fit share their draws."""
    ways = setting.clusters
    reps, seed = setting.request.keywords.get("reps") or DEFAULT_REPS, refits.seed(setting)
    key = (reps, seed, *(hashlib.sha256(way.codes.tobytes()).digest() for way in ways))
    if key not in joint.draws:
        joint.draws[key] = _draw(joint, ways, reps, np.random.default_rng(seed))
    draws, failed = joint.draws[key]
    shifts = np.linalg.solve(setting.estimate.root, (draws - draws.mean(axis=0))[:, span].T)
    fewest = min((way.count for way in ways), default=None)
    notes = [
        Note(
            f"{effect} lies inside none of the clusters, so the bootstrap ignores the correlation "
            f"that it causes. Add {effect.grouping} to cluster=."
        )
        for effect in setting.outside(ways)
    ]
    if failed:
        notes.append(
            Note(f"{failed:,} of {reps:,} bootstrap draws did not converge; they are left out.")
        )
    if fewest is not None and fewest < FEW_FOR_PAIRS:
        notes.append(Note(f"There are only {fewest} clusters, too few for a reliable bootstrap."))
    if len(ways) > 1:
        text = "A bootstrap in several ways counts the rows' own noise more than once."
        notes.append(Note(f"{text} Its errors tend to be too large.", quiet=True))
    return replace(
        setting.classical(),
        kind="bootstrap",
        description=f"weighted bootstrap over {setting.ways or 'rows'}, {len(draws):,} draws",
        inner=shifts @ shifts.T / (len(draws) - 1),
        df=setting.df_resid if fewest is None else fewest - 1,
        n_groups=fewest,
        notes=tuple(notes),
        is_refitted=True,
    )


def _draw(
    joint: Joint, ways: list[Groups], reps: int, rng: np.random.Generator
) -> tuple[Floats, int]:
    setup, solver, draws = joint.setup, joint.solver.settled(joint.fits), []
    ranks = setup.ranks()
    # A row of frequency f stands for f rows, whose weights add up to a gamma variable.
    counts = np.ones(len(ranks)) if setup.counts is None else setup.counts[np.argsort(ranks)]
    for _ in range(reps):
        tick("refitting")
        if ways:
            drawn = _by_clusters(setup, {way: rng.exponential(size=way.count) for way in ways})
        else:
            drawn = _reweighted(setup, (rng.gamma(counts) / counts)[ranks])
        fits = solver.solve(drawn)
        if all(fit.converged for fit in fits):
            draws.append(np.concatenate([fit.params for fit in fits]))
    if len(draws) < max(reps / 2, 2):
        raise IdentificationError(
            f"{reps - len(draws):,} of {reps:,} bootstrap draws did not converge. Raise maxiter=, "
            "or use the kernel errors."
        )
    return np.array(draws), reps - len(draws)


def _reweighted(setup: Setup, factors: Floats) -> Setup:
    return replace(setup, weights=factors if setup.weights is None else factors * setup.weights)


def _by_clusters(setup: Setup, weights: dict[Groups, Floats]) -> Setup:
    def carried(part: Part) -> Part:
        """A level that lies inside a cluster takes its penalty along."""
        if not part.penalty:
            return part
        levels, own = Groups("", part.term.codes, part.term.n_levels), np.ones(part.term.n_levels)
        for way in filter(levels.lie_inside, weights):
            clusters: Codes = np.empty(levels.count, np.int32)
            clusters[levels.codes] = way.codes
            own *= weights[way][clusters]
        return replace(part, level_weights=own)

    factors = np.prod([drawn[way.codes] for way, drawn in weights.items()], axis=0)
    return replace(_reweighted(setup, factors), parts=tuple(map(carried, setup.parts)))
