"""The expected information of y ~ N(μ, S): μₐ'S⁻¹μ_b + tr(S⁻¹SₐS⁻¹S_b)/2."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from multipanel.arrays import Floats
from multipanel.estimators.spatial.probes import row_probes
from multipanel.estimators.spatial.scores import Profile


def expected_information(profile: Profile) -> tuple[Floats, bool]:
    """Of the slopes, the point and the log of the error's variance; and whether it is exact."""
    stage, own = profile.stage, profile.stage.equations
    model, count = own.model, own.model.n_regressors
    size = own.n_spatial + len(own.random) + 1
    information, is_exact = np.zeros((count + size,) * 2), True
    # Without effects in the traces, nothing links two slices, so they share their probes.
    colours = None if own.is_centred or own.random else model.geometry.positions
    for probes in row_probes(model.geometry.ranks, colours):
        signs, is_exact = probes.columns, probes.is_exact
        left = [stage.traced.fit(image).residuals for image in _changes(profile, signs)]
        for b, right in enumerate(_changes(profile, stage.traced.fit(signs).residuals), count):
            information[count:, b] += [np.vdot(image, right) / 2 for image in left]
    regressors = model.values[:, :count]
    mean = regressors @ profile.slopes[:, None] + stage.fixed_part(stage.combined(profile.factors))
    mean = own.lags.solve(
        profile.rho, mean if model.offset is None else mean + model.offset[:, None]
    )
    moves = np.hstack([regressors, *(operator.apply(mean) for operator in own.lags.operators)])
    if width := moves.shape[1]:
        triangle = stage.gls.triangle(stage.gls.fit(stage.error.apply(moves)))
        information[:width, :width] += triangle.T @ triangle / profile.variance
    return (information + information.T) / 2, is_exact


def _changes(profile: Profile, columns: Floats) -> Iterator[Floats]:
    """The derivative of the filtered errors' covariance by each parameter, times the columns."""
    stage, own, error = profile.stage, profile.stage.equations, profile.stage.error
    spread = stage.covariance(columns)
    if own.lags.operators:
        ahead, back = own.lags.solve(profile.rho, error.undo(spread)), error.apply(columns, True)
    for operator in own.lags.operators:
        turned = error.undo(own.lags.solve(profile.rho, operator.apply(back, True), True), True)
        yield error.apply(operator.apply(ahead)) + stage.covariance(turned)
    for k in range(len(own.errors.operators)):
        forward = error.slope(k, error.undo(stage.covariance(columns, inside_only=True)))
        turned = error.undo(error.slope(k, columns, True), True)
        yield forward + stage.covariance(turned, inside_only=True)
    for k, ratio in enumerate(stage.ratios):
        yield (ratio + 1 / own.sizes[k]) * stage.level_products(k, columns)
    yield spread
