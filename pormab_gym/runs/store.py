"""Where a leaderboard keeps its finished runs."""

import contextlib
import hashlib
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import PormabError
from ..files.text import check_writable
from .results_file import Place, Run, read_runs, write_runs


class Store:
    """Keeps nothing."""

    def find(self, place: Place) -> Run | None:
        return None

    def keep(self, run: Run) -> None:
        """Replace the run at the same place."""


def open_store(path: Path) -> Store:
    """Fails now, not after the first run, if `path` cannot be written."""
    return _OneFile(path) if path.suffix.lower() == ".json" else _Folder(path)


class _Folder(Store):
    """A file for each run."""

    def __init__(self, path: Path) -> None:
        self._path = path
        check_writable(path / "run.json")

    def _file(self, place: Place) -> Path:
        """Names only flavour the file's name: they cannot choose a path."""
        words = re.sub(r"[^A-Za-z0-9]+", "-", " ".join(str(p) for p in place if p is not None))
        digest = hashlib.sha256(ascii(place).encode()).hexdigest()[:10]
        return self._path / f"{words.strip('-')[:80]}-{digest}.json".lstrip("-")

    def find(self, place: Place) -> Run | None:
        if not self._file(place).exists():
            return None
        try:
            return next(iter(read_runs(self._file(place))), None)
        except PormabError as error:
            raise PormabError(f"{error}. Delete the file to compute that run again") from None

    def keep(self, run: Run) -> None:
        write_runs(self._file(run.place), [run])


class _OneFile(Store):
    """Other commands may be adding to it too, so it is read again before each change."""

    def __init__(self, path: Path) -> None:
        self._path = path
        check_writable(path)
        self._add([])

    def find(self, place: Place) -> Run | None:
        return self._runs.get(place)

    def keep(self, run: Run) -> None:
        self._add([run])

    def _add(self, runs: Iterable[Run]) -> None:
        with _locked(Path(os.path.realpath(self._path)).parent):
            stored = read_runs(self._path) if self._path.exists() else []
            self._runs = {run.place: run for run in [*stored, *runs]}
            write_runs(self._path, self._runs.values())


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Where the system allows. The file itself is replaced, so a lock on it would not last."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
