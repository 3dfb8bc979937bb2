"""The fitted curve of an s() term: its values, gradient and bands, and predictions from it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.evaluator import Evaluator
from multipanel.data.replay import replayed_values
from multipanel.data.source import Source
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, Note, UnsupportedError, check_choice, count_of, warn
from multipanel.estimators.options import Options
from multipanel.estimators.smooth.records import LANDMARKS, SmoothEstimate, SmoothRows
from multipanel.inference import contrast
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.inference.pivots import check_alpha
from multipanel.kernels.runtime import running
from multipanel.results.bands import Bands, read_curve
from multipanel.results.covariances import Covariances
from multipanel.results.fit import Fit
from multipanel.results.influences import SUMS_OF_SCORES
from multipanel.results.request import Request
from multipanel.results.tables import Summary, Table, format_number

GRID_POINTS = 50
NO_HAUSMAN = TestResult(
    contrast.NAME,
    contrast.NULL,
    reason="it compares slopes, and a fit with s() has a curve; write a spline such as bs(x, 5) "
    "in place of s(x) to test its effects",
)


@dataclass(frozen=True, eq=False, repr=False)
class SmoothDetails:
    """The curve of an ``s()`` term, and how it was fitted."""

    _fit: Fit
    _request: Request
    _landmarks: list[Bands] = field(default_factory=list)

    @cached_property
    def _estimate(self) -> SmoothEstimate:
        assert isinstance(self._fit.estimate, SmoothEstimate)
        return self._fit.estimate

    @property
    def variables(self) -> tuple[str, ...]:
        return self._estimate.curve.names

    @property
    def bandwidth(self) -> float | pd.Series:
        """A number for one variable, and a Series for several. ``bandwidth=`` takes either."""
        values = self._estimate.curve.cells.window.bandwidth
        if len(values) == 1:
            return float(values[0])
        return pd.Series(values, list(self.variables), name="bandwidth", copy=True)

    @property
    def kernel(self) -> str:
        return self._estimate.curve.cells.window.kernel_name

    @property
    def degree(self) -> int:
        return self._estimate.curve.cells.window.degree

    @property
    def effective_df(self) -> float:
        """The trace of the local fit's smoother matrix."""
        return self._estimate.effective_df

    @property
    def cross_validation(self) -> pd.DataFrame | None:
        """The bandwidths that were tried, with their scores; None unless ``bandwidth="cv"``."""
        if (choice := self._estimate.choice) is None:
            return None
        return pd.DataFrame(choice.trials, columns=[*self.variables, "score"], copy=True)

    def curve(
        self,
        new: Any = None,
        *,
        alpha: float = 0.05,
        uniform: bool = False,
        bands: bool = True,
        rng: Any = None,
    ) -> pd.DataFrame:
        """The curve and its gradient at each row of ``new``, under the result's covariance.

        ``new`` is a frame with the columns that ``s()`` reads, or an array of points.
        By default each variable runs over 50 points between its 1% and 99% quantiles, with any
        others at their medians. Each estimate is l'y for some weights l, so its variance is l'Ωl.
        A ``uniform`` band holds at all these points at once. ``bands=False`` leaves out the errors,
        which cost far more than the estimates.

        >>> import multipanel as mp
        >>> result = mp.fit("y ~ s(x1) + x2 + re(i:j)", mp.datasets.simulate(), bandwidth=2.0)
        >>> result.details.curve({"x1": [0.0]}).gradient.round(1).tolist()
        [1.0]
        """
        check_alpha(alpha)
        check_choice("uniform", uniform, (True, False))
        check_choice("bands", bands, (True, False))
        generator = Options(rng=rng).generator()
        x, labels = self._points(new)
        if bands:
            self._fit.rows("The curve's band, unlike curve(bands=False),")
        with running(self._fit.threads):
            found = read_curve(self._fit, self._request if bands else None, x, uniform)
        columns: list[tuple[str, Floats]] = list(zip(self.variables, x.T, strict=True))
        gradients = [f"gradient[{name}]" for name in self.variables]
        for at, name in enumerate(["estimate", *(gradients if x.shape[1] > 1 else ["gradient"])]):
            prefix, values = f"{name}_" if at else "", found.values[at]
            columns.append((name, values))
            if bands:
                margin = found.critical_values(at, alpha, generator) * found.errors[at]
                columns.append((f"{prefix}std_error", found.errors[at]))
                columns.append((f"{prefix}conf_low", values - margin))
                columns.append((f"{prefix}conf_high", values + margin))
        warn([*found.notes, *_no_value(found.values[0], x, "curve", "point")])
        names, values = zip(*columns, strict=True)
        return pd.DataFrame(np.column_stack(values), labels, list(names))

    def _points(self, new: Any) -> tuple[Floats, pd.Index | None]:
        count = len(self.variables)
        if new is None:
            low, *_, high = self._estimate.curve.landmarks
            return self._profiles(np.linspace(low, high, GRID_POINTS)), None
        if not isinstance(new, list | tuple | np.ndarray | pd.Series | int | float | np.number):
            return _replayed(self._fit, new)
        try:
            x = np.array(new, float, ndmin=1)
        except (TypeError, ValueError):
            x = np.zeros((0, 0))
        if x.shape[1:] != (count,) and (x.ndim, count) != (1, 1):
            raise DataError(
                "curve() takes a frame, or numbers with a row for each point and a column for each "
                f"of {', '.join(self.variables)}."
            )
        return x.reshape(-1, count), new.index if isinstance(new, pd.Series) else None

    def _profiles(self, values: Floats) -> Floats:
        """Each variable in turn takes its column of values, and the others their medians."""
        medians = self._estimate.curve.landmarks[LANDMARKS.index(0.5)]
        return np.vstack(
            [np.where(own, values, medians) for own in np.eye(len(medians), dtype=bool)]
        )

    def _at_landmarks(self) -> tuple[Floats, Bands]:
        x = self._profiles(self._estimate.curve.landmarks[1:-1])
        if not self._landmarks:
            with running(self._fit.threads):
                self._landmarks.append(read_curve(self._fit, self._request, x, False))
        return x, self._landmarks[0]

    def _table(self, alpha: float) -> tuple[Table, tuple[Note, ...]]:
        """For a summary: the curve, and the slope along the variable that each row moves."""
        x, found = self._at_landmarks()
        values, errors, shares = found.values, found.errors, LANDMARKS[1:-1]
        margins, rows = found.critical_values(0, alpha, None) * errors[0], []
        for at in range(len(x)):
            axis, share = at // len(shares), shares[at % len(shares)]
            numbers = [x[at, axis], values[0, at], errors[0, at]]
            numbers += [values[0, at] - margins[at], values[0, at] + margins[at]]
            numbers += [values[axis + 1, at], errors[axis + 1, at]]
            rows.append((f"{self.variables[axis]} {share:.0%}", *map(format_number, numbers)))
        title = "Curve" + ", others at median" * (len(self.variables) > 1)
        bounds = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        header = (title, "at", "estimate", "std err", *bounds, "slope", "std err")
        return Table(header, tuple(rows)), found.notes

    def _without_data(self) -> Self:
        self._at_landmarks()
        request = replace(self._request, groups=(), time=None, resolved={})
        return replace(self, _fit=self._fit.without_data(), _request=request)

    def __repr__(self) -> str:
        return f"<SmoothDetails: {'; '.join(text for _, text in self._estimate.facts)}>"


def infer(fit: Fit, request: Request) -> tuple[Fit, Covariance, int]:
    """The fit with the details that go with this covariance, that of the slopes, and the df."""
    if request.kind not in (kinds := ("nonrobust", *SUMS_OF_SCORES)):
        raise UnsupportedError(
            f"cov_type={request.kind!r} is not available beside s(), whose fit is no single "
            f"regression. Use one of {', '.join(map(repr, kinds))}."
        )
    fit = replace(fit, estimate=replace(fit.estimate, details=None))
    covariances = Covariances.of(fit, request, "A covariance")
    estimate = replace(fit.estimate, details=SmoothDetails(fit, request))
    return replace(fit, estimate=estimate), covariances.of_estimates(), covariances.df_resid


def with_curve(summary: Summary, details: object, alpha: float) -> Summary:
    """The summary with a table of the curve, if the fit has one."""
    if not isinstance(details, SmoothDetails):
        return summary
    table, notes = details._table(alpha)
    remarks = (*summary.remarks, *(f"Note: {note.text}" for note in notes))
    return replace(summary, tables=(table, *summary.tables), remarks=remarks)


def predict(fit: Fit, data: Any, with_effects: bool) -> pd.Series:
    """The curve added to the linear terms, and to the effects if they are wanted."""
    linear, estimate = fit.predict(data, with_effects), fit.estimate
    assert isinstance(estimate, SmoothEstimate)
    if data is None:
        assert isinstance(estimate.rows, SmoothRows)
        return linear + fit.model._sample.layout.in_callers_order(estimate.rows.curve).to_numpy()
    x, _ = _replayed(fit, data)
    with running(fit.threads):
        values = estimate.curve.values(x)
    warn(_no_value(values, x, "prediction", "row"))
    return linear + values


def refuse(fit: Fit, user: str, remedy: str) -> None:
    if terms := fit.recipe.spec.smooths:
        raise UnsupportedError(f"{user} is not available beside {terms[0]}. {remedy}")


def _replayed(fit: Fit, data: Any) -> tuple[Floats, pd.Index]:
    recipe = fit.recipe
    assert recipe.smooth is not None
    workspace, design = Workspace(Source(data), recipe.index), recipe.smooth.design
    evaluator = Evaluator(workspace, recipe.context, dict(recipe.state), is_replay=True)
    without_offsets = replace(recipe, spec=replace(recipe.spec, offsets=()))
    values = replayed_values(without_offsets, [design], evaluator)
    columns = list(design.build(values, workspace.source.n_rows))
    return np.column_stack(columns), workspace.source.row_labels


def _no_value(values: Floats, x: Floats, what: str, noun: str) -> list[Note]:
    count = int(np.count_nonzero(np.isnan(values) & ~np.isnan(x).any(axis=1)))
    text = (
        f"The {what} is NaN at {count_of(count, noun)} outside the range of the data, or with too "
        "few distinct points in the window."
    )
    return [Note(text)] * bool(count)
