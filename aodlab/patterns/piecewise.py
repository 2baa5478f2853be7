"""Follows any curve over u from 0 to 1 with quintics laid end to end."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.patterns.tones import MAX_TERMS, evaluate

_SHORTEST = 2.0**-12
_MOST_PIECES = 512
_POWERS = np.arange(MAX_TERMS)
_CHOOSE = np.array([[math.comb(n, k) for k in _POWERS] for n in _POWERS], float)
# Chebyshev and Lobatto's points include both ends, so neighbouring pieces meet exactly.
_NODES = (1 - np.cos(np.pi * _POWERS / (MAX_TERMS - 1))) / 2
_THROUGH_NODES = np.linalg.inv(np.vander(_NODES, increasing=True))
_CHECKS = np.linspace(0, 1, 41)
_TO_BERNSTEIN = _CHOOSE / _CHOOSE[-1]
_FROM_BERNSTEIN = np.linalg.inv(_TO_BERNSTEIN)
_MARGIN = 0.8  # of the tolerance, since the error is looked at only here and there


class Piece(NamedTuple):
    start: float
    end: float
    series: Floats  # [curve, term], in a variable that runs from 0 to 1 over the piece


def part_of(pieces: Iterable[Piece], start: float, end: float) -> Floats:
    """The series over a stretch that lies within one of the pieces."""
    piece = next(piece for piece in pieces if piece.end > (start + end) / 2)
    if (start, end) == piece[:2]:
        return piece.series
    origin = (start - piece.start) / (piece.end - piece.start)
    scale = (end - start) / (piece.end - piece.start)
    substitute = _CHOOSE * origin ** np.maximum(_POWERS[:, None] - _POWERS, 0) * scale**_POWERS
    terms = piece.series.shape[1]
    return np.asarray(piece.series @ substitute[:terms, :terms])


def values_of(pieces: list[Piece], u: Floats) -> Floats:
    """[point, curve]."""
    found = np.empty((len(u), len(pieces[0].series)))
    for piece in pieces:
        later = u >= piece.start
        found[later] = evaluate(piece.series, (u[later] - piece.start) / (piece.end - piece.start))
    return found


def follow(
    curves: Callable[[Floats], Floats], allowed: Callable[[Floats], Floats | float], edges: Iterable[float] = (0.0, 1.0)
) -> list[Piece]:
    """`curves(u)` gives values [point, curve], and `allowed(values)` the error that each may have.

    A piece is halved until it is close enough. It passes below 0 or above 1 only if its curve does.
    """
    done: list[Piece] = []
    waiting = list(pairwise(edges))[::-1]
    while waiting:
        start, end = waiting.pop()
        wanted = curves(start + (end - start) * _CHECKS)
        series = _within_range((_THROUGH_NODES @ curves(start + (end - start) * _NODES)).T, wanted)
        if (np.abs(evaluate(series, _CHECKS) - wanted) <= _MARGIN * allowed(wanted)).all():
            done.append(Piece(start, end, series))
        elif end - start > _SHORTEST and len(done) < _MOST_PIECES:
            middle = (start + end) / 2
            waiting += [(middle, end), (start, middle)]
        else:
            raise AodlabError(
                f"The profile turns too sharply near u = {start:.3g} to be followed within its tolerance, by up to "
                f"{_MOST_PIECES} pieces. Smooth it, or give Profile a larger tolerance."
            )
    return done


def _within_range(series: Floats, wanted: Floats) -> Floats:
    """A polynomial stays between the least and the most of its Bernstein coefficients, so those are clipped."""
    low = np.where(wanted.min(axis=0) >= 0, 0, -np.inf)
    high = np.where(wanted.max(axis=0) <= 1, 1, np.inf)
    clipped = np.clip(_TO_BERNSTEIN @ series.T, low, high)
    return np.asarray((_FROM_BERNSTEIN @ clipped).T)
