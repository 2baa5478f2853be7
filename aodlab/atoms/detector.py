"""Detection of atoms: from a frame of fluorescence to an occupancy."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aodlab.atoms.pixel_weights import gaussian_half_width, learn_weights, place_windows
from aodlab.atoms.site_search import find_sites
from aodlab.atoms.thresholds import fit_thresholds, guess_occupancy, otsu_threshold
from aodlab.atoms.training_frames import checked_stack
from aodlab.base.arguments import integer, number, real_array, short_repr
from aodlab.base.errors import AodlabError, warn
from aodlab.base.files import MEGABYTE, check_format, decode, parse_json, read_bytes, write_bytes
from aodlab.base.imaging.lattice import pitch_of
from aodlab.base.quantities import without_units
from aodlab.base.types import Floats, PathLike
from aodlab.patterns.storage import checked_object

_FORMAT_VERSION = 2  # Version 2 adds the weights. A detector without them is still written in version 1.
_MAX_GOOD_ERROR_RATE = 0.05
_LEARNING_ROUNDS = 2
_MAX_FRAMES_FOR_WEIGHTS = 1000  # More would not improve the weights. The thresholds use all frames.
_BACKGROUND_DISTANCE = 3  # radii from every site, beyond which a pixel shows the background
_MAX_BACKGROUND_PIXELS = 400
# A frame is taken for damaged if its background varies this many times as much as in the frames for learning.
_MAX_BACKGROUND_NOISE_RATIO = 5
# Counts must be this many standard deviations of the noise to be taken for an atom when there are no thresholds.
# The two halves of a single Gaussian are 2.7 of their own standard deviations apart.
_MIN_SIGNAL_TO_NOISE = 5.5


class _PixelMap(NamedTuple):
    """The pixels to read from frames of one shape, as indices into the flattened frame."""

    shape: tuple[int, ...]
    site_pixels: NDArray[np.intp]  # [site, pixel]
    weights: NDArray[np.float32]  # [site, pixel]
    weight_sums: NDArray[np.float32]  # [site]
    background_pixels: NDArray[np.intp]


class Detector:
    """Finds which sites hold an atom in a camera's frame.

    Call the detector with a frame, indexed [row, column]. It returns the occupancy as a boolean array, with one value
    for each site. A site is occupied if its `counts` exceed its threshold. `Detector.learn` finds the sites, the
    weights of their pixels and the thresholds from a stack of frames.

    Parameters
    ----------
    sites : array_like
        The (column, row) of each site, in pixels. The last axis has the length 2, and the other axes give the shape of
        the occupancy.
    thresholds : float or array_like, optional
        The counts above which a site is occupied, as one value or one for each site. Without thresholds, each frame is
        split where its sites' counts fall into two groups.
    radius : float
        The half width at half maximum of an atom's image, in pixels.

    Attributes
    ----------
    sites : numpy.ndarray
        The (column, row) of each site, in pixels.
    thresholds : numpy.ndarray or None
        Each site's threshold, in the frame's units.
    radius : float
        The half width at half maximum of an atom's image, in pixels.
    error_rates : numpy.ndarray or None
        Each site's probability of a wrong reading, if the detector was learnt from frames.
    frame_shape : tuple of int or None
        The shape of the frames that it was learnt from. Frames of any other shape are refused.

    Raises
    ------
    AodlabError
        If the sites are not pairs of coordinates in a frame, the thresholds do not match them, or the radius is not
        from 0.3 to 100 pixels.

    Examples
    --------
    >>> from aodlab.atoms import Detector
    >>> frame = np.zeros((20, 40))
    >>> frame[9:12, 9:12] = frame[9:12, 29:32] = 100
    >>> detector = Detector([(10, 10), (20, 10), (30, 10)], thresholds=20)
    >>> detector(frame).tolist()
    [True, False, True]
    """

    def __init__(self, sites: ArrayLike, thresholds: ArrayLike | None = None, *, radius: float = 1.8) -> None:
        self.sites = real_array("sites", sites, "pixels")
        holds_pairs = self.sites.ndim >= 2 and self.sites.shape[-1] == 2 and self.sites.size > 0
        if not holds_pairs or not (self.sites >= 0).all():
            raise AodlabError(f"sites must hold a (column, row) in the frame for each site, not {short_repr(sites)}.")
        self.thresholds = None if thresholds is None else self._broadcast_to_sites("thresholds", thresholds)
        self.radius = number("radius", radius, 0.3, 100, " pixels")
        self.error_rates: Floats | None = None
        self.frame_shape: tuple[int, ...] | None = None
        self._weights: Floats | None = None  # a window for each site, or None for Gaussian weights
        self._background_noise: float | None = None  # the standard deviation of the background pixels in learning
        self._pixel_map: _PixelMap | None = None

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
        """Find a grid of sites, the shape of an atom's image and the thresholds, from frames of randomly loaded atoms.

        The grid must be about evenly spaced, and the camera may be an EMCCD or an sCMOS camera. No labels are needed.
        By default x rises with the frame's column, and y with its row.

        Parameters
        ----------
        frames : array_like
            At least 10 frames, indexed [frame, row, column].
        shape : int or tuple of int
            The number of sites along (y, x), or along x for a single row. It becomes the shape of the occupancy.
        flip_x, flip_y : bool
            Whether x, or y, runs in the opposite direction in the frame.
        transpose : bool
            Whether x changes with the row and y with the column.

        Returns
        -------
        Detector
            A detector with sites, thresholds and error rates, for frames of the same shape.

        Raises
        ------
        AodlabError
            If there are too few frames, they show no grid of this shape, or they were not loaded at random.

        Warns
        -----
        AodlabWarning
            If any site's error rate is above 5 %, or if frames are left out because they are incomplete.
        """
        stack = checked_stack(frames)
        sizes = [integer("shape", size, 1, 1024) for size in np.atleast_1d(shape)]
        if len(sizes) > 2 or math.prod(sizes) < 2:
            raise AodlabError(
                f"shape is {short_repr(shape)}; it must be (rows, columns) or one number, of 2 sites or more."
            )
        orientation = np.diag([-1.0 if flip_x else 1.0, -1.0 if flip_y else 1.0])
        if transpose:
            orientation = orientation[::-1]
        sites, radius = find_sites(stack, sizes[-1], math.prod(sizes[:-1]), orientation)
        pitch = pitch_of(sites)

        detector = cls(sites.reshape(*sizes, 2), radius=min(radius, pitch / 3))
        sample = stack[:: math.ceil(len(stack) / _MAX_FRAMES_FOR_WEIGHTS)]
        for _ in range(_LEARNING_ROUNDS):
            counts, backgrounds, _ = detector._measure_stack(sample)
            learnt = learn_weights(sample, backgrounds, guess_occupancy(counts), sites, detector.radius, pitch)
            sites = learnt.sites
            detector = cls(sites.reshape(*sizes, 2), radius=learnt.radius)
            detector._weights = learnt.weights.astype(np.float32).astype(float)
        detector.frame_shape = stack.shape[1:]
        counts, _, background_noise = detector._measure_stack(stack)
        detector._background_noise = float(np.percentile(background_noise, 90))
        flat_shape = (len(sites), -1)
        thresholds, error_rates = fit_thresholds(
            counts, learnt.weights.reshape(flat_shape), learnt.images.reshape(flat_shape)
        )
        detector.thresholds = thresholds.reshape(sizes)
        detector.error_rates = error_rates.reshape(sizes)
        if poor_sites := np.count_nonzero(error_rates > _MAX_GOOD_ERROR_RATE):
            warn(f"At {poor_sites} sites, atoms are told from none with an error above 5 %. Expose longer.")
        return detector

    @property
    def error_rate(self) -> float:
        """The mean probability of a wrong reading, or NaN if the detector was not learnt from frames.

        It is estimated from a model of the camera's noise that is fitted to the counts, and holds for frames that are
        filled like those from which the detector was learnt. It includes atoms that are missed because they are lost
        during the exposure.
        """
        return math.nan if self.error_rates is None else float(self.error_rates.mean())

    def counts(self, frame: ArrayLike) -> NDArray[np.float32]:
        """Return the signal at each site, which is what is compared with the site's threshold.

        Parameters
        ----------
        frame : array_like
            One frame, indexed [row, column].

        Returns
        -------
        numpy.ndarray
            The weighted mean of the pixels around each site, above the frame's background. It is in the frame's units,
            and has the shape of the occupancy. The weights are a Gaussian, unless they were learnt from frames.

        Raises
        ------
        AodlabError
            If the frame has the wrong shape, does not cover every site, or has values that are not finite where it is
            read.
        """
        counts, _ = self._measure(frame)
        return counts

    def __call__(self, frame: ArrayLike, *, refuse_damaged: bool = False) -> NDArray[np.bool_]:
        """Return which sites hold an atom.

        Parameters
        ----------
        frame : array_like
            One frame, indexed [row, column].
        refuse_damaged : bool
            Whether to refuse a frame whose background varies five times as much as in the frames for learning, as it
            does if the frame is torn or flooded with light. Only a learnt detector can tell.

        Returns
        -------
        numpy.ndarray of bool
            The occupancy, with one value for each site.

        Raises
        ------
        AodlabError
            If `counts` refuses the frame, or it is refused as damaged.
        """
        counts, background = self._measure(frame)
        if refuse_damaged:
            self._require_usual_noise(float(background.std()))
        if self.thresholds is not None:
            return np.asarray(counts > self.thresholds)
        assert self._pixel_map is not None
        noise = float(background.std() * np.linalg.norm(self._pixel_map.weights[0]))
        min_signal = _MIN_SIGNAL_TO_NOISE * noise
        split = otsu_threshold(counts.ravel())
        # If even the dimmer group is well above the background, every site is occupied.
        all_occupied = counts[counts <= split].mean() > max(min_signal, split / 2)
        threshold = 0 if all_occupied else max(split, min_signal)
        return np.asarray(counts > threshold)

    def save(self, path: PathLike) -> Path:
        """Write the detector to a JSON file.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Returns
        -------
        pathlib.Path
            The file that was written.

        Raises
        ------
        AodlabError
            If the file cannot be written.
        """
        content = {
            "format": "aodlab.detector",
            "format_version": 1 if self._weights is None else _FORMAT_VERSION,
            "radius": self.radius,
            "frame_shape": self.frame_shape,
            "sites": self.sites.tolist(),
            "thresholds": None if self.thresholds is None else self.thresholds.tolist(),
            "error_rates": None if self.error_rates is None else self.error_rates.tolist(),
        }
        if self._weights is not None:
            content["weights"] = self._weights.reshape(*self.sites.shape[:-1], *self._weights.shape[1:]).tolist()
        if self._background_noise is not None:
            content["background_noise"] = self._background_noise
        return write_bytes(path, f"{json.dumps(content)}\n".encode())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a detector from a file that `save` wrote.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        Detector
            The stored detector.

        Raises
        ------
        AodlabError
            If the file cannot be read, or does not hold a valid detector.
        """
        content = parse_json(decode(read_bytes(path, 100 * MEGABYTE), path), path)
        header = content if isinstance(content, dict) else {}
        check_format(path, header.pop("format", None), header.pop("format_version", None), "detector", _FORMAT_VERSION)
        try:
            optional_keys = ("thresholds", "error_rates", "frame_shape", "weights", "background_noise")
            stored = checked_object(content, "a detector", ("sites", "radius"), optional_keys)
            detector = cls(stored["sites"], stored.get("thresholds"), radius=stored["radius"])
            if stored.get("error_rates") is not None:
                detector.error_rates = detector._broadcast_to_sites("error_rates", stored["error_rates"])
            if stored.get("frame_shape") is not None:
                sizes = real_array("frame_shape", stored["frame_shape"]).ravel()
                detector.frame_shape = tuple(integer("frame_shape", size, 1, 10**6) for size in sizes)
            if stored.get("weights") is not None:
                detector._weights = _check_weights(stored["weights"], detector.sites.shape[:-1])
            if stored.get("background_noise") is not None:
                detector._background_noise = number("background_noise", stored["background_noise"], 0)
        except AodlabError as error:
            raise AodlabError(f"{path}: {error}") from None
        return detector

    def __repr__(self) -> str:
        sizes = " × ".join(str(size) for size in reversed(self.sites.shape[:-1]))
        error_rate = "" if self.error_rates is None else f", error rate {self.error_rate:.2g}"
        return f"<Detector: {sizes} sites{error_rate}>"

    def _require_usual_noise(self, noise: float) -> None:
        usual = self._background_noise
        if usual is None or self.thresholds is None:
            return
        # A very quiet background may vary by a large factor and still be far too faint to pass for an atom.
        if noise > _MAX_BACKGROUND_NOISE_RATIO * usual and noise > np.median(self.thresholds):
            raise AodlabError(
                f"The frame's background varies by {noise:.3g} counts, but by {usual:.3g} in the frames that the "
                "detector was learnt from. The frame is damaged or has stray light, or the camera's gain has changed."
            )

    def _broadcast_to_sites(self, name: str, values: ArrayLike) -> Floats:
        array = real_array(name, values)
        shape = self.sites.shape[:-1]
        if array.shape not in ((), shape) or not np.isfinite(array).all():
            raise AodlabError(f"{name} must be one finite number, or one for each of {shape} sites.")
        return np.broadcast_to(array, shape).copy()

    def _measure_stack(self, stack: NDArray[Any]) -> tuple[Floats, Floats, Floats]:
        """Return the counts as [frame, site], and the mean and the standard deviation of each frame's background."""
        measured = [self._measure(frame) for frame in stack]
        counts = np.array([counts.ravel() for counts, _ in measured], float)
        means, deviations = np.array([(background.mean(), background.std()) for _, background in measured], float).T
        return counts, means, deviations

    def _measure(self, frame: ArrayLike) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Return each site's counts, and the values of the background pixels."""
        image = np.asarray(without_units("A frame", frame))
        if image.dtype.kind not in "fiub":
            raise AodlabError(f"A frame must be real numbers, not {short_repr(frame)}.")
        if self._pixel_map is None or self._pixel_map.shape != image.shape:
            self._pixel_map = self._map_pixels(image.shape)
        pixel_map = self._pixel_map

        # The highest and the lowest 2 % are left out of the background, which removes hot pixels.
        background = np.sort(image.take(pixel_map.background_pixels)).astype(np.float32)
        outliers = len(background) // 50
        background = background[outliers : len(background) - outliers]
        signal = np.vecdot(image.take(pixel_map.site_pixels).astype(np.float32), pixel_map.weights)
        counts = signal - pixel_map.weight_sums * (background.sum() / len(background))
        if not math.isfinite(counts.sum()):
            raise AodlabError("The frame holds values that are not finite.")
        return counts.reshape(self.sites.shape[:-1]), background

    def _map_pixels(self, shape: tuple[int, ...]) -> _PixelMap:
        """Choose and weight the pixels around each site, for frames of this shape."""
        if len(shape) != 2 or self.frame_shape not in (None, shape):
            raise AodlabError(f"The frame has the shape {shape}; it must be {self.frame_shape or '[row, column]'}.")
        height, width = shape
        sites = self.sites.reshape(-1, 2)
        if (np.rint(sites) >= (width, height)).any():
            raise AodlabError(f"Some sites lie outside the frame, which has {width} columns and {height} rows.")

        if self._weights is None:
            windows = place_windows(sites, gaussian_half_width(self.radius), shape)
            weights = windows.gaussian(self.radius).reshape(len(sites), -1)
            pixels = windows.pixels.reshape(len(sites), -1)
            weight_sums = np.ones(len(sites))
        else:
            windows = place_windows(sites, self._weights.shape[-1] // 2, shape)
            all_weights = (self._weights * windows.in_frame).reshape(len(sites), -1)
            # Only pixels that have a weight are read.
            needed = np.count_nonzero(all_weights, axis=1).max()
            chosen = np.argsort(all_weights == 0, axis=1, kind="stable")[:, :needed]
            weights = np.take_along_axis(all_weights, chosen, axis=1)
            pixels = np.take_along_axis(windows.pixels.reshape(len(sites), -1), chosen, axis=1)
            weight_sums = weights.sum(axis=1)
        return _PixelMap(
            shape=shape,
            site_pixels=pixels,
            weights=weights.astype(np.float32),
            weight_sums=weight_sums.astype(np.float32),
            background_pixels=_choose_background_pixels(shape, sites, self.radius),
        )


def _choose_background_pixels(shape: tuple[int, ...], sites: Floats, radius: float) -> NDArray[np.intp]:
    """Return pixels that are far from every site and spread over the frame. In a crowded frame, the furthest serve."""
    from scipy import ndimage

    columns, rows = np.rint(sites).astype(int).T
    has_no_site = np.ones(shape, bool)
    has_no_site[rows, columns] = False
    distance = ndimage.distance_transform_edt(has_no_site).ravel()
    min_distance = min(_BACKGROUND_DISTANCE * radius, np.percentile(distance, 95))
    candidates = np.flatnonzero(distance >= min_distance)
    count = min(len(candidates), _MAX_BACKGROUND_PIXELS)
    return np.asarray(candidates[np.linspace(0, len(candidates) - 1, count).astype(int)])


def _check_weights(stored: object, site_shape: tuple[int, ...]) -> Floats:
    """Return stored weights as [site, row, column], or refuse them."""
    weights = real_array("weights", stored)
    side = weights.shape[-1] if weights.ndim else 0
    if weights.shape != (*site_shape, side, side) or side % 2 == 0 or not np.isfinite(weights).all():
        raise AodlabError(f"weights must hold a square of finite numbers, with an odd side, for {site_shape} sites.")
    return weights.reshape(-1, side, side)
