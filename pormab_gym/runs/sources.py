"""Digests of the code and files behind an agent, so that a stored run is never stale.

A run is reused only if its digests match the files as they are now. A digest describes the code
that ran only if two things hold: the file has not changed since the worker process started, and
Python did not load an outdated `.pyc` file in its place. A run that cannot show both is repeated.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import os
import sys
import time
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from .._util.installed import OURS, is_installed
from .results_file import FORMAT

_PACKAGES = ("pormab-gym", "gymnasium", "numpy", "numba", "scipy")
_RL_PACKAGES = ("torch", "stable-baselines3", "sb3-contrib")
_SOURCE_SUFFIXES = (".py", ".pyi", ".toml", ".json", ".yaml", ".yml")
_CODE_SUFFIXES = (*_SOURCE_SUFFIXES, ".so", ".pyd", ".pyc", ".zip", ".egg", ".pyz")

_process_started = 0.0
_executed_files: set[str] = set()


def watch_process(started: float) -> None:
    """Note when this worker process started, and from now on each file whose code it executes.

    `sys.modules` would miss a file that an agent loads by its path.
    """
    global _process_started
    _process_started = started

    def note_execution(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "exec":
            _executed_files.add(getattr(arguments[0], "co_filename", ""))

    sys.addaudithook(note_execution)


@functools.cache
def package_versions() -> dict[str, str]:
    versions = {"python": sys.version.split()[0]}
    for name in _PACKAGES + _RL_PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def code_digest(module: str) -> str:
    """Return a digest of this package, the package of `module`, and all that the latter imports.

    The user's own modules count by their source, and installed ones by their version.
    """
    files, installed = _code_behind(module)
    versions = [package_versions(), *map(_versions_of, installed)]
    return _digest([repr(versions), *map(file_digest, files)])


def code_digest_as_run(module: str) -> str:
    """Return `code_digest`, or "" if this process may have loaded other code than that."""
    digest = code_digest(module)
    files, _ = _code_behind(module)
    modules = (file for file in files if file.suffix == ".py")
    return "" if any(map(_changed_in_this_process, modules)) else digest


def options_digest(options: Iterable[object]) -> str:
    """Return a digest of the files and folders that the options' values name."""
    files: list[Path] = []
    for text in map(str, options):
        if text.strip("./"):
            with contextlib.suppress(OSError, ValueError):
                files += _files_under(Path(text))
    return _digest(map(file_digest, files))


def late_imports(module: str) -> dict[str, str]:
    """Return by path the digests of the user's loaded files that `code_digest` does not cover."""
    covered, _ = _code_behind(module)
    paths = [getattr(each, "__dict__", {}).get("__file__") for each in list(sys.modules.values())]
    loaded = {_on_disk(path) for path in [*paths, *_executed_files] if isinstance(path, str)}
    digests = {}
    for file in sorted(loaded.difference(covered)):
        if not is_installed(file) and os.path.isfile(file):
            path = str(file)
            with contextlib.suppress(ValueError):  # Windows has no path between two drives.
                path = os.path.relpath(file)
            digests[path] = file_digest(file)
            if _remove_outdated_pyc(file) or _changed_in_this_process(file):
                digests[path] = "unknown"
    return digests


def file_digest(file: Path) -> str:
    """Return a digest of the file's content, or "" if there is no such file."""
    with contextlib.suppress(OSError, ValueError):
        if file.is_file():
            with file.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()[:32]
    return ""


def remove_outdated_pycs(module: str) -> None:
    """Have `module` and its imports compiled again if they have changed since they last were.

    Python itself misses an edit that keeps a file's size and the second of its modification time.
    """
    files, _ = _code_behind(module)
    for file in files:
        _remove_outdated_pyc(file)


def _remove_outdated_pyc(source: Path) -> bool:
    """Return whether there was such a file."""
    outdated = False
    with contextlib.suppress(OSError):
        pyc = Path(importlib.util.cache_from_source(source))
        if source.suffix == ".py" and _changed_since(source, pyc.stat().st_mtime):
            outdated = not is_installed(source)
        if outdated:
            pyc.unlink()
    return outdated


def _changed_in_this_process(file: Path) -> bool:
    with contextlib.suppress(OSError):
        return _changed_since(file, _process_started)
    return True


def _changed_since(file: Path, moment: float) -> bool:
    """Tools can set a file's modification time to anything, but not its `st_ctime`."""
    status = file.stat()
    return any(moment <= change <= time.time() for change in (status.st_mtime, status.st_ctime))


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:32]


def _code_behind(module: str) -> tuple[list[Path], list[str]]:
    """Return the source files, and the installed modules that they import. Nothing is imported."""
    roots = {module.partition(".")[0], *OURS}
    queue, seen = sorted(roots), set(roots)
    files, installed = [], []
    while queue:
        name = queue.pop(0)
        locations = _locations_of(name)
        if name not in roots and any(map(is_installed, locations)):
            installed.append(name)
            continue
        for file in (file for location in locations for file in _files_under(location)):
            if file.suffix in _CODE_SUFFIXES:
                files.append(file)
            if file.suffix == ".py" and name not in OURS:
                imported = set(_imports(file)) - seen - sys.stdlib_module_names
                queue += sorted(imported)
                seen |= imported
    return files, installed


@functools.cache
def _versions_of(module: str) -> list[str]:
    try:
        return [metadata.version(module)]
    except metadata.PackageNotFoundError:  # Its distribution has another name.
        return sorted(map(metadata.version, metadata.packages_distributions().get(module, [])))


def _locations_of(name: str) -> list[Path]:
    """Return a top-level module's file, or a package's folders."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return []
    locations = (spec.submodule_search_locations or [spec.origin or ""]) if spec else []
    return [_on_disk(location) for location in locations if location]


def _on_disk(location: str) -> Path:
    """Return the file or folder, or the archive that it is in."""
    path = Path(os.path.abspath(location))
    return path if os.path.exists(path) else next(filter(os.path.isfile, path.parents), path)


def _files_under(path: Path) -> list[Path]:
    """List the files, without compiled ones or the results that a leaderboard may write there."""
    entries = path.rglob("*") if path.is_dir() else [path]
    files = (file for file in entries if "__pycache__" not in file.parts and file.is_file())
    return sorted(file for file in files if not _holds_results(file))


def _holds_results(file: Path) -> bool:
    if file.suffix.lower() == ".json":
        with contextlib.suppress(OSError), file.open("rb") as stream:
            return f'"format": "{FORMAT}"'.encode() in stream.read(64)
    return False


def _imports(file: Path) -> Iterator[str]:
    with contextlib.suppress(OSError, SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]
