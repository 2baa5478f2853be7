"""The procedure `align`."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.atoms import Detector
from aodlab.base.arguments import instance, integer, number, positive, short_repr
from aodlab.base.errors import AodlabError, warn
from aodlab.base.imaging.lattice import grid_points
from aodlab.base.pictures import as_grey, read_picture
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import MHz, band_text, plural
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pair, checked_pair
from aodlab.procedures.alignment import static_traps
from aodlab.procedures.alignment.probing import ProbeGrid, TweezerLocator
from aodlab.procedures.common import count_axes, reserve_engine, usable_band
from aodlab.procedures.results import Metric, build_result

_MAX_AVERAGES = 1000
_MAX_STORED_SIDE = 500  # pixels of the picture that is kept for the report
_PICTURE_MARGIN = 0.08  # of the static array's size


def align(
    engine: Engine,
    shape: int | tuple[int, ...] | None = None,
    *,
    detector: Detector | None = None,
    picture: ArrayLike | PathLike | None = None,
    efficiency: float = 1e-3,
    center: Pair | None = None,
    averages: int = 1,
) -> xr.Dataset:
    """Find the frequencies that put a tweezer on each static trap, with the bench's camera.

    A grid of probe spots gives the map between frequencies and pixels, with the camera's rotation, mirroring, shear and
    distortion. The map turns a picture of the static traps into frequencies. Tweezers are then put on those, their
    misses are measured and corrected, and what is left is measured again. The static traps can stay on throughout.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration, whose bench has a camera that sees the tweezers.
    shape : int or tuple of int, optional
        The number of static traps along (y, x) of the AODs, or along x for a single row. They must be evenly spaced.
        The sites are then in the order of rising frequency.
    detector : aodlab.atoms.Detector, optional
        A detector for frames of the same camera, in place of `shape`. The sites are then in the detector's order.
    picture : array_like or path-like, optional
        A picture of the static traps from the same camera, or its file. It can be the mean of many frames of atoms. By
        default it is a frame that is taken with the tweezers off.
    efficiency : float
        Each tweezer's light, as a fraction of the input light. It should make a tweezer about as bright as a static
        trap, without saturating the camera. Large grids get less, so that their total is at most 0.2.
    center : float or pair of float, optional
        Frequencies at which the camera sees a tweezer, in Hz. By default they are the middle of the band.
    averages : int
        The number of frames that are averaged for each picture. The camera's noise adds to the measured misses, so
        raise it if they point in random directions.

    Returns
    -------
    xarray.Dataset
        `Alignment` gives the sites as a pattern, and the map as functions. The variables are:

        - ``site_x`` (x), ``site_y`` (y): the frequencies of the tweezers' columns and rows, in Hz.
        - ``trap_x``, ``trap_y`` (y, x): the frequencies that would put a single tweezer on each static trap, in Hz.
        - ``miss_x``, ``miss_y`` (y, x): the measured distance from each static trap to its tweezer, in waists.
        - ``trap_column``, ``trap_row`` (y, x): each static trap's position in the picture, in pixels.
        - ``probe_x``, ``probe_y``, ``probe_column``, ``probe_row`` (probe): the probe spots, in Hz and in pixels.
        - ``pixel_map``: the coefficients of the map.
        - ``picture`` (row, column): the part of the picture that holds the static traps, at a reduced resolution.

        The metrics are scalar variables of the Dataset:

        - ``worst_miss``, ``rms_miss``: the largest and the rms distance from a static trap to its tweezer, in waists.
        - ``found``: the fraction of the sites at which both the static trap and the tweezer were seen.
        - ``turn``: the angle by which to turn the static array, from x towards y, in radians.
        - ``miss_after_turn``: the worst miss that is expected after that turn, in waists.
        - ``row_offset``: with a single AOD, the distance of the static row from the tweezers' row, in waists.
        - ``waist``: the waist in which misses are counted, in Hz. It is 1 / (π · transit time) if the bench states
          that time, and otherwise the 1/e² radius of the spots on the camera.
        - ``camera_rotation``: the angle from the frame's rows to the x axis, towards higher rows, in radians.
        - ``shear``: the angle by which the x and the y axis differ from a right angle in the frame, in radians.
        - ``distortion``: the probe spots' largest distance from the best linear map, in waists.
        - ``map_error``: the probe spots' rms distance from the fitted map, in waists.

    Raises
    ------
    AodlabError
        If there is no calibration or no camera, the camera does not show the tweezers, the picture shows no array of
        this shape, the static traps lie outside the band, or the detector is transposed or is for another camera.

    Warns
    -----
    AodlabWarning
        If some static traps or tweezers were not seen, or saturate the camera.

    Examples
    --------
    >>> from aodlab import procedures
    >>> bench = Bench.simulated(lattice_columns=6, lattice_rotation=np.radians(2), pixel=6e-6)
    >>> with Engine(bench) as engine:
    ...     data = procedures.align(engine, (6, 6))
    >>> print(f"{np.degrees(data.turn):.1f}°")
    -2.0°
    """
    band = usable_band(engine)
    axes = count_axes(engine)
    sizes = _checked_shape(shape, detector, axes)
    efficiency = positive("efficiency", efficiency, 1)
    averages = integer("averages", averages, 1, _MAX_AVERAGES)
    centre = np.zeros(2)
    for axis, value in enumerate(checked_pair("center", sum(band) / 2 if center is None else center)[:axes]):
        centre[axis] = number("center", value, *band, " Hz")
    given_picture = None if picture is None else _load_picture(picture)

    with reserve_engine(engine):
        locator = TweezerLocator(engine, efficiency, averages)
        trap_picture = locator.background if given_picture is None else given_picture
        _require_same_camera(locator.background.shape, trap_picture, detector)
        probes = locator.measure_map(centre)
        pixel_map = probes.pixel_map
        trap_pixels = static_traps.find_traps(trap_picture, sizes, detector, pixel_map)
        mapped_traps = pixel_map.frequency(trap_pixels)
        traps = mapped_traps
        # The first pass corrects what the map has got wrong, and the second measures the miss that is left.
        for _ in range(2):
            x, y = _choose_sites(traps, axes, band)
            miss = pixel_map.frequency(locator.locate(x, y, pixel_map)) - mapped_traps
            traps = np.where(np.isfinite(miss), grid_points(x, y).reshape(miss.shape) - miss, mapped_traps)

    if saturated := locator.count_saturated(trap_pixels):
        warn(f"The camera saturates at {plural(saturated, 'site')}, so the misses are wrong. Shorten the exposure.")
    is_found = np.isfinite(miss[..., 0])
    if not is_found.any():
        raise AodlabError("No tweezer was seen on the static traps. Raise efficiency, or expose longer.")
    if not is_found.all():
        warn(f"At {np.count_nonzero(~is_found)} of {is_found.size} sites, the static trap or its tweezer was not seen.")

    transit = engine.bench.transit
    waist = 1 / (math.pi * transit) if transit else probes.spot_waist * pixel_map.hz_per_pixel
    variables = {
        "site_x": ("x", x, "Hz"),
        **({"site_y": ("y", y, "Hz")} if axes == 2 else {}),
        **_split_pairs(("trap_x", "trap_y"), ("y", "x"), traps, "Hz"),
        **_split_pairs(("miss_x", "miss_y"), ("y", "x"), miss / waist, "waist"),
        **_split_pairs(("trap_column", "trap_row"), ("y", "x"), trap_pixels, "pixel"),
        **_split_pairs(("probe_x", "probe_y"), ("probe",), probes.frequencies, "Hz"),
        **_split_pairs(("probe_column", "probe_row"), ("probe",), probes.positions, "pixel"),
        "pixel_map": (("power_x", "power_y", "column_or_row"), pixel_map.coefficients, "pixel"),
    }
    metrics = _trap_metrics(traps, miss, waist, axes, pixel_map.is_mirrored) | _camera_metrics(probes, waist, axes)
    data = build_result(engine, "align", variables, **metrics)
    data.pixel_map.attrs.update(centre=pixel_map.centre, scale=pixel_map.scale)
    return data.assign(picture=_reduce_picture(trap_picture, trap_pixels))


def _checked_shape(shape: Any, detector: Detector | None, axes: int) -> tuple[int, int]:
    """Return the number of static traps along (y, x)."""
    if detector is not None:
        instance("detector", detector, Detector)
    if (shape is None) == (detector is None):
        raise AodlabError("Give either shape, the number of static traps along (y, x), or a detector.")
    given = shape if detector is None else detector.sites.shape[:-1]
    sizes = [integer("shape", size, 1, 1024) for size in np.atleast_1d(given)]
    if len(sizes) > 2 or math.prod(sizes) < 2:
        raise AodlabError(f"The shape is {short_repr(given)}; it must be (y, x) or one number, of 2 sites or more.")
    rows = sizes[0] if len(sizes) == 2 else 1
    if rows > 1 and axes == 1:
        raise AodlabError(f"A single AOD reaches one row of static traps, but the shape has {rows} rows.")
    return rows, sizes[-1]


def _load_picture(picture: Any) -> Floats:
    return read_picture(picture) if isinstance(picture, str | os.PathLike) else as_grey(picture)


def _require_same_camera(frame_shape: tuple[int, ...], picture: Floats, detector: Detector | None) -> None:
    if picture.shape != frame_shape:
        raise AodlabError(
            f"The picture has the shape {picture.shape}, but the camera's frames have {frame_shape}. It must come "
            "from the same camera, with the same region and binning."
        )
    if detector is not None and detector.frame_shape not in (None, frame_shape):
        raise AodlabError(
            f"The detector is for frames of the shape {detector.frame_shape}, but the camera's have {frame_shape}. "
            "If it is for another camera or region, give shape instead."
        )


def _choose_sites(traps: Floats, axes: int, band: tuple[float, float]) -> tuple[Floats, Floats]:
    """Return the frequencies of the tweezers' columns and rows, or refuse them if they are outside the band."""
    x, y = static_traps.closest_lines(traps)
    for name, lines in zip("xy", (x, y)[:axes], strict=False):
        if not band[0] <= lines.min() <= lines.max() <= band[1]:
            raise AodlabError(
                f"The static traps lie at {lines.min() / MHz:.5g} to {lines.max() / MHz:.5g} MHz in {name}, but the "
                f"tweezers reach only {band_text(band)}. Move the static array, or make it smaller."
            )
    return x, y if axes == 2 else np.zeros(1)


def _split_pairs(names: tuple[str, str], dims: tuple[str, ...], pairs: Floats, unit: str) -> dict[str, Any]:
    return {name: (dims, pairs[..., index], unit) for index, name in enumerate(names)}


def _lengths(vectors: Floats) -> Floats:
    return np.asarray(np.hypot(vectors[..., 0], vectors[..., 1]))


def _trap_metrics(traps: Floats, miss: Floats, waist: float, axes: int, is_mirrored: bool) -> dict[str, Metric]:
    distances = _lengths(miss) / waist
    turn = static_traps.best_turn(traps)
    # A single AOD cannot follow the static row sideways, and no turn about the row's centre changes that.
    row_offset = float(np.nanmean(traps[..., 1])) if axes == 1 else 0.0
    left_after_turn = static_traps.offsets_from_lines(static_traps.turned(traps, turn)) + np.array([0, row_offset])
    positive_sense = "anticlockwise" if is_mirrored else "clockwise"
    metrics = {
        "worst_miss": Metric(np.nanmax(distances), "Worst miss of a static trap, in waists", ""),
        "rms_miss": Metric(np.sqrt(np.nanmean(distances**2)), "Rms miss, in waists", ""),
        "found": Metric(np.isfinite(distances).mean(), "Sites that were measured"),
        "turn": Metric(turn, f"Turn the static array by (positive is {positive_sense} in the frame)", "°"),
        "miss_after_turn": Metric(np.nanmax(_lengths(left_after_turn)) / waist, "Worst miss after that, in waists", ""),
    }
    if axes == 1:
        metrics["row_offset"] = Metric(row_offset / waist, "Distance from the tweezers' row, in waists", "")
    return metrics


def _camera_metrics(probes: ProbeGrid, waist: float, axes: int) -> dict[str, Metric]:
    pixel_map = probes.pixel_map
    waists_per_pixel = pixel_map.hz_per_pixel / waist
    x_direction, y_direction = (pixel_map.matrix / np.hypot(*pixel_map.matrix)).T
    scaled = (probes.frequencies - pixel_map.centre) / pixel_map.scale
    linear_terms = np.column_stack([np.ones(len(scaled)), scaled[:, :axes]])
    linear_positions = linear_terms @ np.linalg.lstsq(linear_terms, probes.positions)[0]
    distortion = _lengths(probes.positions - linear_positions) * waists_per_pixel
    residuals = _lengths(probes.positions - pixel_map.position(probes.frequencies)) * waists_per_pixel
    return {
        "waist": Metric(waist, "One waist", "MHz"),
        "camera_rotation": Metric(math.atan2(x_direction[1], x_direction[0]), "Rotation of x in the frame", "°"),
        "shear": Metric(math.asin(x_direction @ y_direction), "Shear in the frame", "°"),
        "distortion": Metric(distortion.max(), "Largest distortion in the frame, in waists", ""),
        "map_error": Metric(np.sqrt(np.mean(residuals**2)), "Rms error of the fitted map, in waists", ""),
    }


def _reduce_picture(picture: Floats, trap_pixels: Floats) -> xr.DataArray:
    """Return the part of the picture around the traps, binned to a size that suits a report."""
    first = np.nanmin(trap_pixels, axis=(0, 1))
    last = np.nanmax(trap_pixels, axis=(0, 1))
    margin = _PICTURE_MARGIN * (last - first).max() + 2
    left, top = np.maximum(first - margin, 0).astype(int)
    right, bottom = (last + margin + 1).astype(int)
    coords = {"row": np.arange(float(picture.shape[0])), "column": np.arange(float(picture.shape[1]))}
    part = xr.DataArray(picture, coords, ("row", "column"))[top:bottom, left:right]
    binning = math.ceil(max(part.shape) / _MAX_STORED_SIDE)
    binned: xr.DataArray = part.coarsen(row=binning, column=binning, boundary="trim").reduce(np.mean)
    return binned.astype(np.float32)
