"""Solves on disk, by the problem's fingerprint and the code's. A fault here costs only time.

A file is a checksum, then an `.npz` of arrays with a JSON outline. Nothing in it is code.
"""

import contextlib
import hashlib
import io
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy

from .._util.errors import PormabError
from .._util.text import means_off

_MEGABYTES = 1000  # the default limit
_LARGEST_SHARE = 0.2  # of it, for one solve
_SUFFIX = ".solve"
_PACKAGE = Path(__file__).parents[1]


def _code_digest() -> str:
    digest = hashlib.sha256(repr([one.__version__ for one in (np, scipy, numba)]).encode())
    folders = (_PACKAGE / name for name in ("model", "solvers"))
    with contextlib.suppress(OSError):
        for file in sorted(
            [*_PACKAGE.glob("*.py"), *(f for one in folders for f in one.rglob("*.py"))]
        ):
            digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


_CODE = _code_digest()  # as it was imported


def _settings() -> tuple[Path | None, float]:
    """The folder, unless the cache is off, and the most bytes in it."""
    given, size = os.environ.get("PORMAB_CACHE"), os.environ.get("PORMAB_CACHE_MB") or _MEGABYTES
    try:
        most = float(size) * 1e6
    except ValueError:
        most = np.nan
    if not most >= 0:
        raise PormabError(f"PORMAB_CACHE_MB is {size!r}; give a number of megabytes, such as 500")
    home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = Path(os.path.expanduser(given or os.path.join(home, "pormab-gym", "solves")))
    off = means_off(given or "") or most == 0
    off |= not (_PACKAGE / "__init__.py").is_file()  # without the source, code cannot be told apart
    return None if off else folder, most


def _place(key: str) -> tuple[Path | None, bytes]:
    folder, name = _settings()[0], hashlib.sha256((_CODE + key).encode())
    return folder and folder / (name.hexdigest()[:32] + _SUFFIX), name.digest()


def load(key: str) -> Any:
    """What was saved under `key`, or None."""
    path, salt = _place(key)
    if path is None:
        return None
    with contextlib.suppress(Exception):
        stored = memoryview(path.read_bytes())
        if _checksum(salt, stored[32:]) == stored[:32]:
            with np.load(io.BytesIO(stored[32:]), allow_pickle=False) as arrays:
                found = _rebuilt(json.loads(arrays["outline"].tobytes()), arrays)
            with contextlib.suppress(OSError):
                os.utime(path)  # the least recently used go first
            return found
    return None


def save(key: str, value: object) -> None:
    """`value` is made of arrays, plain values, lists, tuples and this package's named tuples."""
    (path, salt), most = _place(key), _settings()[1]
    arrays: list[Any] = []
    outline = json.dumps(_outline(value, arrays.append, arrays.__len__)).encode()
    if path is None or sum(array.nbytes for array in arrays) > _LARGEST_SHARE * most:
        return
    if _code_digest() != _CODE:
        return  # the source was edited while this process ran
    content, draft = io.BytesIO(), path.with_suffix(f".{os.urandom(8).hex()}{_SUFFIX}")
    np.savez(content, *arrays, outline=np.frombuffer(outline, np.uint8))
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with open(draft, "xb") as file:
            file.write(_checksum(salt, content.getbuffer()))
            file.write(content.getbuffer())
        draft.replace(path)
        _trim(path.parent, most)
    except OSError:
        pass
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _checksum(salt: bytes, content: memoryview) -> bytes:
    digest = hashlib.sha256(salt)
    digest.update(content)
    return digest.digest()


def _trim(folder: Path, most: float) -> None:
    files = []
    for path in folder.glob(f"{'[0-9a-f]' * 32}*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # another process may have been quicker
            files.append((path.stat().st_mtime_ns, path.stat().st_size, path))
    for _, size, path in sorted(files, reverse=True):
        most -= size
        if most < 0:
            path.unlink(missing_ok=True)


def _outline(value: object, keep: Callable[[Any], None], kept: Callable[[], int]) -> Any:
    if isinstance(value, np.ndarray):
        keep(value)
        return {"array": kept() - 1}
    if isinstance(value, list | tuple):
        parts, kind = [_outline(part, keep, kept) for part in value], type(value)
        return (
            parts if kind is list else {"class": [kind.__module__, kind.__name__], "parts": parts}
        )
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
    return tuple.__new__(kind, _rebuilt(outline["parts"], arrays))  # runs none of the class's code
