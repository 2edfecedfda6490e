"""Saving a picture under the rule for output. Importing this module loads matplotlib.

A picture names its kind as the creator in its metadata, by which a later command recognises it.
"""

import re
from pathlib import Path

from matplotlib.figure import Figure

from .._util.errors import check_choice
from .._util.figures import image_bytes
from .._util.text import printable
from .output import OutputKind, matching, write_output
from .text import PathLike, errors_at

# This matches what precedes the creator in matplotlib's PNG, SVG and PDF files. A paper that
# includes one of our pictures, or a drawing that was edited, may still name the creator, but its
# file starts in another way.
_BEFORE_CREATOR = (
    rb"(?s)(?:\x89PNG.{,1000}|<\?xml[^>]*>\s*<!DOCTYPE svg.{,2000}|%PDF-1\.4\n%\xac\xdc.*)"
)


def _creator(name: str) -> str:
    return f"pormab-gym, {name}."


def _picture_kind(name: str) -> OutputKind:
    return matching(name, _BEFORE_CREATOR + re.escape(_creator(name).encode()))


FIT_PICTURE = _picture_kind("picture of a fit")
BOUND_PICTURE = _picture_kind("picture of a bound")
BUDGETS_PICTURE = _picture_kind("picture of budgets")
INDICES_PICTURE = _picture_kind("picture of indices")
LEARNING_CURVE = _picture_kind("learning curve")


def check_ending(path: PathLike) -> str:
    """The format that the ending of the file's name asks for, such as `"png"`."""
    with errors_at(path):
        ending = check_choice("file ending", Path(path).suffix.lower(), (".png", ".svg", ".pdf"))
    return ending.removeprefix(".")


def save_picture(drawing: Figure, title: str, path: PathLike, kind: OutputKind) -> None:
    """Give the figure its title, and write it as an output of this kind."""
    drawing.suptitle(printable(title)[:90], fontweight="bold")
    write_output(path, image_bytes(drawing, check_ending(path), _creator(kind.name)), kind)
