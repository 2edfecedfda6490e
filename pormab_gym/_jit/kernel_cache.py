"""The cache of compiled kernels on disk, which any number of processes may fill at once.

Numba's own cache numbers a function's files as they come, and lists them in an index. Two processes
that compile the function for different types or processors can take the same number, and the index
then leads one of them to the other's code. Here a file is named after everything that it was
compiled for, and there is no index.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
from pathlib import Path
from typing import Any

import numba
import numpy as np

from .._util.disk import probe_folder

# Each file starts with the SHA-256 digest of the rest, so that a damaged one is never loaded.
_CHECKSUM_BYTES = 32


@functools.cache
def cache_root() -> Path | None:
    """The first of the possible cache folders that can be written.

    If there is none, each process compiles its kernels afresh.
    """
    package_cache = Path(__file__).parents[1] / "__pycache__"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in (numba.config.CACHE_DIR, package_cache, user_cache):
        if parent:
            root = Path(parent) / "pormab-gym"
            try:
                probe_folder(root)
            except OSError:
                continue
            return root
    return None


class KernelFiles:
    """The cached versions of one kernel. It takes the place of Numba's `IndexDataCacheFile`.

    Numba's key holds the argument types and the processor. A file that cannot be read or written
    is no error, and only costs the time to compile again.
    """

    def __init__(self, folder: Path, kernel_name: str) -> None:
        self._folder = folder
        self._kernel_name = kernel_name

    def _path(self, key: object) -> Path:
        versions = sys.version, numba.__version__, np.__version__
        digest = hashlib.sha256(repr((key, versions)).encode()).hexdigest()[:24]
        return self._folder / f"{self._kernel_name}-{digest}.kernel"

    def load(self, key: object) -> Any:
        with contextlib.suppress(Exception):
            content = self._path(key).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                stored_key, code = pickle.loads(payload)
                return code if stored_key == key else None
        return None

    def save(self, key: object, code: object) -> None:
        from numba.core.serialize import dumps

        payload = dumps((key, code))
        path = self._path(key)
        draft = path.with_suffix(f".{os.urandom(8).hex()}")
        try:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._kernel_name}-*.kernel"):
            path.unlink(missing_ok=True)
