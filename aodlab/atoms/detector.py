"""From a frame of fluorescence to an occupancy."""

import json
import math
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aodlab.base.arguments import integer, number, real_array, short_repr
from aodlab.base.errors import AodlabError, warn
from aodlab.base.files import MEGABYTE, check_format, decode, parse_json, read_bytes, write_bytes
from aodlab.base.imaging.lattice import find_lattice, pitch_of, points_of
from aodlab.base.imaging.peaks import find_peaks
from aodlab.base.types import Floats, PathLike
from aodlab.patterns.storage import fields

_VERSION = 1
_LEAST_FRAMES = 10
_MOST_PIXELS = 500_000_000  # in a stack
_WINDOW = 1.5  # radii to each side
_BACKGROUND_PIXELS = 400
_APART = 5.5  # deviations between the two halves of the counts; one Gaussian cut in two gives 2.7
_PRIOR = 3  # frames' worth of all sites, in the estimates for one


class Detector:
    """Call it with a frame, and it gives the occupancy, in the shape of its sites.

    `sites` [..., 2] are the (column, row) of each, in pixels, and `radius` is that of an atom's image at half its
    height. A site is occupied if its weighted mean above the frame's background passes its threshold. Without
    `thresholds`, each frame is split where its sites fall into two groups.
    """

    def __init__(self, sites: ArrayLike, thresholds: ArrayLike | None = None, *, radius: float = 1.8) -> None:
        self.sites = real_array("sites", sites)
        if self.sites.ndim < 2 or self.sites.shape[-1] != 2 or not self.sites.size or not (self.sites >= 0).all():
            raise AodlabError(f"sites must hold a (column, row) in the frame for each site, not {short_repr(sites)}.")
        self.thresholds = None if thresholds is None else self._for_each_site("thresholds", thresholds)
        self.radius = number("radius", radius, 0.3, 100, " pixels")
        self.error_rates: Floats | None = None
        self.frame_shape: tuple[int, ...] | None = None
        self._laid_out: tuple[tuple[int, ...], NDArray[np.intp], NDArray[np.float32], NDArray[np.intp]] | None = None

    def _for_each_site(self, name: str, values: ArrayLike) -> Floats:
        array = real_array(name, values)
        if array.shape not in ((), self.sites.shape[:-1]) or not np.isfinite(array).all():
            raise AodlabError(f"{name} must be one finite number, or one for each of {self.sites.shape[:-1]} sites.")
        return np.broadcast_to(array, self.sites.shape[:-1]).copy()

    @classmethod
    def learn(
        cls,
        frames: ArrayLike,
        shape: int | tuple[int, ...],
        *,
        flip_x: bool = False,
        flip_y: bool = False,
        transpose: bool = False,
    ) -> Self:
        """The sites of an even grid of `shape`, [y, x] or [x], and their thresholds, from randomly loaded frames.

        x rises with the column and y with the row, unless the flips or `transpose` say otherwise.
        """
        stack = _checked_stack(frames)
        counts = [integer("shape", size, 1, 1024) for size in np.atleast_1d(shape)]
        if len(counts) > 2 or math.prod(counts) < 2:
            raise AodlabError(
                f"shape is {short_repr(shape)}; it must be (rows, columns) or one number, of 2 sites or more."
            )
        y, x = (np.arange(float(size)) for size in [1, *counts][-2:])
        peaks = find_peaks(stack.mean(axis=0, dtype=float), len(x) * len(y))
        turn = np.diag([-1.0 if flip_x else 1.0, -1.0 if flip_y else 1.0])[:: -1 if transpose else 1]
        sites = find_lattice(peaks, x, y, turn).place(points_of(x, y))
        detector = cls(sites.reshape(*counts, 2), radius=min(peaks.radius, pitch_of(sites) / 3))
        detector.frame_shape = stack.shape[1:]
        thresholds, errors = _thresholds(np.array([detector.counts(frame).ravel() for frame in stack]))
        detector.thresholds, detector.error_rates = thresholds.reshape(counts), errors.reshape(counts)
        if errors.max() > 0.05:
            warn(f"At {(errors > 0.05).sum()} sites, atoms are told from none with an error above 5 %. Expose longer.")
        return detector

    @property
    def error_rate(self) -> float:
        """The share of wrong readings, as two Gaussians fitted to each site's counts give it; NaN if not learnt."""
        return math.nan if self.error_rates is None else float(self.error_rates.mean())

    def _lay_out(self, shape: tuple[int, ...]) -> tuple[Any, NDArray[np.intp], NDArray[np.float32], NDArray[np.intp]]:
        """The pixels of each site with their weights, and those that give the background."""
        if len(shape) != 2 or self.frame_shape not in (None, shape):
            raise AodlabError(f"The frame has the shape {shape}; it must be {self.frame_shape or '[row, column]'}.")
        places = self.sites.reshape(-1, 1, 1, 2)
        if (np.rint(places) >= shape[::-1]).any():
            raise AodlabError(f"Some sites lie outside the frame, which has {shape[1]} columns and {shape[0]} rows.")
        steps = np.arange(-round(_WINDOW * self.radius), round(_WINDOW * self.radius) + 1)
        columns, rows = np.rint(places[..., 0]) + steps, np.rint(places[..., 1]) + steps[:, None]
        weights = 0.5 ** (((columns - places[..., 0]) ** 2 + (rows - places[..., 1]) ** 2) / self.radius**2)
        weights *= (columns >= 0) & (columns < shape[1]) & (rows >= 0) & (rows < shape[0])
        weights /= weights.sum(axis=(1, 2), keepdims=True)
        pixels = np.ravel_multi_index((rows.astype(int), columns.astype(int)), shape, mode="clip")
        from scipy import ndimage

        unlit = np.ones(shape, bool)
        unlit[np.rint(places[..., 1]).astype(int), np.rint(places[..., 0]).astype(int)] = False
        distance = ndimage.distance_transform_edt(unlit).ravel()
        far = np.flatnonzero(distance >= min(3 * self.radius, np.percentile(distance, 95)))
        dark = far[np.linspace(0, len(far) - 1, min(len(far), _BACKGROUND_PIXELS)).astype(int)]
        return shape, pixels.reshape(len(places), -1), weights.reshape(len(places), -1).astype(np.float32), dark

    def _read(self, frame: ArrayLike) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        image = np.asarray(frame)
        if image.dtype.kind not in "fiu":
            raise AodlabError(f"A frame must be real numbers, not {short_repr(frame)}.")
        if self._laid_out is None or self._laid_out[0] != image.shape:
            self._laid_out = self._lay_out(image.shape)
        _, pixels, weights, dark = self._laid_out
        around = np.sort(image.take(dark)).astype(np.float32)
        around = around[len(around) // 50 : len(around) - len(around) // 50]  # without hot pixels
        counts = np.vecdot(image.take(pixels).astype(np.float32), weights) - around.sum() / len(around)
        if not math.isfinite(counts.sum()):
            raise AodlabError("The frame holds values that are not finite.")
        return counts.reshape(self.sites.shape[:-1]), around

    def counts(self, frame: ArrayLike) -> NDArray[np.float32]:
        """What is held against each site's threshold."""
        return self._read(frame)[0]

    def __call__(self, frame: ArrayLike) -> NDArray[np.bool_]:
        counts, around = self._read(frame)
        if self.thresholds is not None:
            return np.asarray(counts > self.thresholds)
        assert self._laid_out is not None
        noise = float(around.std() * np.linalg.norm(self._laid_out[2][0]))
        split = _split(counts.ravel())
        # If the dimmer group is well above the background too, every site is full.
        dimmer = counts[counts <= split]
        is_full = dimmer.mean() > max(_APART * noise, split / 2)
        return np.asarray(counts > (0 if is_full else max(split, _APART * noise)))

    def save(self, path: PathLike) -> Path:
        """Write the detector as JSON."""
        arrays = {"sites": self.sites, "thresholds": self.thresholds, "error_rates": self.error_rates}
        content = {name: None if values is None else values.tolist() for name, values in arrays.items()}
        head = {"format": "aodlab.detector", "format_version": _VERSION}
        text = json.dumps(head | {"radius": self.radius, "frame_shape": self.frame_shape} | content)
        return write_bytes(path, f"{text}\n".encode())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote."""
        content = parse_json(decode(read_bytes(path, 100 * MEGABYTE), path), path)
        head = content if isinstance(content, dict) else {}
        check_format(path, head.pop("format", None), head.pop("format_version", None), "detector", _VERSION)
        try:
            found = fields(content, "a detector", ("sites", "radius"), ("thresholds", "error_rates", "frame_shape"))
            detector = cls(found["sites"], found.get("thresholds"), radius=found["radius"])
            if found.get("error_rates") is not None:
                detector.error_rates = detector._for_each_site("error_rates", found["error_rates"])
            if found.get("frame_shape") is not None:
                sizes = real_array("frame_shape", found["frame_shape"]).ravel()
                detector.frame_shape = tuple(integer("frame_shape", size, 1, 10**6) for size in sizes)
        except AodlabError as error:
            raise AodlabError(f"{path}: {error}") from None
        return detector

    def __repr__(self) -> str:
        errors = "" if self.error_rates is None else f", error rate {self.error_rate:.2g}"
        return f"<Detector: {' × '.join(map(str, self.sites.shape[-2::-1]))} sites{errors}>"


def _checked_stack(frames: ArrayLike) -> NDArray[Any]:
    try:
        stack = np.asarray(frames)
    except ValueError:
        raise AodlabError("The frames must all have the same shape.") from None
    if stack.ndim != 3 or len(stack) < _LEAST_FRAMES or stack.dtype.kind not in "fiu" or stack.size > _MOST_PIXELS:
        raise AodlabError(
            f"Learning takes a stack [frame, row, column] of at least {_LEAST_FRAMES} frames, and at most "
            f"{_MOST_PIXELS:,} pixels; this has the shape {stack.shape}. With known sites, use Detector(sites)."
        )
    if not np.isfinite(stack.sum(dtype=float)):
        raise AodlabError("The frames hold values that are not finite.")
    return stack


def _split(counts: NDArray[Any]) -> float:
    """Where the two groups are the furthest apart for their sizes (Otsu's rule)."""
    ordered = np.sort(counts).astype(float)
    if len(ordered) < 2:
        return float(ordered[0])
    below = np.arange(1, len(ordered))
    excess = np.cumsum(ordered - ordered.mean())[:-1]
    cut = int(np.argmax(excess**2 / (below * (len(ordered) - below))))
    return float(ordered[: cut + 1].mean() + ordered[cut + 1 :].mean()) / 2


def _thresholds(counts: NDArray[Any]) -> tuple[Floats, Floats]:
    """Fits two Gaussians to each site's counts [frame, site]. A site with few frames of a kind leans on the others."""
    from scipy.special import expit, ndtr

    full = (counts > _split(np.minimum(counts, np.percentile(counts, 99.5)).ravel())).astype(float)
    if not 0 < full.mean() < 1:
        raise AodlabError("The frames do not differ; they must be loaded at random.")
    for _ in range(20):
        means, widths, shares = [], [], []
        for weight in (1 - full, full):
            frames = weight.sum(axis=0)
            sums = (weight * counts).sum(axis=0)
            prior = _PRIOR * np.exp(-frames)  # sites differ in brightness, so the mean leans only where it must
            means.append((sums + prior * sums.sum() / frames.sum()) / (frames + prior))
            squares = (weight * (counts - means[-1]) ** 2).sum(axis=0)
            typical = squares.sum() / frames.sum() + 1e-12 * counts.var()
            widths.append(np.sqrt((squares + _PRIOR**2 * typical) / (frames + _PRIOR**2)))
            shares.append(frames.sum() / counts.size)
        dark, bright = (
            np.log(s / w) - ((counts - m) / w) ** 2 / 2 for m, w, s in zip(means, widths, shares, strict=True)
        )
        full = np.where(counts < means[0], 0, expit(bright - dark))
    gap = means[1] - means[0]
    if np.median(means[0]) > np.median(means[1]) / 2:
        raise AodlabError("The sites are bright in every frame; the frames must be loaded at random.")
    return means[0] + gap * widths[0] / (widths[0] + widths[1]), ndtr(-gap / (widths[0] + widths[1]))
