"""The polynomial that gives a spot's position in a camera's frame from its two frequencies, and its inverse."""

from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import polynomial

from aodlab.base.types import Floats

MAX_DEGREE = 5
_DEGREES = (MAX_DEGREE, 3, 1)  # A lens's distortion has only odd orders.
_POINTS_PER_TERM = 2
_NEWTON_STEPS = 12
_INVERSE_TOLERANCE = 1e-6  # pixels


class PixelMap(NamedTuple):
    """A map from (x, y) in Hz to (column, row) in pixels. Both are arrays whose last axis has the length 2.

    With a single AOD, y is the distance from the row of tweezers, on the same scale as x.
    """

    coefficients: Floats  # [power of u, power of v, column or row], where (u, v) = ((x, y) − centre) / scale
    centre: Floats  # Hz
    scale: float  # Hz

    @classmethod
    def fit(cls, frequencies: Floats, positions: Floats, axes: int) -> Self:
        """Fit the polynomial of the highest degree that these spots determine well."""
        centre = frequencies.mean(axis=0)
        scale = float(np.abs(frequencies - centre).max())
        u, v = ((frequencies - centre) / scale).T
        powers = _choose_powers(frequencies, axes)
        terms = np.stack([u**i * v**j for i, j in powers], axis=1)
        coefficients = np.zeros((MAX_DEGREE + 1, MAX_DEGREE + 1, 2))
        coefficients[tuple(np.transpose(powers))] = np.linalg.lstsq(terms, positions)[0]
        if axes == 1:
            column_slope, row_slope = coefficients[1, 0]
            coefficients[0, 1] = (-row_slope, column_slope)
        return cls(coefficients, centre, scale)

    @property
    def matrix(self) -> Floats:
        """The change of (column, row) for each Hz of (x, y), at the centre."""
        return np.column_stack([self.coefficients[1, 0] / self.scale, self.coefficients[0, 1] / self.scale])

    @property
    def hz_per_pixel(self) -> float:
        return float(abs(np.linalg.det(self.matrix)) ** -0.5)

    @property
    def is_mirrored(self) -> bool:
        """Whether a turn from x towards y runs from the frame's rising rows towards its rising columns."""
        return bool(np.linalg.det(self.matrix) < 0)

    def position(self, frequencies: Floats) -> Floats:
        return _evaluate(self.coefficients, (frequencies - self.centre) / self.scale)

    def frequency(self, positions: Floats) -> Floats:
        """Invert the map by Newton's method. A position that it does not reach gives NaN."""
        derivatives = [np.asarray(polynomial.polyder(self.coefficients, axis=axis), float) for axis in (0, 1)]
        point = (positions - self.coefficients[0, 0]) @ np.linalg.inv(self.matrix * self.scale).T
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                error = _evaluate(self.coefficients, point) - positions
                along_u, along_v = (_evaluate(derivative, point) for derivative in derivatives)
                step = np.stack([_cross(error, along_v), _cross(along_u, error)], axis=-1)
                point = point - step / _cross(along_u, along_v)[..., None]
            error = np.abs(_evaluate(self.coefficients, point) - positions).max(axis=-1, keepdims=True)
        return np.where(error < _INVERSE_TOLERANCE, self.centre + self.scale * point, np.nan)


def _choose_powers(frequencies: Floats, axes: int) -> list[tuple[int, int]]:
    """Return the powers of u and v in each term."""
    line_count = min(len(np.unique(frequencies[:, axis])) for axis in range(axes))
    for degree in _DEGREES:
        powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i if axes == 2 else 1)]
        if line_count > degree + 1 and len(frequencies) >= _POINTS_PER_TERM * len(powers):
            break
    return powers


def _evaluate(coefficients: Floats, points: Floats) -> Floats:
    values = np.asarray(polynomial.polyval2d(points[..., 0], points[..., 1], coefficients), float)
    return np.moveaxis(values, 0, -1)


def _cross(a: Floats, b: Floats) -> Floats:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])
