"""`find_spots` recovers the spots of synthetic camera images."""

import numpy as np
import pytest
from helpers import array

from aodlab import AodlabError, AodlabWarning, MHz, Pattern, procedures

CENTRE_FREQUENCY = 100 * MHz
CENTRE_PIXEL = np.array([230, 205])  # This is the column and the row of the centre frequency.
PIXELS_PER_HZ = 12e-6
SPOT_VARIANCE = 9  # It is in pixels squared.


def draw_spots(pattern, powers, angle, mirror):
    """Return an image of Gaussian spots on a noisy background, and the matrix from frequency to pixel."""
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = PIXELS_PER_HZ * rotation @ mirror
    rows, columns = np.mgrid[:420, :460]
    image = np.random.default_rng(0).normal(100, 1, rows.shape)
    for (y_index, x_index), power in np.ndenumerate(powers):
        frequency = np.array([pattern.x.frequency[x_index], pattern.y.frequency[y_index]])
        column, row = matrix @ (frequency - CENTRE_FREQUENCY) + CENTRE_PIXEL
        radius_squared = (columns - column) ** 2 + (rows - row) ** 2
        image += power / (2 * np.pi * SPOT_VARIANCE) * np.exp(-radius_squared / (2 * SPOT_VARIANCE))
    image[7, 9] = 60_000  # This is a hot pixel.
    return image, matrix


@pytest.mark.parametrize(
    ("angle", "mirror", "options"),
    [
        (0, np.eye(2), {}),
        (0.3, np.diag([1, -1]), {"flip_y": True}),
        (-0.1, np.array([[0, 1], [-1, 0]]), {"transpose": True, "flip_x": True}),
    ],
)
@pytest.mark.parametrize("ny", [1, 4])
def test_spots_are_found_on_a_rotated_or_mirrored_camera(angle, mirror, options, ny):
    pattern = Pattern.grid(7, ny, spacing=3 * MHz, center=CENTRE_FREQUENCY, efficiency=0.3).blanked([2])
    powers = np.where(pattern.x.efficiency > 0, np.random.default_rng(1).uniform(3e4, 6e4, (ny, 7)), 0)
    image, matrix = draw_spots(pattern, powers, angle, mirror)
    spots = procedures.find_spots(image, pattern, **options)
    assert spots.power.values == pytest.approx(powers, abs=200)
    assert spots.position(104e6, 100e6) == pytest.approx(matrix @ [4e6, 0] + CENTRE_PIXEL, abs=0.1)
    assert spots.frequency(230, 205) == pytest.approx((CENTRE_FREQUENCY, CENTRE_FREQUENCY), abs=1e4)


def test_an_image_without_the_grid_is_refused_and_saturation_gives_a_warning():
    with pytest.raises(AodlabError, match="no spots"):
        procedures.find_spots(np.random.default_rng(0).normal(100, 3, (200, 200)), array(4))
    small_grid = Pattern.grid(3, 3, spacing=3 * MHz, center=CENTRE_FREQUENCY, efficiency=0.3)
    image, _ = draw_spots(small_grid, np.full((3, 3), 5e4), 0, np.eye(2))
    with pytest.raises(AodlabError, match="of the pattern's 25 lit spots"):
        procedures.find_spots(image, array(5))
    with pytest.warns(AodlabWarning, match="saturated"):
        procedures.find_spots(np.minimum(image, 600), small_grid)
