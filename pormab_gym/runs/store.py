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
from .results_file import RESULTS, CellKey, Run, read_runs, write_runs


class Store:
    """The interface of a store. This base class keeps nothing."""

    def find(self, key: CellKey) -> Run | None:
        return None

    def keep(self, run: Run) -> None:
        """Store the run, in place of any earlier one with the same key."""


def open_store(path: Path) -> Store:
    """Open a .json file or a folder. If it cannot be written, fail now and not after a run."""
    return _OneFile(path) if path.suffix.lower() == ".json" else _Folder(path)


class _Folder(Store):
    """A store with a file for each run."""

    def __init__(self, path: Path) -> None:
        self._path = path
        check_writable(path / "run.json")

    def _file(self, key: CellKey) -> Path:
        """Only a key's letters and digits reach the file's name, so it cannot choose a path."""
        text = " ".join(str(part) for part in key if part is not None)
        words = re.sub(r"[^A-Za-z0-9]+", "-", text)
        digest = hashlib.sha256(ascii(tuple(key)).encode()).hexdigest()[:10]
        return self._path / f"{words.strip('-')[:80]}-{digest}.json".lstrip("-")

    def find(self, key: CellKey) -> Run | None:
        if not self._file(key).exists():
            return None
        try:
            return next(iter(read_runs(self._file(key))), None)
        except PormabError as error:
            raise PormabError(f"{error}. Delete the file to compute that run again") from None

    def keep(self, run: Run) -> None:
        try:
            write_runs(self._file(run.key), [run])
        except FileInUseError as error:
            warn(f"{error}. That run is ranked, but not kept")


class _OneFile(Store):
    """A store in one file. Other commands may add to it, so it is read before each change."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unsaved: list[Run] = []
        check_writable(path)
        self._save(afresh=is_claimed(path) and is_foreign(path, RESULTS))

    def find(self, key: CellKey) -> Run | None:
        return self._runs.get(key)

    def keep(self, run: Run) -> None:
        self._unsaved.append(run)
        try:
            self._save()
        except FileInUseError as error:
            warn(f"{error}. Until then, finished runs are ranked, but not kept")

    def _save(self, afresh: bool = False) -> None:
        with _locked(Path(os.path.realpath(self._path))):
            stored = read_runs(self._path) if has_content(self._path) and not afresh else []
            self._runs = {run.key: run for run in [*stored, *self._unsaved]}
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
