"""Where calls run: on this machine or on a Dask cluster, each in a child process."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from ..compiled import thread_count
from ..errors import PormabError, check_integer
from .worker import Call, run_in_child, stop_children


class Pool(NamedTuple):
    executor: Executor
    slots: Callable[[], int]  # how many calls to keep going
    threads: int  # for each call
    local: bool

    def submit(self, call: Call, report: Callable[[float], object] | None = None) -> Future[Any]:
        call = call._replace(threads=self.threads)
        return self.executor.submit(run_in_child, call, report if self.local else None)


@contextlib.contextmanager
def open_pool(workers: int, scheduler: str | None) -> Iterator[Pool]:
    if scheduler is not None:
        with _connect(scheduler) as client:
            executor = client.get_executor(pure=False)
            yield Pool(executor, lambda: max(sum(client.nthreads().values()), 1), 1, local=False)
        return
    executor = ThreadPoolExecutor(check_integer("workers", workers, 1, 1024))
    try:
        yield Pool(executor, lambda: workers, max(thread_count() // workers, 1), local=True)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        stop_children()


def _connect(address: str) -> Any:
    try:
        import distributed
    except ModuleNotFoundError:
        raise PormabError(
            "--scheduler needs the cluster extra: in the project's folder, run "
            'pip install ".[cluster]"'
        ) from None
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise PormabError(
            f"no Dask scheduler answers at {address!r} ({error}); give its address, "
            "as in tcp://127.0.0.1:8786"
        ) from None
