"""The style and the canvas that all pictures share. Importing this module loads matplotlib."""

import contextlib
import io
import warnings
from collections.abc import Iterator

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


@contextlib.contextmanager
def our_style() -> Iterator[None]:
    """Draw with a `$` in a user's text taken literally, and with no warning for a missing glyph."""
    style = matplotlib.RcParams({"text.parse_math": False, "text.usetex": False, "font.size": 9})
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@contextlib.contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    """Make a figure of this size in inches, without pyplot's global state.

    The style applies only inside the `with` block, so render the figure there too.
    """
    with our_style():
        drawing = Figure((width, height), dpi=100, layout="constrained")
        FigureCanvasAgg(drawing)
        yield drawing


def image_bytes(drawing: Figure, file_format: str, creator: str | None = None) -> bytes:
    """Render the figure as the content of a file, which names `creator` in its metadata."""
    buffer = io.BytesIO()
    metadata = None if creator is None else {"Creator": creator}
    drawing.savefig(buffer, format=file_format, dpi=130, metadata=metadata)
    return buffer.getvalue()
