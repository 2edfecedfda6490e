"""File operations that need care to behave on Windows as they do elsewhere."""

import os
import time
from pathlib import Path

# The pauses between attempts to replace a file, in seconds. They add up to about one and a half.
_RETRY_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)


def probe_folder(folder: Path) -> None:
    """Make the folder, and raise `OSError` if a file cannot be created in it.

    `tempfile` is no use here: on Windows before Python 3.13 it retries a forbidden folder for ever.
    """
    folder.mkdir(parents=True, exist_ok=True)
    probe = folder / f".{os.urandom(8).hex()}.probe"
    probe.touch(exist_ok=False)
    probe.unlink()


def replace_file(source: Path, target: Path) -> None:
    """Rename `source` over `target`.

    Windows refuses while another program has either file open. A virus scanner soon lets go, so
    this tries again for a moment before it raises `PermissionError`.
    """
    for pause in _RETRY_PAUSES:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(pause)
    return os.replace(source, target)
