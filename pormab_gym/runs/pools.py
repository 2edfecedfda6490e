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
    function: Callable[..., Any]  # it gets the arguments, and a function to report progress to
    arguments: tuple[Any, ...]
    time_limit: float | None = None
    trusted: bool = True  # whether the process may be used again afterwards


@dataclass(frozen=True)
class Pool:
    """Serves one command."""

    start: Callable[[Call, Report | None], Future[Any]]
    slots: Callable[[], int]  # how many calls to keep going
    threads: int  # for each call
    command: str = field(default_factory=secrets.token_hex)

    def submit(self, job: Job, report: Report | None = None) -> Future[Any]:
        """Read the future with `outcome`."""
        pickled = pickle.dumps((job.function, job.arguments))
        call = Call(pickled, self.command, self.threads, job.time_limit, job.trusted)
        return self.start(call, report)


def outcome(future: Future[Any]) -> Any:
    """What the job's function returned, or a `Failure`."""
    try:
        found = future.result()
        return found if isinstance(found, Failure) else pickle.loads(found)
    except Exception as error:  # the cluster lost the call
        return Failure(f"{type(error).__name__}: {error}")


@contextlib.contextmanager
def open_pool(workers: int, scheduler: str | None, tell: Callable[[str], object]) -> Iterator[Pool]:
    if scheduler is not None:
        with _cluster(scheduler, tell) as pool:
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
            submit = client.get_executor(pure=False).submit  # type: ignore[no-untyped-call]
            yield Pool(lambda call, _: submit(_run_on_worker, call), lambda: max(threads(), 1), 1)
    finally:
        logging.disable(logging.NOTSET)


def _run_on_worker(call: Call) -> bytes | Failure:
    """Dask cannot stop a thread. It marks the task as cancelled once the command has gone."""
    import distributed

    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return run_in_child(call, wanted=lambda: task.state != "cancelled")
