"""A digest of the code and files behind an agent, so that a resumed run notices changes."""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path

_PACKAGES = ("pormab-gym", "gymnasium", "numpy", "numba", "scipy")
_RL_PACKAGES = ("torch", "stable-baselines3", "sb3-contrib")
_CODE = (".py", ".toml", ".json", ".yaml", ".yml", ".so", ".pyd")


@functools.cache
def package_versions() -> dict[str, str]:
    versions = {"python": sys.version.split()[0]}
    for name in _PACKAGES + _RL_PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def source_digest(module: str, options: Iterable[object]) -> str:
    """Covers this package, the agent's, the user's own modules that it imports, and any file or
    folder that an option names. It cannot see other files that the agent opens.
    """
    digest = hashlib.sha256()
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    always = {module.partition(".")[0], "pormab_gym"}
    waiting, seen = sorted(always), set(always)
    while waiting:
        name = waiting.pop(0)
        files = _files_of(name)
        if name not in always and any(f.is_relative_to(p) for f in files[:1] for p in installed):
            continue
        for file in (file for file in files if file.suffix in _CODE):
            digest.update(hashlib.sha256(data := file.read_bytes()).digest())
            if file.suffix == ".py" and name not in ("pormab_gym", "pormab_agents"):
                imported = set(_imports(data)) - seen - sys.stdlib_module_names
                waiting, seen = waiting + sorted(imported), seen | imported
    for option in options:
        with contextlib.suppress(OSError, ValueError):
            if isinstance(option, str) and option.strip("./") and Path(option).exists():
                for file in _files_under(Path(option)):
                    digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


def _files_of(name: str) -> list[Path]:
    """A top-level module's file, or all of a package's. Nothing is imported."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    places = spec.submodule_search_locations or [spec.origin or ""]
    return [file for place in places if place for file in _files_under(Path(place))]


def _files_under(path: Path) -> list[Path]:
    found = path.rglob("*") if path.is_dir() else [path]
    return sorted(file for file in found if "__pycache__" not in file.parts and file.is_file())


def _imports(source: bytes) -> Iterator[str]:
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]
