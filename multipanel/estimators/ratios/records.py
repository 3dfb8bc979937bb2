"""What the ratio estimators share: their record, and the solution of their equations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.errors import IdentificationError
from multipanel.estimators.ratios.tables import Ratio, Usable

# A direction of the regressors has no variation in the ratios below this share of the largest.
LEAST_SHARE = 1e-10


@dataclass(frozen=True, eq=False, slots=True)
class RatioDetails:
    """Each tetrad, triad or domestic ratio counts once. GMM starts from the ``ppml`` estimates."""

    n_ratios: int
    n_tables: int
    ppml: pd.Series | None = None
    iterations: int = 0


def ratio_fact(ratio: Ratio, usable: Usable) -> tuple[str, str]:
    count = len(usable.tables.tables)
    return f"{ratio.noun.capitalize()}s", f"{usable.n_ratios:,}" + f" in {count:,} tables" * (
        count > 1
    )


def check_variation(products: Floats, whiten: Floats, names: list[str], ratio: Ratio) -> None:
    """``products`` are those of the ratios of the orthonormal regressors that ``whiten`` makes.

    Cells that only longer cycles link can identify a slope beside the effects, but not in ratios.
    """
    values, vectors = np.linalg.eigh(products)
    if len(values) and values[0] <= LEAST_SHARE * max(values[-1], 1.0):
        shares = np.abs(whiten @ vectors[:, 0]) / np.linalg.norm(whiten, axis=1)
        raise IdentificationError(
            f"{names[shares.argmax()]} cancels in every {ratio.noun}, alone or with other "
            "regressors, so it has no estimate. Remove it, or leave out method=."
        )
