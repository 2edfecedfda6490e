"""What all pictures share. Importing this loads matplotlib."""

import contextlib
import io
import warnings
from collections.abc import Iterator

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


@contextlib.contextmanager
def our_style() -> Iterator[None]:
    """In which a `$` in a user's name is just text, and a missing glyph is no warning."""
    style = matplotlib.RcParams({"text.parse_math": False, "text.usetex": False, "font.size": 9})
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@contextlib.contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    """A figure outside pyplot, in that style. Draw it inside."""
    with our_style():
        drawing = Figure((width, height), dpi=100, layout="constrained")
        FigureCanvasAgg(drawing)
        yield drawing


def image_bytes(drawing: Figure, file_format: str, creator: str | None = None) -> bytes:
    buffer = io.BytesIO()
    metadata = None if creator is None else {"Creator": creator}
    drawing.savefig(buffer, format=file_format, dpi=130, metadata=metadata)
    return buffer.getvalue()
