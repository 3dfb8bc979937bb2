"""Maximum likelihood, with the scores centred for the fixed effects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import Note, count_of
from multipanel.estimators.spatial.information import expected_information
from multipanel.estimators.spatial.model import SpatialModel
from multipanel.estimators.spatial.records import Found, SpatialOptions, simulation_note
from multipanel.estimators.spatial.scores import Equations
from multipanel.estimators.spatial.search import Root, find_root, invert, observed_covariance


def maximise(equations: Equations, options: SpatialOptions) -> Root:
    """A lag and an error can trade places, so the search starts from each, and the best is kept."""
    model = equations.model
    start = np.append(np.zeros(equations.n_spatial), np.log1p(equations.sizes / 2))
    if not len(start):
        return Root(start, start > 0, 0, True)
    root = find_root(equations, start, options.tol, options.maxiter)
    if len(model.lags) == len(model.errors) == 1:
        radii = np.append(equations.lags.radii, equations.errors.radii)
        swapped = np.append((root.point[:2] * radii)[::-1].clip(-0.9, 0.9) / radii, root.point[2:])
        other = find_root(equations, swapped, options.tol, options.maxiter)
        if other.converged and (
            not root.converged or _gain(equations, root.point, other.point) > 1e-6
        ):
            return other
    return root


def _gain(equations: Equations, start: Floats, end: Floats) -> float:
    """The scores' integral along a line: the rise of the log-likelihood, where there is one."""
    if np.abs(end - start).max() < 1e-5:
        return 0.0
    nodes, weights = np.polynomial.legendre.leggauss(7)
    slopes = [equations.at(start + (1 + t) / 2 * (end - start)).scores[0] for t in nodes]
    return float(weights @ np.array(slopes) @ (end - start) / 2)


def fit_likelihood(model: SpatialModel, options: SpatialOptions) -> Found:
    equations = Equations(model, options.adjust)
    root = maximise(equations, options)
    profile = equations.at(root.point)
    covariance, noise = observed_covariance(equations, root, profile)
    size = len(model.names)
    # A variance is σ²θ, with θ = (exp(φ) - 1)/m.
    ratios = profile.stage.ratios
    gradients = np.diag(np.append(ratios + 1 / equations.sizes, 0.0))
    gradients[:, -1] = np.append(ratios, 1.0)
    errors = profile.variance * np.sqrt(np.sum(gradients @ covariance[size:, size:] * gradients, 1))
    return Found(
        params=np.append(profile.slopes, root.point[: equations.n_spatial]),
        covariance=covariance[:size, :size],
        stage=profile.stage,
        variance=profile.variance,
        converged=root.converged,
        notes=(*search_notes(root), *simulation_note(noise)),
        iterations=root.iterations,
        simulation_error=noise,
        log_likelihood=profile.log_likelihood(),
        variance_errors=np.where(np.append(ratios, 1.0) > 0, errors, np.nan),
    )


def search_notes(root: Root) -> Iterator[Note]:
    if root.is_at_edge:
        yield Note(
            "The spatial coefficients ran into the edge of the region where the model is stable, "
            "so these numbers are not reliable. Add the effects that the outcome needs, such as "
            "those of time, or remove a spatial term."
        )
    elif not root.converged:
        yield Note(
            f"The spatial coefficients did not converge in {count_of(root.iterations, 'step')}, so "
            "these numbers are not reliable. Raise maxiter=, or remove a spatial term."
        )


def expected_covariance(equations: Equations, point: Floats) -> tuple[Floats, bool]:
    """Of the coefficients, and whether the traces were exact. A zero variance counts as known."""
    information, is_exact = expected_information(equations.at(point))
    size = len(equations.model.names)
    free = np.concatenate([np.ones(size, bool), point[equations.n_spatial :] > 0, [True]])
    return invert(information[np.ix_(free, free)], False)[:size, :size], is_exact
