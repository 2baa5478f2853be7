"""The size, the colours and the file format that the manual's plots share."""

from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

FOLDER = Path(__file__).parent
WIDTH = 7.5  # inches
PALETTE_SIZE = 256  # Reducing the colours keeps the files small.
PERCENT = 100
MICROKELVIN = 1e-6

BLUE = "#1f6fb2"
ORANGE = "#d9730d"
GREEN = "#2e8b57"
PURPLE = "#8250a8"
GREY = "#6b7280"
STYLE = {
    "figure.dpi": 170,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": mpl.cycler(color=[BLUE, ORANGE, GREEN, PURPLE]),
    "legend.frameon": False,
}


def new_figure(height, *, simulated):
    """Return an empty figure of the manual's width, with a label if it will show simulated data."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    if simulated:
        figure.suptitle("Simulated data", x=0.995, ha="right", color=GREY, style="italic", size=8.5)
    return figure


def save(figure, name):
    """Write a figure into this folder as a PNG file with a reduced palette."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image = image.quantize(PALETTE_SIZE, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(FOLDER / f"{name}.png", optimize=True)
