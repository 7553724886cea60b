"""Points into batches, batches onto an executor."""

import time
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

from mdpkit.errors import MDPError, ModelError
from mdpkit.kernels import threads
from mdpkit.sweeps.checkpoint import Row

Function = Callable[..., Mapping[str, Any]]
BATCH_SECONDS = 0.25  # long enough to hide the cost of a task, short enough to lose little
LARGEST_BATCH = 10_000


def run_batch(function: Function, points: list[Row], thread_limit: int) -> tuple[list[Row], float]:
    """The rows of the first few points, and the time taken. It stops early if they prove slow."""
    rows, start = [], time.monotonic()
    with threads.limited(thread_limit):
        for point in points:
            rows.append(_row(function, point))
            if time.monotonic() - start > 2 * BATCH_SECONDS:
                break
    return rows, time.monotonic() - start


def _row(function: Function, point: Row) -> Row:
    try:
        result = function(**point)
        if not isinstance(result, Mapping):
            raise TypeError(f"the function must return a dict, not {type(result).__name__}")
        for key in result.keys() & {*point, "error"}:
            if key == "error" or not (result[key] is point[key] or result[key] == point[key]):
                raise ValueError(f"the result's key {key!r} would overwrite that column")
        return dict(result)
    except Exception as error:
        return _failure(error)


def _failure(error: BaseException) -> Row:
    return {"error": f"{type(error).__name__}: {error}"}


def run_here(function: Function, points: list[Row], todo: list[int]) -> Generator[dict[int, Row], None, None]:
    done = 0
    while done < len(todo):
        batch = todo[done : done + LARGEST_BATCH]
        rows, _ = run_batch(function, [points[i] for i in batch], threads.count())
        yield dict(zip(batch, rows, strict=False))
        done += len(rows)


def run_on(
    executor: Any, function: Function, points: list[Row], todo: list[int]
) -> Generator[dict[int, Row], None, None]:
    """Keep two batches in flight per worker, sized from how long the last one took."""
    pool, count_workers, thread_limit = _adapted(executor)
    waiting, suspects, size, worked = deque(todo), deque[int](), 1, False
    flying: dict[Future[tuple[list[Row], float]], list[int]] = {}
    try:
        while waiting or suspects or flying:
            workers = count_workers()
            while (waiting or suspects) and len(flying) < 2 * workers:
                count = min(size, 1 + len(waiting) // (2 * workers), len(waiting))
                batch = [suspects.popleft()] if suspects else [waiting.popleft() for _ in range(count)]
                flying[pool.submit(run_batch, function, [points[i] for i in batch], thread_limit)] = batch
            for future in wait(flying, return_when=FIRST_COMPLETED).done:
                batch = flying.pop(future)
                if (error := future.exception()) is None:
                    (rows, seconds), worked = future.result(), True
                    size = int(min(max(BATCH_SECONDS * len(rows) / (seconds + 1e-6), 1), 8 * size, LARGEST_BATCH))
                    waiting.extendleft(reversed(batch[len(rows) :]))
                    yield dict(zip(batch, rows, strict=False))
                elif isinstance(error, BrokenExecutor) or not (worked or type(error).__name__ == "KilledWorker"):
                    raise MDPError(f"the executor could not run the function: {error!r}") from error
                elif len(batch) > 1:
                    suspects.extend(batch)  # run alone, to find the point that kills its worker
                else:
                    yield {batch[0]: _failure(error)}
    finally:
        for future in flying:
            future.cancel()


def _adapted(executor: Any) -> tuple[Executor, Callable[[], int], int]:
    """An executor, a way to count its workers, and the threads that each may use."""
    if hasattr(executor, "get_executor"):  # a Dask client, whose tasks get one core each
        return executor.get_executor(pure=False), lambda: max(sum(executor.nthreads().values()), 1), 1
    if not isinstance(executor, Executor):
        raise ModelError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}")
    workers = getattr(executor, "_max_workers", None) or threads.count()
    return executor, lambda: workers, max(threads.count() // workers, 1)
