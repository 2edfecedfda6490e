"""Where calls run: on this machine or on a Dask cluster, each in a child process."""

import contextlib
import logging
import pickle
import secrets
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._jit.threads import thread_count
from .._util.errors import PormabError, check_integer
from .worker import Call, Failure, Report, run_in_child, stop_children


class Job(NamedTuple):
    function: Callable[..., Any]  # It is called with the arguments and a `Report`.
    arguments: tuple[Any, ...]
    time_limit: float | None = None
    reuse_process: bool = True


@dataclass(frozen=True)
class Pool:
    """The workers of one command."""

    start: Callable[[Call, Report | None], Future[Any]]
    slots: Callable[[], int]  # It says how many calls can run at once.
    threads: int  # Each call may use this many.
    command: str = field(default_factory=secrets.token_hex)

    def submit(self, job: Job, report: Report | None = None) -> Future[Any]:
        """Start the job, and return a future that `outcome` can read."""
        pickled = pickle.dumps((job.function, job.arguments))
        call = Call(pickled, self.command, self.threads, job.time_limit, job.reuse_process)
        return self.start(call, report)


def outcome(future: Future[Any]) -> Any:
    """Return what the job's function returned, or a `Failure`."""
    try:
        result = future.result()
        return result if isinstance(result, Failure) else pickle.loads(result)
    except Exception as error:  # The cluster lost the call.
        return Failure(f"{type(error).__name__}: {error}")


@contextlib.contextmanager
def open_pool(
    workers: int, scheduler: str | None, notify: Callable[[str], object]
) -> Iterator[Pool]:
    if scheduler is not None:
        with _cluster(scheduler, notify) as pool:
            yield pool
        return
    executor = ThreadPoolExecutor(check_integer("workers", workers, 1, 1024))
    try:
        threads = max(thread_count() // workers, 1)
        yield Pool(lambda *call: executor.submit(run_in_child, *call), lambda: workers, threads)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        stop_children()


@contextlib.contextmanager
def _cluster(address: str, notify: Callable[[str], object]) -> Iterator[Pool]:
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

    def cluster_threads() -> int:
        with contextlib.suppress(OSError, RuntimeError, AttributeError):
            if client.status == "running":
                return sum(client.nthreads().values())  # type: ignore[no-untyped-call]
        raise PormabError(
            f"the Dask scheduler at {address!r} is gone; with --out, the same command resumes"
        )

    logging.disable(logging.ERROR)  # Dask logs a lost connection with tracebacks.
    try:
        with client:
            if not cluster_threads():
                notify(f"Waiting for a worker to join {address}.")
            submit = client.get_executor(pure=False).submit  # type: ignore[no-untyped-call]
            yield Pool(
                lambda call, _: submit(_run_on_worker, call), lambda: max(cluster_threads(), 1), 1
            )
    finally:
        logging.disable(logging.NOTSET)


def _run_on_worker(call: Call) -> bytes | Failure:
    """Run the call until its command has gone, which Dask shows by cancelling the task."""
    import distributed

    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return run_in_child(call, wanted=lambda: task.state != "cancelled")
