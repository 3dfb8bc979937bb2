"""Times multipanel beside its peers: ``python -m benchmarks.speed [WORKLOAD ...]``.

Each package runs in a process of its own. It is warmed up on a part of the data, and then fits all
of them several times. The time is the best run's, and the memory is the peak above what the warm
process held with the data loaded.
"""

import argparse
import contextlib
import ctypes
import gc
import multiprocessing
import platform
import re
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import packages
from benchmarks.workloads import WORKLOADS

WARM_UP_ROWS = 120_000
SCALING = [("flows-1m", "flows-10m"), ("careers-1m", "careers-10m")]


@dataclass(frozen=True)
class Measurement:
    seconds: float
    gigabytes: float
    estimates: pd.Series


def _memory(field: str) -> float:
    """In GB, from Linux's own accounting; NaN elsewhere."""
    try:
        return (
            int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
            * 1024
            / 1e9
        )
    except OSError:
        return np.nan


def _reset_peak() -> None:
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")


def _measure_here(name: str, package: str, file: Path, runs: int, budget: float) -> Measurement:
    warnings.simplefilter("ignore")
    workload, fit, data = WORKLOADS[name], packages.IN_PYTHON[package], pd.read_pickle(file)
    fit(workload, data[data.iloc[:, 0].rank(method="max") <= WARM_UP_ROWS])
    _reset_peak()
    before, times = _memory("VmRSS"), []
    while len(times) < runs and sum(times) < budget:
        started = time.perf_counter()
        for _ in range(workload.repeats):
            params, _ = fit(workload, data)
        times.append(time.perf_counter() - started)
        gc.collect()
    return Measurement(min(times), _memory("VmHWM") - before, params)


def measure(name: str, package: str, file: Path, options: argparse.Namespace) -> Measurement | str:
    """A measurement, or the reason why there is none."""
    try:
        if package not in packages.IN_PYTHON:
            seconds, found = packages.in_r(package, WORKLOADS[name], pd.read_pickle(file), options)
            return Measurement(seconds, np.nan, found)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            job = pool.apply_async(
                _measure_here, (name, package, file, options.runs, options.budget)
            )
            return job.get(options.timeout)
    except (multiprocessing.TimeoutError, subprocess.TimeoutExpired):
        return f"no result in {options.timeout:g} s"
    except (ImportError, FileNotFoundError, subprocess.CalledProcessError):
        return "not installed"
    except Exception as error:
        return f"failed: {error}"


def report(name: str, options: argparse.Namespace, folder: Path) -> tuple[int, float, bool]:
    """Print one workload's rows. Returns its size, our time, and whether all estimates agree."""
    workload, file = WORKLOADS[name], folder / "data.pickle"
    data = workload.data()
    data.to_pickle(file)
    n_rows, slopes = len(data), packages.regressors(data)
    del data
    ours = measure(name, "multipanel", file, options)
    if isinstance(ours, str):
        sys.exit(f"{name}: multipanel: {ours}")
    print(
        f"\n{name}: {n_rows:,} rows\n  {'multipanel':16}{ours.seconds:9.3f} s "
        f"{ours.gigabytes:6.2f} GB",
        flush=True,
    )
    agree = True
    for peer in workload.peers:
        if options.peers is not None and peer not in options.peers:
            continue
        theirs = measure(name, peer, file, options)
        if isinstance(theirs, str):
            print(f"  {peer:16}{theirs}", flush=True)
            continue
        variances = [*workload.random, "residual"] * (peer == "lme4")
        names = slopes + variances
        gap = np.abs(theirs.estimates[names] - ours.estimates[names]).max(skipna=False)
        agree &= bool(gap <= workload.tolerance)
        print(
            f"  {peer:16}{theirs.seconds:9.3f} s {theirs.gigabytes:6.2f} GB "
            f"{theirs.seconds / ours.seconds:8.2f} times our time; "
            f"{'slopes and variances' if variances else 'slopes'} "
            f"{'agree to' if gap <= workload.tolerance else 'DISAGREE by'} {gap:.0e}",
            flush=True,
        )
    return n_rows, ours.seconds, agree


def report_reuse(runs: int) -> None:
    import multipanel as mp

    def best(job) -> float:
        return min(timeit.repeat(job, number=1, repeat=runs + 1))

    warnings.simplefilter("ignore")
    data, effects = WORKLOADS["flows-1m"].data(), " + fe(i:j) + fe(i:t) + fe(j:t)"
    formulas = [f"y ~ {terms}{effects}" for terms in ("x1 + x2 + x3", "x1 + x2", "x1", "x2 + x3")]
    within, mixed = mp.fit(formulas[0], data), formulas[0].replace("fe(j:t)", "re(j:t)")
    fitted = mp.fit(mixed, data)
    pairs = {
        "four formulas in a list, of four fits": (
            lambda: mp.fit(formulas, data),
            lambda: [mp.fit(f, data) for f in formulas],
        ),
        "with_cov, of a new fit": (
            lambda: within.with_cov(cluster="i:j"),
            lambda: mp.fit(formulas[0], data, cluster="i:j"),
        ),
        "hausman(), of the mixed fit": (
            lambda: fitted.with_cov().hausman(),
            lambda: mp.fit(mixed, data),
        ),
    }
    print("\nreuse on flows-1m: share of the time")
    for label, (shared, apart) in pairs.items():
        print(f"  {label:40}{best(shared) / best(apart):6.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="WORKLOAD", help=", ".join([*WORKLOADS, "reuse"])
    )
    parser.add_argument("--peers", nargs="*", help="only these peers")
    parser.add_argument("--runs", type=int, default=7, help="the most runs of one package")
    parser.add_argument(
        "--budget", type=float, default=30, help="seconds after which no run starts"
    )
    parser.add_argument(
        "--timeout", type=float, default=240, help="seconds until a package is given up"
    )
    options = parser.parse_args()
    names = options.names or [*WORKLOADS, "reuse"]
    if unknown := set(names) - {*WORKLOADS, "reuse"}:
        parser.error(f"unknown workloads: {', '.join(sorted(unknown))}")
    print(
        f"{platform.machine()}, {multiprocessing.cpu_count()} cores, Python "
        f"{platform.python_version()}"
    )
    for package in ("multipanel", "numba", "fereg", "pyfixest", "linearmodels", "statsmodels"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            print(package, metadata.version(package), end="; ")
    with tempfile.TemporaryDirectory() as folder:
        found = {name: report(name, options, Path(folder)) for name in names if name != "reuse"}
    for small, large in SCALING:
        if small in found and large in found:
            rows, seconds = (found[large][k] / found[small][k] for k in (0, 1))
            print(
                f"\n{small} to {large}: {rows:.1f} times the rows take {seconds:.1f} times the time"
            )
    if "reuse" in names:
        report_reuse(options.runs)
    if not all(agree for _, _, agree in found.values()):
        sys.exit("Some estimates disagree.")


if __name__ == "__main__":
    main()
