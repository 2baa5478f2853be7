"""The search for a pattern's grid of spots among other peaks, such as the zeroth order, ghosts and dust.

A line is one column or one row of the grid. The search first finds the directions in which the peaks line up. It then
matches the peaks' projections to the expected lines, and finally refines the result by least squares.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.imaging.peaks import Peaks
from aodlab.base.types import Floats

_MAX_ROTATION = np.radians(33)
_MAX_SHEAR = np.radians(4)
_MIN_ANGLE_STEP = 3e-4  # radians

# These heights are relative to that of a typical spot.
_GHOST_HEIGHT = 0.1  # Fainter peaks are ignored.
_BRIGHT_HEIGHT = 0.6  # Only brighter peaks can show that the grid is larger than the pattern.
_ZEROTH_ORDER_HEIGHT = 3  # A brighter peak is probably the zeroth order, and gets the weight below.
_ZEROTH_ORDER_WEIGHT = 0.5

_MATCH_DISTANCE = 0.3  # A peak belongs to a spot that is within this fraction of the pitch.
_MIN_MATCHED_FRACTION = 0.8
_MAX_EXTRA_LINES = 40  # This many lines of other peaks are considered besides the expected ones.
_MAX_STRIDE = 4
_REFINEMENTS = 3

# This Gaussian has a standard deviation of two bins, which is one blur width.
_BLUR_KERNEL = np.exp(-(np.arange(-4, 5) ** 2) / 8)


class LargerGridError(AodlabError):
    """The frame shows more lines of spots than the pattern has."""


class Lattice(NamedTuple):
    """The affine map from a pattern's coordinates (x, y) to positions in the frame."""

    matrix: Floats  # pixels per unit of x and y
    origin: Floats  # the position of x = y = 0

    def place(self, points: Floats) -> Floats:
        """Return the position (column, row) of each point (x, y)."""
        return np.asarray(points @ self.matrix.T + self.origin)


def grid_points(x: Floats, y: Floats) -> Floats:
    """Return the coordinates (x, y) of every spot of a grid, row by row."""
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def pitch_of(places: Floats) -> float:
    """Return the smallest distance between any two of the positions."""
    return float(_neighbour_distances(places).min())


def _neighbour_distances(positions: Floats) -> Floats:
    from scipy import spatial

    # The closest match of each position is the position itself, so the second closest is taken.
    distances, _ = spatial.KDTree(positions).query(positions, 2)
    return np.asarray(distances[:, 1])


def find_lattice(peaks: Peaks, x: Floats, y: Floats, turn: Floats, min_extra_height: float = _BRIGHT_HEIGHT) -> Lattice:
    """Find the map that puts a pattern's spots on the peaks of a frame.

    `x` and `y` are the coordinates of the lit columns and rows, in any unit. `turn` is an orthogonal matrix that
    roughly maps their directions to those of the frame, as the camera is mounted. Further lines of spots are refused if
    they are brighter than `min_extra_height` times a typical spot.
    """
    is_considered = peaks.heights > _GHOST_HEIGHT * peaks.typical
    positions = peaks.places[is_considered]
    heights = peaks.heights[is_considered] / peaks.typical
    spots = grid_points(x, y)
    if len(positions) < 2:
        raise AodlabError(f"The image shows one spot, but the pattern has {len(spots)}.")
    weights = np.where(heights > _ZEROTH_ORDER_HEIGHT, _ZEROTH_ORDER_WEIGHT, np.minimum(heights, 1) ** 2)
    lines = (np.unique(x), np.unique(y))
    estimate = _estimate_lattice(positions @ turn, weights, lines, peaks.radius)
    if estimate is None:
        raise _too_few_spots_error(min(len(positions), len(spots) - 1), len(spots))
    lattice = _refine_lattice(Lattice(turn @ estimate.matrix, turn @ estimate.origin), positions, spots)
    _refuse_larger_grid(lattice, positions[heights > min_extra_height], *lines)
    return lattice


def _too_few_spots_error(found: int, expected: int) -> AodlabError:
    return AodlabError(f"Only {found} of the pattern's {expected} lit spots were found where a grid would put them.")


def _axes_by_line_count(lines: tuple[Floats, Floats]) -> tuple[int, int]:
    """Return both axes, the one with fewer lines first. It has more spots on each line, so it is easier to find."""
    return (1, 0) if len(lines[1]) < len(lines[0]) else (0, 1)


def _estimate_lattice(
    positions: Floats, weights: Floats, lines: tuple[Floats, Floats], radius: float
) -> Lattice | None:
    """Estimate the lattice one axis at a time. Return None if the peaks form too few lines."""
    neighbour_distance = float(np.median(_neighbour_distances(positions)))
    # The blur is the distance, in pixels, by which a peak may miss its line and still count fully.
    blur = max(radius / 2, 0.08 * min(neighbour_distance, 20 * radius))
    normals = _find_normals(positions, weights, lines, blur)
    projections = positions @ normals.T
    scale = np.zeros(2)
    offset = np.zeros(2)
    for axis in _axes_by_line_count(lines):
        match = _match_lines(projections[:, axis], weights, lines[axis], len(lines[1 - axis]), blur)
        if match is None:
            return None
        scale[axis], offset[axis] = match
        # Peaks that lie on none of this axis's lines are ignored for the other axis.
        distance = _distance_to_nearest(scale[axis] * lines[axis] + offset[axis], projections[:, axis])
        weights = np.where(distance < max(3 * blur, _MATCH_DISTANCE * neighbour_distance), weights, 0)
    for axis in (0, 1):
        if len(lines[axis]) == 1:
            # A single line does not determine a scale, so it takes that of the other axis.
            scale[axis] = scale[1 - axis]
            offset[axis] -= scale[axis] * lines[axis][0]
    inverse = np.linalg.inv(normals)
    return Lattice(inverse * scale, inverse @ offset)


def _blurred_histogram(values: Floats, weights: Floats, blur: float) -> tuple[Floats, float]:
    """Return the density of the values in bins of half the blur, and the value at the first bin."""
    start = float(values.min()) - 4 * blur
    exact_bin = 2 * (values - start) / blur
    lower_bin = exact_bin.astype(int)
    size = int(lower_bin.max()) + len(_BLUR_KERNEL) + 1
    # Each weight is shared between the two nearest bins.
    lower_share = np.bincount(lower_bin, weights * (1 - exact_bin + lower_bin), size)
    upper_share = np.bincount(lower_bin + 1, weights * (exact_bin - lower_bin), size)
    return np.convolve(lower_share + upper_share, _BLUR_KERNEL, "same"), start


def _find_normals(positions: Floats, weights: Floats, lines: tuple[Floats, Floats], blur: float) -> Floats:
    """Return the unit normals of the columns and of the rows.

    They are the directions in which the projections of the peaks form the sharpest histograms.
    """
    extent = float(np.ptp(positions, axis=0).max())
    angle_step = max(0.5 * blur / extent, _MIN_ANGLE_STEP)

    def normal(axis: int, angle: float) -> Floats:
        direction = angle + axis * np.pi / 2
        return np.array([np.cos(direction), np.sin(direction)])

    def sharpness(axis: int, angle: float) -> float:
        density, _ = _blurred_histogram(positions @ normal(axis, angle), weights, blur)
        return float(np.sum(density**2))

    def sharpest_angle(axis: int, middle: float, max_deviation: float) -> float:
        steps = int(max_deviation / angle_step)
        candidates = middle + angle_step * np.arange(-steps, steps + 1)
        return float(candidates[np.argmax([sharpness(axis, angle) for angle in candidates])])

    first, second = _axes_by_line_count(lines)
    rotation = sharpest_angle(first, 0, _MAX_ROTATION)
    angles = [rotation, rotation]
    # If all spots lie on one line, nothing shows the direction of the lines that cross it.
    if len(lines[first]) > 1:
        angles[second] = sharpest_angle(second, rotation, _MAX_SHEAR)
    return np.array([normal(axis, angles[axis]) for axis in (0, 1)])


def _distance_to_nearest(ordered: Floats, values: Floats) -> Floats:
    return np.asarray(np.abs(ordered[_index_of_nearest(ordered, values)] - values))


def _index_of_nearest(ordered: Floats, values: Floats) -> NDArray[np.intp]:
    """Return, for each value, the index of the closest entry of the ascending array `ordered`."""
    midpoints = (ordered[1:] + ordered[:-1]) / 2
    return np.searchsorted(midpoints, values)


def _match_lines(
    projections: Floats, weights: Floats, expected: Floats, spots_per_line: int, blur: float
) -> tuple[float, float] | None:
    """Return the scale and the offset that put the most weight on the expected lines, or None if too few are seen."""
    # The observed lines are the highest maxima of the histogram. A parabola gives their positions between bins.
    density, start = _blurred_histogram(projections, weights, blur)
    maxima = 1 + np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:]))
    maxima = np.sort(maxima[np.argsort(-density[maxima])[: len(expected) + _MAX_EXTRA_LINES]])
    if len(maxima) < min(2, len(expected)):
        return None
    before = density[maxima - 1]
    strength = density[maxima]
    after = density[maxima + 1]
    observed = start + blur / 2 * (maxima + 0.5 * (after - before) / (2 * strength - before - after))
    if len(expected) == 1:
        return 0.0, float(observed[strength.argmax()])
    strength = np.minimum(strength, spots_per_line)

    # Each candidate takes one observed line as the first expected line, and another as the last.
    choices = max(0, len(observed) - len(expected)) + 3
    first, last = (ends.ravel() for ends in np.meshgrid(observed[:choices], observed[-choices:]))
    is_ordered = last > first
    first = first[is_ordered]
    last = last[is_ordered]
    scale = (last - first) / np.ptp(expected)

    # These arrays are indexed [candidate, line].
    predicted = first[:, None] + scale[:, None] * (expected - expected[0])
    tolerance = _MATCH_DISTANCE * scale[:, None] * np.diff(expected).min()
    relative_error = _distance_to_nearest(observed, predicted) / tolerance
    scores = strength[_index_of_nearest(observed, predicted)] * np.maximum(0, 1 - relative_error**2)
    best = np.sum(scores, axis=1).argmax()
    return float(scale[best]), float(first[best] - scale[best] * expected[0])


def _refine_lattice(lattice: Lattice, positions: Floats, spots: Floats) -> Lattice:
    """Match each spot to its nearest peak, fit the lattice to the matches by least squares, and repeat."""
    from scipy import spatial

    tree = spatial.KDTree(positions)
    for _ in range(_REFINEMENTS):
        predicted = lattice.place(spots)
        distance, nearest = tree.query(predicted)
        matched = distance < _MATCH_DISTANCE * pitch_of(predicted)
        if matched.sum() < max(2, _MIN_MATCHED_FRACTION * len(spots)):
            raise _too_few_spots_error(int(matched.sum()), len(spots))
        matched_positions = positions[nearest[matched]]
        mean_spot = spots[matched].mean(axis=0)
        mean_position = matched_positions.mean(axis=0)
        offsets = spots[matched] - mean_spot
        # The fit finds a correction to the matrix. For a single row, the estimate across the row then stays as it is.
        residuals = matched_positions - mean_position - offsets @ lattice.matrix.T
        matrix = lattice.matrix + np.linalg.lstsq(offsets, residuals, rcond=1e-9)[0].T
        lattice = Lattice(matrix, mean_position - matrix @ mean_spot)
    return lattice


def _refuse_larger_grid(lattice: Lattice, bright_positions: Floats, x: Floats, y: Floats) -> None:
    """Refuse a frame with further lines of spots, since the pattern would fit any part of a larger grid.

    They are looked for beyond each edge, and between the pattern's lines.
    """
    from scipy import spatial

    tree = spatial.KDTree(bright_positions)
    pitch = pitch_of(lattice.place(grid_points(x, y)))
    for name, lines in (("column", x), ("row", y)):
        # A single line has no spacing that would say where another should lie.
        if len(lines) < 2:
            continue
        steps = np.diff(lines)
        searches = [(lines[:1] - steps[0], pitch), (lines[-1:] + steps[-1], pitch)]
        # The pattern may also have been matched to every second line of the frame, every third, and so on.
        searches += [(lines[:-1] + steps / stride, pitch / stride) for stride in range(2, _MAX_STRIDE + 1)]
        for further_lines, spacing in searches:
            spots = grid_points(further_lines, y) if name == "column" else grid_points(x, further_lines)
            distance, _ = tree.query(lattice.place(spots))
            if (distance < _MATCH_DISTANCE * spacing).mean() >= _MIN_MATCHED_FRACTION:
                raise LargerGridError(f"The image shows more {name}s of spots than the pattern's {len(lines)}.")
