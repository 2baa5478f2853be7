"""The Alignment class, which gives the sites and the camera's map from the result of `align`."""

from __future__ import annotations

import math
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.base import netcdf
from aodlab.base.arguments import instance, real_array
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats, PathLike
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.procedures.alignment.pixel_map import PixelMap

_NEGLIGIBLE_GAIN = 0.01  # waists: a turn that lowers the worst miss by less is not worth making
_NEGLIGIBLE_OFFSET = 0.05  # waists


class Alignment:
    """The sites of the static traps, and the map between a camera's pixels and the AODs' frequencies.

    Parameters
    ----------
    data : xarray.Dataset
        The result of `align`.

    Raises
    ------
    AodlabError
        If the Dataset is not such a result.

    Examples
    --------
    >>> from aodlab import procedures
    >>> with Engine(Bench.simulated(lattice_columns=4, pixel=6e-6)) as engine:
    ...     alignment = procedures.Alignment(procedures.align(engine, (4, 4)))
    >>> np.round(alignment.sites.x.frequency / MHz, 2).tolist()
    [98.75, 100.25, 101.75, 103.25]
    """

    def __init__(self, data: xr.Dataset) -> None:
        instance("data", data, xr.Dataset)
        if data.attrs.get("procedure") != "align":
            raise AodlabError(f"That is not a result of align, but of {data.attrs.get('procedure', 'no procedure')}.")
        self._data = data
        stored = data.pixel_map
        self._map = PixelMap(stored.values, np.asarray(stored.attrs["centre"]), float(stored.attrs["scale"]))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the alignment from a run's ``data.nc``.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        Alignment
            The stored alignment.

        Raises
        ------
        AodlabError
            If the file cannot be read, or does not hold a result of `align`.
        """
        return cls(netcdf.load(path, "result"))

    @property
    def sites(self) -> Pattern:
        """A dark pattern with the frequencies of the static traps, for ``plan_transport`` and ``ClosedLoop``."""
        return Pattern(*(Tones(self._data[name].values, 0.0) for name in ("site_x", "site_y") if name in self._data))

    @property
    def advice(self) -> str:
        """A few sentences that say how well the tweezers hit the static traps, and how to turn the static array."""
        data = self._data
        miss = float(data.worst_miss)
        miss_after_turn = float(data.miss_after_turn)
        sentences = [f"The tweezers miss the static traps by up to {miss:.2f} waists."]
        if miss - miss_after_turn > _NEGLIGIBLE_GAIN:
            turn = float(data.turn)
            sense = "clockwise" if (turn > 0) != self._map.is_mirrored else "anticlockwise"
            sentences.append(
                f"Turning the static array by {abs(math.degrees(turn)):.3f}° {sense}, as seen in the camera's frame "
                f"with row 0 at the top, would leave {miss_after_turn:.2f} waists. Align again after turning it."
            )
        else:
            sentences.append("Turning the static array would not help.")
        if "row_offset" in data and abs(data.row_offset) > _NEGLIGIBLE_OFFSET:
            sentences.append(
                f"The static row lies {abs(float(data.row_offset)):.2f} waists beside the tweezers' row, which a "
                "single AOD cannot correct."
            )
        return " ".join(sentences)

    def position(self, x: ArrayLike, y: ArrayLike = 0.0) -> tuple[Floats, Floats]:
        """Return where in the camera's frame a tweezer with these frequencies lies.

        Parameters
        ----------
        x, y : array_like
            The frequencies, in Hz. They are broadcast against each other. With a single AOD, leave `y` out.

        Returns
        -------
        column, row : numpy.ndarray
            The position, in pixels.
        """
        frequencies = np.stack(np.broadcast_arrays(real_array("x", x, "Hz"), real_array("y", y, "Hz")), axis=-1)
        column, row = np.moveaxis(self._map.position(frequencies), -1, 0)
        return column, row

    def frequency(self, column: ArrayLike, row: ArrayLike) -> tuple[Floats, Floats]:
        """Return the frequencies that put a tweezer on a pixel.

        The map is accurate only where it was measured, which is where the band and the camera's frame overlap.

        Parameters
        ----------
        column, row : array_like
            The position, in pixels. They are broadcast against each other.

        Returns
        -------
        x, y : numpy.ndarray
            The frequencies in Hz, or NaN for a position that the map does not reach. With a single AOD, `y` is the
            distance from the row of tweezers, on the same scale as `x`.
        """
        positions = np.stack(np.broadcast_arrays(real_array("column", column), real_array("row", row)), axis=-1)
        x, y = np.moveaxis(self._map.frequency(positions), -1, 0)
        return x, y

    def __repr__(self) -> str:
        rows, columns = self._data.miss_x.shape
        return f"<Alignment: {columns} × {rows} sites, missed by up to {float(self._data.worst_miss):.2f} waists>"
