"""The look that all figures share."""

import io
import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

WIDTH_IN, DPI = 11.0, 140

# From Okabe and Ito's palette, which stays distinct to colour-blind readers
AFTER = "#0072b2"
BEFORE = "#e69f00"
ALARM = "#d55e00"
NEUTRAL = "#6b7480"

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": NEUTRAL,
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 0.9,
    "xtick.color": NEUTRAL,
    "ytick.color": NEUTRAL,
}
_STYLE_IS_GLOBAL = threading.Lock()

Arguments = ParamSpec("Arguments")


def picture(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    """Make a function that draws a figure return its image file, whatever the user's matplotlibrc says."""

    @wraps(draw)
    def render(*args: Arguments.args, **kwargs: Arguments.kwargs) -> bytes:
        image = io.BytesIO()
        with _STYLE_IS_GLOBAL, matplotlib.style.context(["default", _STYLE]):
            canvas = FigureCanvasAgg(draw(*args, **kwargs))
            canvas.figure.set_dpi(DPI)
            pixels, size = canvas.print_to_buffer()
        # Another thread may draw meanwhile.
        Image.frombytes("RGBA", size, pixels).convert("RGB").save(image, "webp", quality=88, method=2)
        return image.getvalue()

    return render
