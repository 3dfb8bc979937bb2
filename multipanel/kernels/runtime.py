"""The threads and the progress bar of one fit."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, TypeVar

from multipanel.errors import LimitError

Item = TypeVar("Item")
Result = TypeVar("Result")

BLOCK_ROWS = 50_000
MOST_BLOCKS = 64
PROGRESS_DELAY = 2.0


class Runtime:
    """Lives for one fit, so that no thread outlasts it and forking afterwards is safe."""

    def __init__(self, threads: int | None, progress: bool | None) -> None:
        self.threads = threads or _usable_cores()
        self._progress = progress
        self._started = time.monotonic()
        self._pool: ThreadPoolExecutor | None = None
        self._bar: Any = None

    def map(self, job: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if self.threads == 1:
            return [job(item) for item in items]
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="multipanel")
        # One task per thread, since a task per block costs as much as a short kernel.
        waiting, results = deque(enumerate(items)), dict[int, Result]()

        def work() -> None:
            while True:
                try:
                    at, item = waiting.popleft()
                except IndexError:
                    return
                results[at] = job(item)

        try:
            for task in [self._pool.submit(work) for _ in items[: self.threads]]:
                task.result()
        finally:
            waiting.clear()
        return [results[at] for at in range(len(items))]

    def tick(self, stage: str) -> None:
        if self._progress is False or time.monotonic() - self._started < PROGRESS_DELAY:
            return
        if self._bar is None:
            if self._progress is None and not _is_watched():
                self._progress = False
                return
            from tqdm import tqdm

            self._bar = tqdm(desc=f"multipanel: {stage}", unit=" passes", leave=False)
        self._bar.set_description_str(f"multipanel: {stage}", refresh=False)
        self._bar.update()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        if self._bar is not None:
            self._bar.close()


_current: ContextVar[Runtime | None] = ContextVar("multipanel_runtime", default=None)


@contextmanager
def running(threads: int | None = None, progress: bool | None = None) -> Iterator[Runtime]:
    """Scope one piece of work. Inside another scope, the outer one's settings hold."""
    outer = _current.get()
    if outer is not None:
        yield outer
        return
    runtime = Runtime(threads, progress)
    token = _current.set(runtime)
    try:
        yield runtime
    finally:
        _current.reset(token)
        runtime.close()


def run_blocks(job: Callable[[Item], Result], blocks: Sequence[Item]) -> list[Result]:
    """Run ``job`` on each block; the results come in the blocks' order."""
    if len(blocks) == 1:
        return [job(blocks[0])]
    with running() as runtime:
        return runtime.map(job, blocks)


def run_aside(job: Callable[..., Result], *arguments: Any) -> Result:
    """Run one long kernel in a thread of its own, so that Ctrl-C need not wait for its end.

    A kernel that returns a tuple of arrays must run here: numba turns an interrupt during that
    return into a SystemError.
    """
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(job(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.2)
        tick("preparing")
    return outcome.result()


def tick(stage: str) -> None:
    """Count one pass over the data on the progress bar."""
    runtime = _current.get()
    if runtime is not None:
        runtime.tick(stage)


def count_blocks(n_rows: int, table_size: int = 0) -> int:
    """How many blocks to cut. It depends on the data alone, never on the number of threads.

    Each block fills a table of its own, so a large table calls for fewer blocks.
    """
    if n_rows < 2 * BLOCK_ROWS:
        return 1
    wanted = min(n_rows // BLOCK_ROWS, n_rows // (16 * table_size + 1), MOST_BLOCKS)
    if wanted < 2:
        return 2 if n_rows >= 4 * table_size else 1
    return 1 << (wanted.bit_length() - 1)


def row_blocks(n_rows: int, table_size: int = 0) -> list[slice]:
    """Cut rows into blocks of equal size."""
    count = count_blocks(n_rows, table_size)
    return [slice(a, b) for a, b in pairwise(n_rows * k // count for k in range(count + 1))]


def check_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Refuse, before allocating, what the machine cannot hold."""
    if n_bytes < 2**30:
        return
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return
    if n_bytes > installed:
        raise LimitError(
            f"{purpose} needs about {n_bytes / 1e9:,.0f} GB of memory, and this machine has "
            f"{installed / 1e9:,.0f} GB. {remedy}"
        )


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
