"""Solves on disk, by the problem's fingerprint and the code's. A fault here costs only time.

A file is a checksum, then an `.npz` of arrays with a JSON outline. Nothing in it is code.
"""

import contextlib
import hashlib
import io
import json
import os
import sys
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy

from .._util.errors import PormabError
from .._util.text import means_off

_DEFAULT_MEGABYTES = 1000
_LARGEST_SHARE = 0.2  # One solve may take at max_bytes this share of the cache.
_SUFFIX = ".solve"
_PACKAGE = Path(__file__).parents[1]
_SOURCE_FOLDERS = ("_util", "_jit", "model", "solvers")  # A solve depends on no other code.


def _code_digest() -> str:
    versions = [library.__version__ for library in (np, scipy, numba)]
    digest = hashlib.sha256(repr(versions).encode())
    with contextlib.suppress(OSError):
        for folder in _SOURCE_FOLDERS:
            for file in sorted((_PACKAGE / folder).rglob("*.py")):
                digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


_CODE = _code_digest()  # This is the code as it was imported.


def _settings() -> tuple[Path | None, float]:
    """Return the folder, or None if the cache is off, and the most bytes that it may hold."""
    setting = os.environ.get("PORMAB_CACHE")
    size = os.environ.get("PORMAB_CACHE_MB") or _DEFAULT_MEGABYTES
    try:
        max_bytes = float(size) * 1e6
    except ValueError:
        max_bytes = np.nan
    if not max_bytes >= 0:
        raise PormabError(f"PORMAB_CACHE_MB is {size!r}; give a number of megabytes, such as 500")
    # Without the source files, two versions of the code could not be told apart.
    has_source = (_PACKAGE / "__init__.py").is_file()
    if means_off(setting or "") or max_bytes == 0 or not has_source:
        return None, max_bytes
    home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = setting or os.path.join(home, "pormab-gym", "solves")
    return Path(os.path.expanduser(folder)), max_bytes


def _place(key: str) -> tuple[Path | None, bytes]:
    """Return a key's file, and the salt that ties the file's checksum to that key."""
    folder, _ = _settings()
    digest = hashlib.sha256((_CODE + key).encode())
    return folder and folder / (digest.hexdigest()[:32] + _SUFFIX), digest.digest()


def load(key: str) -> Any:
    """Return what was saved under `key`, or None."""
    path, salt = _place(key)
    if path is None:
        return None
    with contextlib.suppress(Exception):
        stored = memoryview(path.read_bytes())
        if _checksum(salt, stored[32:]) == stored[:32]:
            with np.load(io.BytesIO(stored[32:]), allow_pickle=False) as arrays:
                value = _rebuilt(json.loads(arrays["outline"].tobytes()), arrays)
            with contextlib.suppress(OSError):
                os.utime(path)  # The least recently used files are deleted first.
            return value
    return None


def save(key: str, value: object) -> None:
    """`value` is made of arrays, plain values, lists, tuples and this package's named tuples."""
    path, salt = _place(key)
    _, max_bytes = _settings()
    arrays: list[Any] = []
    outline = json.dumps(_outline(value, arrays)).encode()
    if path is None or sum(array.nbytes for array in arrays) > _LARGEST_SHARE * max_bytes:
        return
    if _code_digest() != _CODE:
        return  # The source was edited while this process ran.
    content, draft = io.BytesIO(), path.with_suffix(f".{os.urandom(8).hex()}{_SUFFIX}")
    np.savez(content, *arrays, outline=np.frombuffer(outline, np.uint8))
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with open(draft, "xb") as file:
            file.write(_checksum(salt, content.getbuffer()))
            file.write(content.getbuffer())
        draft.replace(path)
        _trim(path.parent, max_bytes)
    except OSError:
        pass
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _checksum(salt: bytes, content: memoryview) -> bytes:
    digest = hashlib.sha256(salt)
    digest.update(content)
    return digest.digest()


def _trim(folder: Path, max_bytes: float) -> None:
    files = []
    for path in folder.glob(f"{'[0-9a-f]' * 32}*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # Another process may have deleted it.
            files.append((path.stat().st_mtime_ns, path.stat().st_size, path))
    for _, size, path in sorted(files, reverse=True):
        max_bytes -= size
        if max_bytes < 0:
            path.unlink(missing_ok=True)


def _outline(value: object, arrays: list[Any]) -> Any:
    """Return the value as JSON, with its arrays moved to the end of `arrays`."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list):
        return [_outline(part, arrays) for part in value]
    if isinstance(value, tuple):
        name = [type(value).__module__, type(value).__name__]
        return {"class": name, "parts": [_outline(part, arrays) for part in value]}
    return value.item() if isinstance(value, np.generic) else value


def _rebuilt(outline: Any, arrays: Any) -> Any:
    if isinstance(outline, list):
        return [_rebuilt(part, arrays) for part in outline]
    if not isinstance(outline, dict):
        return outline
    if "array" in outline:
        return arrays[f"arr_{outline['array']}"]
    module, name = outline["class"]
    kind = getattr(sys.modules[module], name) if module.startswith("pormab_gym.") else tuple
    return tuple.__new__(kind, _rebuilt(outline["parts"], arrays))  # No class code runs.
