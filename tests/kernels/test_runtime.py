"""Large fits among threads, forks, signals and folders that cannot be written."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import multipanel as mp
from benchmarks.panels import careers, flows
from multipanel import kernels
from multipanel.effects.system import ReducedSystem
from multipanel.kernels import runtime

PAIRS = "y ~ x1 + x2 + x3 + fe(i:j) + fe(i:t) + fe(j:t)"


@pytest.fixture(scope="module")
def data():
    return flows(120, 25)


def numbers(data, formula=PAIRS, **options):
    result = mp.fit(formula, data, cluster="i", **options)
    return [*result.params, *result.bse, result.df_resid]


@pytest.mark.parametrize("model", ["flows", "mixed", "careers"])
def test_results_do_not_depend_on_the_threads(data, model, monkeypatch):
    formula = {
        "flows": PAIRS,
        "mixed": PAIRS.replace("fe(j:t)", "re(j:t)"),
        "careers": "y ~ x1 + fe(i) + fe(j) + fe(t)",
    }[model]
    data = careers(50_000) if model == "careers" else data
    alone = numbers(data, formula, threads=1)
    for threads in (2, 5):
        assert_array_equal(numbers(data, formula, threads=threads), alone)
    monkeypatch.setattr(kernels, "COMPILED_FROM_ROWS", 10**9)
    assert_allclose(numbers(data, formula), alone, 1e-7)


def test_fits_from_several_threads_at_once(data):
    model = mp.model(PAIRS, data)
    with ThreadPoolExecutor(4) as pool:
        apart = list(pool.map(numbers, [data] * 4))
        shared = list(pool.map(lambda _: model.fit(cluster="i").bse.tolist(), range(4)))
    assert apart == [numbers(data)] * 4
    assert shared == [apart[0][3:6]] * 4


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fit_after_a_fork(data):
    expected = numbers(data)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(numbers, [data]).get(300) == expected


def test_interrupt_stops_the_fit_and_its_threads(data, monkeypatch, request):
    # A shell's background jobs start with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    products, product = [], ReducedSystem.product

    def interrupting(system, panel):
        products.append(1)
        threading.Thread(target=signal.raise_signal, args=[signal.SIGINT]).start()
        return product(system, panel)

    expected = numbers(data)
    with monkeypatch.context() as patch:
        patch.setattr(ReducedSystem, "product", interrupting)
        with pytest.raises(KeyboardInterrupt):
            numbers(data, threads=2)
    assert len(products) == 1
    assert not any(thread.name.startswith("multipanel") for thread in threading.enumerate())
    assert numbers(data) == expected


def test_progress_shows_only_where_it_is_watched_or_asked_for(data, monkeypatch, capsys):
    monkeypatch.setattr(runtime, "PROGRESS_DELAY", 0)
    numbers(data)
    assert capsys.readouterr().err == ""
    numbers(data, progress=True)
    assert "absorbing effects" in capsys.readouterr().err
    monkeypatch.setattr(runtime, "_is_watched", lambda: True)
    numbers(data, progress=False)
    assert capsys.readouterr().err == ""
    numbers(data)
    assert "multipanel" in capsys.readouterr().err


def test_fit_where_no_cache_can_be_written(tmp_path):
    """Files stand where the cache folders would be, which stops even a superuser."""
    shutil.copytree(
        Path(mp.__file__).parent,
        tmp_path / "multipanel",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for blocker in (tmp_path / "multipanel" / "kernels" / "__pycache__", tmp_path / "home"):
        blocker.touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    script = (
        "import multipanel as mp; data = mp.datasets.simulate({'i': 400, 't': 300}, keep=0.9);"
        "print(mp.__file__, mp.fit('y ~ x1 + x2 + fe(i)', data).params.round(1).tolist())"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | folders, text=True
    )
    assert str(tmp_path) in output
    assert "[1.0, -0.5]" in output


def test_memory_is_checked_before_it_is_allocated():
    with pytest.raises(mp.LimitError, match="GB of memory"):
        mp.datasets.simulate({"i": 10**5, "j": 10**5, "t": 10**3})
