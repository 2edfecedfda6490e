"""Where calls run: on this machine or on a Dask cluster, each in a child process."""

import contextlib
import logging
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
def open_pool(workers: int, scheduler: str | None, tell: Callable[[str], object]) -> Iterator[Pool]:
    if scheduler is not None:
        with _cluster(scheduler, tell) as pool:
            yield pool
        return
    executor = ThreadPoolExecutor(check_integer("workers", workers, 1, 1024))
    try:
        yield Pool(executor, lambda: workers, max(thread_count() // workers, 1), local=True)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        stop_children()


@contextlib.contextmanager
def _cluster(address: str, tell: Callable[[str], object]) -> Iterator[Pool]:
    try:
        import distributed
    except ModuleNotFoundError:
        raise PormabError(
            "--scheduler needs the cluster extra: in the project's folder, run "
            'pip install ".[cluster]"'
        ) from None
    try:
        distributed.comm.registry.get_backend(distributed.comm.addressing.parse_address(address)[0])
        client = distributed.Client(address, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise PormabError(
            f"no Dask scheduler answers at {address!r} ({error}); give its address, "
            "as in tcp://127.0.0.1:8786"
        ) from None

    def threads() -> int:
        with contextlib.suppress(OSError, RuntimeError, AttributeError):
            if client.status == "running":
                return sum(client.nthreads().values())  # type: ignore[no-untyped-call]
        raise PormabError(
            f"the Dask scheduler at {address!r} is gone; with --out, the same command resumes"
        )

    logging.disable(logging.ERROR)  # Dask logs a lost connection with tracebacks
    try:
        with client:
            if not threads():
                tell(f"Waiting for a worker to join {address}.")
            yield Pool(client.get_executor(pure=False), lambda: max(threads(), 1), 1, local=False)  # type: ignore[no-untyped-call]
    finally:
        logging.disable(logging.NOTSET)
