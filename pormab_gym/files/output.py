"""The rule for all output: a file is replaced only by a later output of the same kind.

A command refuses any other file before it starts its work, unless it is forced. A Python call keeps
that file under another name and warns, since a program may rely on replacing it. An input is never
replaced. Empty files, pipes and devices hold nothing to lose, so they are always written.
"""

import contextlib
import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from io import BufferedReader
from pathlib import Path
from typing import NamedTuple

from .._util.errors import PormabError, warn
from .text import PathLike, cannot_replace, check_writable, write_atomically

# These are the real paths that the running command may replace, whatever they hold.
_claimed: ContextVar[frozenset[str]] = ContextVar("claimed", default=frozenset())


class OutputKind(NamedTuple):
    """A kind of file that this package writes.

    Attributes:
        name: What messages call it, as in "an earlier fitted problem".
        recognises: Says whether an open file is of this kind. It may raise `ValueError` for no.
    """

    name: str
    recognises: Callable[[BufferedReader], bool]


def matching(name: str, pattern: bytes) -> OutputKind:
    """The kind whose files start with a match of `pattern`, whatever their line ends."""
    return OutputKind(
        name, lambda file: bool(re.match(pattern, file.read().replace(b"\r\n", b"\n")))
    )


def has_content(path: PathLike) -> bool:
    """Whether `path` is a regular file that is not empty."""
    return os.path.isfile(path) and os.path.getsize(path) > 0


def is_claimed(path: PathLike) -> bool:
    """Whether `claim_outputs` has allowed the running command to replace whatever is there."""
    return os.path.realpath(path) in _claimed.get()


def is_foreign(path: PathLike, kind: OutputKind) -> bool:
    """Whether `path` holds something other than an earlier output of this kind."""
    if not has_content(path):
        return False
    try:
        with open(path, "rb") as file:
            return not kind.recognises(file)
    except OSError as error:
        raise cannot_replace(path, error) from None
    except (ValueError, RecursionError):
        return True


def _same_file(first: PathLike, second: PathLike) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def check_not_input(path: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Refuse an output that is one of the inputs, under whichever name."""
    if any(source and os.path.isfile(source) and _same_file(path, source) for source in inputs):
        raise PormabError(f"{path} is an input, which is never overwritten; choose another name")


def claim_outputs(
    inputs: Sequence[PathLike],
    outputs: Iterable[tuple[Path | None, OutputKind | None]],
    force: bool,
) -> None:
    """Check before a command starts its work that it may write all of its outputs.

    Args:
        inputs: The files that the command reads.
        outputs: Each output's path, or None if it is not asked for, and its kind. An output without
            a kind replaces no file unless it is forced.
        force: Whether any file but an input may be replaced. This lasts for the current
            `contextvars` context, and the command line gives each command a new one.
    """
    earlier_paths: list[Path] = []
    for path, kind in outputs:
        if path is None:
            continue
        check_not_input(path, inputs)
        if any(_same_file(path, other) for other in earlier_paths):
            raise PormabError(f"{path} is given twice; choose another name")
        earlier_paths.append(path)
        check_writable(path)
        if not path.is_file():
            continue
        # An empty file may be the command's own redirected output, which will not stay empty.
        if force or not has_content(path):
            _claimed.set(_claimed.get() | {os.path.realpath(path)})
        elif kind is None or is_foreign(path, kind):
            reason = "exists" if kind is None else f"exists, and is not an earlier {kind.name}"
            raise PormabError(f"{path} {reason}; choose another name, or replace it with --force")


def write_output(path: PathLike, content: str | bytes | Iterator[bytes], kind: OutputKind) -> None:
    """Write the file. If it holds anything but an earlier output of this kind, back that up."""
    if is_claimed(path) or not is_foreign(path, kind):
        write_atomically(path, content)
        return
    backup = _reserve_backup(Path(path))
    try:
        shutil.copy2(path, backup)
        write_atomically(path, content)
    except OSError as error:
        backup.unlink()
        raise cannot_replace(path, error) from None
    except PormabError:
        backup.unlink()
        raise
    warn(f"{path} was not an earlier {kind.name}, so what it held is kept as {backup}")


def _reserve_backup(path: Path) -> Path:
    """Create the first of `name.old.csv`, `name.old2.csv` and so on that does not exist yet."""
    numbers = itertools.chain([""], itertools.count(2))
    while True:
        backup = path.with_name(f"{path.stem}.old{next(numbers)}{path.suffix}")
        try:
            backup.touch(0o600, exist_ok=False)
        except FileExistsError:
            continue
        except OSError as error:
            raise PormabError(
                f"{path}: cannot be kept as {backup.name}: {error.strerror}; choose another name"
            ) from None
        return backup


@contextlib.contextmanager
def warning_if_unwritten() -> Iterator[None]:
    """Turn a failure to write into a warning, so that the result of long work is not lost."""
    try:
        yield
    except PormabError as error:
        warn(str(error))
