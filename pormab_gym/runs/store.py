"""Where a leaderboard keeps its finished runs."""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import filelock

from .._util.errors import PormabError, warn
from ..files.output import has_content, is_claimed, is_foreign
from ..files.text import FileInUseError, check_writable
from .results_file import RESULTS, Place, Run, read_runs, write_runs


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
        try:
            write_runs(self._file(run.place), [run])
        except FileInUseError as error:
            warn(f"{error}. That run is ranked, but not kept")


class _OneFile(Store):
    """Other commands may be adding to it too, so it is read again before each change."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unsaved: list[Run] = []
        check_writable(path)
        self._save(afresh=is_claimed(path) and is_foreign(path, RESULTS))

    def find(self, place: Place) -> Run | None:
        return self._runs.get(place)

    def keep(self, run: Run) -> None:
        self._unsaved.append(run)
        try:
            self._save()
        except FileInUseError as error:
            warn(f"{error}. Until then, finished runs are ranked, but not kept")

    def _save(self, afresh: bool = False) -> None:
        with _locked(Path(os.path.realpath(self._path))):
            stored = read_runs(self._path) if has_content(self._path) and not afresh else []
            self._runs = {run.place: run for run in [*stored, *self._unsaved]}
            write_runs(self._path, self._runs.values())
        self._unsaved.clear()


@contextlib.contextmanager
def _locked(file: Path) -> Iterator[None]:
    """Keep other commands from changing `file`, unless its file system cannot lock.

    The file itself is replaced at each change, so the lock is on a temporary file beside it.
    """
    lock_file = file.with_name(f".{file.name}.lock")
    # A soft lock could outlive a killed command, and then block every later one.
    lock = filelock.FileLock(lock_file, mode=0o666, fallback_to_soft=False)
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(lock)
        try:
            yield
        finally:
            # Removing the file before the release is safe, since filelock tries again when it has
            # locked a removed file. Windows refuses the removal, and there filelock does it.
            with contextlib.suppress(OSError):
                lock_file.unlink()
