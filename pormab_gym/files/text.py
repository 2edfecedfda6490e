"""Reading text as people save it, and writing it so that nothing is lost."""

import contextlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from .._util.disk import probe_folder, replace_file
from .._util.errors import PormabError
from . import limits

PathLike = str | os.PathLike[str]

# This matches what `read_text` makes of a byte that is not valid UTF-8.
UNDECODED = re.compile("[\udc80-\udcff]")


class FileInUseError(PormabError):
    """A file may not be replaced, which on Windows means that another program has it open."""


@contextlib.contextmanager
def errors_at(place: object) -> Iterator[None]:
    """Start the message of any `PormabError` raised inside with `place`."""
    try:
        yield
    except PormabError as error:
        raise PormabError(f"{place}: {error}") from None


def read_text(path: PathLike, most_bytes: int = limits.FILE_BYTES) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with `\\n` line ends and no byte-order mark.

    A legacy code page is not guessed at. Its bytes become characters that match `UNDECODED`, so
    that the caller can refuse them where they matter, and pass over them in a comment.
    """
    try:
        with open(os.fspath(path), "rb") as file:
            limits.check_limit("bytes", os.fstat(file.fileno()).st_size, most_bytes)
            data = file.read(most_bytes + 1)  # A pipe's size is known only once it is read.
    except OSError as error:
        raise PormabError(f"cannot be read: {error.strerror}") from None
    except PormabError:
        raise
    except (TypeError, ValueError):
        raise PormabError("is not a usable path") from None
    limits.check_limit("bytes", len(data), most_bytes)
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if "utf-8" in encoding else "strict")
    except UnicodeDecodeError as error:
        raise PormabError(
            f"looks like {encoding.upper()} but breaks at byte {error.start}; save it as UTF-8"
        ) from None
    # An old DOS editor ends the file with Ctrl-Z.
    return re.sub(r"\r+\n?", _line_ends, text.lstrip("\ufeff").rstrip("\x1a"))


def _line_ends(match: re.Match[str]) -> str:
    """Carriage returns before a line feed belong to it. Any others each end a line."""
    characters = match.group()
    return "\n" if characters.endswith("\n") else "\n" * len(characters)


def write_atomically(path: PathLike, content: str | bytes | Iterator[bytes]) -> None:
    """Write a draft and rename it, so that the file is either replaced whole or left as it was."""
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    chunks = [data] if isinstance(data, bytes) else data
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{secrets.token_hex(8)}.part"
    try:
        if Path(path).exists() and not Path(path).is_file():
            with open(path, "wb") as file:  # A pipe or a device must not be replaced.
                file.writelines(chunks)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "xb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        try:
            replace_file(draft, target)
        except OSError as error:
            raise cannot_replace(path, error) from None
    except OSError as error:
        raise PormabError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def cannot_replace(path: PathLike, error: OSError) -> PormabError:
    """The error to raise when the system refuses to replace a file."""
    message = f"{path}: cannot be replaced: {error.strerror}"
    if isinstance(error, PermissionError):
        return FileInUseError(f"{message}; if Excel or another program has it open, close it")
    return PormabError(message)


def check_writable(path: PathLike) -> None:
    """Check before long work that its result can be written. This creates the file's folder."""
    folder = Path(os.path.realpath(path)).parent
    try:
        if Path(path).is_dir():
            raise PormabError(f"{path}: cannot be written: it is a folder")
        if Path(path).is_file() or not Path(path).exists():  # A pipe or a device needs no folder.
            probe_folder(folder)
    except OSError as error:
        raise PormabError(f"{Path(path).parent}: cannot be written in: {error.strerror}") from None
