"""Digests of the code and files behind an agent, so that a resumed run notices changes."""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterable, Iterator
from importlib import metadata
from importlib.machinery import SourceFileLoader
from pathlib import Path

from .._util.installed import OURS, is_installed
from .results_file import FORMAT

_PACKAGES = ("pormab-gym", "gymnasium", "numpy", "numba", "scipy")
_RL_PACKAGES = ("torch", "stable-baselines3", "sb3-contrib")
_SOURCES = (".py", ".pyi", ".toml", ".json", ".yaml", ".yml")
_CODE = (*_SOURCES, ".so", ".pyd", ".pyc", ".zip", ".egg", ".pyz")


@functools.cache
def package_versions() -> dict[str, str]:
    versions = {"python": sys.version.split()[0]}
    for name in _PACKAGES + _RL_PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def code_digest(module: str, as_imported: bool = False) -> str:
    """Covers this package, the agent's, and what its import statements name: the user's own
    modules by their source, and installed ones by their version. With `as_imported`, a module
    that this child process has imported counts as it was then.
    """
    files, installed = _code_behind(module)
    versions = [package_versions(), *map(_versions_of, installed)]
    imported = _imported_digests() if as_imported else {}
    return _digest([repr(versions), *(imported.get(file) or file_digest(file) for file in files)])


def options_digest(options: Iterable[object]) -> str:
    """Covers any file or folder that an option names."""
    files: list[Path] = []
    for text in map(str, options):
        with contextlib.suppress(OSError, ValueError):
            files += _files_under(Path(text)) if text.strip("./") else []
    return _digest(map(file_digest, files))


def late_imports(module: str) -> dict[str, str]:
    """The user's modules that have been loaded and that `code_digest` misses: paths and digests."""
    covered, imported, found = set(_code_behind(module)[0]), _imported_digests(), {}
    places = (getattr(one, "__dict__", {}).get("__file__") for one in list(sys.modules.values()))
    files = {_on_disk(place) for place in places if isinstance(place, str)} | imported.keys()
    for file in sorted(files - covered):
        if not is_installed(file) and file.is_file():
            place = str(file)
            with contextlib.suppress(ValueError):  # Windows has no path between two drives
                place = os.path.relpath(file)
            found[place] = imported.get(file) or file_digest(file)
    return found


def file_digest(file: Path) -> str:
    """Empty if there is no such file."""
    with contextlib.suppress(OSError, ValueError):
        if file.is_file():
            with file.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()[:32]
    return ""


def _imported_digests() -> dict[Path, str]:
    """What `child.py` has noted."""
    digests: dict[str, str] = getattr(SourceFileLoader, "pormab_digests", {})
    return {Path(place): digest for place, digest in digests.copy().items()}


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:32]


def _code_behind(module: str) -> tuple[list[Path], list[str]]:
    """The source files, and the installed modules that they import. Nothing is imported."""
    always = {module.partition(".")[0], *OURS}
    waiting, seen, files, installed = sorted(always), set(always), [], []
    while waiting:
        places = _places_of(name := waiting.pop(0))
        if name not in always and any(map(is_installed, places)):
            installed.append(name)
            continue
        for file in (f for place in places for f in _files_under(place) if f.suffix in _CODE):
            files.append(file)
            if file.suffix == ".py" and name not in OURS:
                imported = set(_imports(file)) - seen - sys.stdlib_module_names
                waiting, seen = waiting + sorted(imported), seen | imported
    return files, installed


@functools.cache
def _versions_of(module: str) -> list[str]:
    try:
        return [metadata.version(module)]
    except metadata.PackageNotFoundError:  # its distribution has another name, and is slow to find
        return sorted(map(metadata.version, metadata.packages_distributions().get(module, [])))


def _places_of(name: str) -> list[Path]:
    """A top-level module's file, or a package's folders."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return []
    places = (spec.submodule_search_locations or [spec.origin or ""]) if spec else []
    return [_on_disk(place) for place in places if place]


def _on_disk(place: str) -> Path:
    """The file or folder, or the archive that it is in."""
    path = Path(os.path.abspath(place))
    return path if path.exists() else next(filter(Path.is_file, path.parents), path)


def _files_under(path: Path) -> list[Path]:
    """Without compiled files, and without the results that a leaderboard may be writing there."""
    found = path.rglob("*") if path.is_dir() else [path]
    files = (file for file in found if "__pycache__" not in file.parts and file.is_file())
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
