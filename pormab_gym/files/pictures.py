"""Saving a picture. Importing this loads matplotlib."""

from pathlib import Path

from matplotlib.figure import Figure

from ..errors import check_choice
from ..figures import image_bytes
from ..text import printable
from .text import PathLike, at, write_atomically


def check_ending(path: PathLike) -> str:
    with at(path):
        return check_choice("file ending", Path(path).suffix.lower(), (".png", ".svg", ".pdf"))[1:]


def save_picture(drawing: Figure, title: str, path: PathLike) -> None:
    drawing.suptitle(printable(title)[:90], fontweight="bold")
    write_atomically(path, image_bytes(drawing, check_ending(path)))
