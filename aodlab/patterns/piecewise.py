"""The approximation of curves on 0 ≤ u ≤ 1 by piecewise polynomials of degree five."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.patterns.tones import MAX_TERMS, evaluate

_MIN_PIECE_LENGTH = 2.0**-12
_MAX_PIECES = 512
_POWERS = np.arange(MAX_TERMS)
_BINOMIALS = np.array([[math.comb(n, k) for k in _POWERS] for n in _POWERS], float)

# Each piece interpolates its curve at the Chebyshev-Lobatto nodes. They include both ends, so neighbouring pieces
# meet exactly.
_NODES = (1 - np.cos(np.pi * _POWERS / (MAX_TERMS - 1))) / 2
_NODE_VALUES_TO_SERIES = np.linalg.inv(np.vander(_NODES, increasing=True))

# The error is known only at these points, so it must stay below the tolerance by a safety factor.
_TEST_POINTS = np.linspace(0, 1, 41)
_SAFETY_FACTOR = 0.8

_TO_BERNSTEIN = _BINOMIALS / _BINOMIALS[-1]
_FROM_BERNSTEIN = np.linalg.inv(_TO_BERNSTEIN)


class PolynomialPiece(NamedTuple):
    """The polynomials that approximate one or more curves from u = start to u = end."""

    start: float
    end: float
    series: Floats  # indexed [curve, term], in a variable that runs from 0 to 1 over the piece


def series_over(pieces: Iterable[PolynomialPiece], start: float, end: float) -> Floats:
    """Return the power series for the interval from `start` to `end`, which must lie within one of the pieces.

    The variable of the result runs from 0 to 1 over that interval.
    """
    middle = (start + end) / 2
    piece = next(piece for piece in pieces if piece.end > middle)
    if start == piece.start and end == piece.end:
        return piece.series
    # The piece's variable is origin + scale * v. Row n of the matrix is the binomial expansion of its n-th power.
    origin = (start - piece.start) / (piece.end - piece.start)
    scale = (end - start) / (piece.end - piece.start)
    substitution = _BINOMIALS * origin ** np.maximum(_POWERS[:, None] - _POWERS, 0) * scale**_POWERS
    terms = piece.series.shape[1]
    return np.asarray(piece.series @ substitution[:terms, :terms])


def evaluate_pieces(pieces: list[PolynomialPiece], u: Floats) -> Floats:
    """Return the values of the piecewise curves at `u`, indexed [point, curve]."""
    values = np.empty((len(u), len(pieces[0].series)))
    for piece in pieces:
        # Later pieces overwrite the points that lie beyond this one.
        selected = u >= piece.start
        values[selected] = evaluate(piece.series, (u[selected] - piece.start) / (piece.end - piece.start))
    return values


def approximate(
    curves: Callable[[Floats], Floats],
    tolerance: Callable[[Floats], Floats | float],
    edges: Iterable[float] = (0.0, 1.0),
) -> list[PolynomialPiece]:
    """Approximate curves by polynomial pieces, halving each piece until it is accurate enough.

    `curves(u)` returns values indexed [point, curve], and `tolerance(values)` returns the error that each may have.
    The search begins with the intervals between `edges`. A piece goes below 0 or above 1 only if its curve does.
    """
    pieces: list[PolynomialPiece] = []
    stack = list(pairwise(edges))[::-1]
    while stack:
        start, end = stack.pop()
        exact = curves(start + (end - start) * _TEST_POINTS)
        node_values = curves(start + (end - start) * _NODES)
        series = _clip_to_unit_range((_NODE_VALUES_TO_SERIES @ node_values).T, exact)
        error = np.abs(evaluate(series, _TEST_POINTS) - exact)
        if (error <= _SAFETY_FACTOR * tolerance(exact)).all():
            pieces.append(PolynomialPiece(start, end, series))
        elif end - start > _MIN_PIECE_LENGTH and len(pieces) < _MAX_PIECES:
            middle = (start + end) / 2
            stack += [(middle, end), (start, middle)]
        else:
            raise AodlabError(
                f"The profile turns too sharply near u = {start:.3g} to be followed within its tolerance, by up to "
                f"{_MAX_PIECES} pieces. Smooth it, or give Profile a larger tolerance."
            )
    return pieces


def _clip_to_unit_range(series: Floats, exact: Floats) -> Floats:
    """Keep each polynomial from going below 0 or above 1, unless the exact values of its curve do.

    A polynomial stays between its smallest and largest Bernstein coefficients, so it is enough to clip those.
    """
    low = np.where(exact.min(axis=0) >= 0, 0, -np.inf)
    high = np.where(exact.max(axis=0) <= 1, 1, np.inf)
    clipped = np.clip(_TO_BERNSTEIN @ series.T, low, high)
    return np.asarray((_FROM_BERNSTEIN @ clipped).T)
