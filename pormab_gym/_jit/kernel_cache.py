"""Where compiled kernels are kept, so that any number of processes may fill one cache at once.

Numba numbers a function's files as they come, and lists them in an index. Two processes that
compile it for different types or processors can take the same number, and the index then leads to
the other's code. Here a file is named after all that it was compiled for, and there is no index.
"""

import contextlib
import hashlib
import os
import pickle
import sys
from pathlib import Path
from typing import Any

import numba
import numpy as np


class KernelFiles:
    """Takes the place of Numba's `IndexDataCacheFile`. A damaged or full disk costs only time."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def _path(self, key: object) -> Path:
        versions = sys.version, numba.__version__, np.__version__
        digest = hashlib.sha256(repr((key, versions)).encode()).hexdigest()[:24]
        return self._folder / f"{self._name}-{digest}.kernel"

    def load(self, key: object) -> Any:
        with contextlib.suppress(Exception):
            stored = self._path(key).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                stored_key, code = pickle.loads(stored[32:])
                return code if stored_key == key else None
        return None

    def save(self, key: object, code: object) -> None:
        from numba.core.serialize import dumps

        path, content = self._path(key), dumps((key, code))
        draft = path.with_suffix(f".{os.urandom(8).hex()}")
        try:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}-*.kernel"):
            path.unlink(missing_ok=True)
