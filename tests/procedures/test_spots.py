"""Spots are found and measured in frames that have the flaws of real ones."""

import numpy as np
import pytest
from helpers import CASES

from aodlab import AodlabError, Engine, MHz, Pattern, Tones, procedures
from aodlab.hardware import SavedImages
from aodlab.procedures.spots import find_brightest_spot

SPOT_SIGMA = 2.2  # pixels


@pytest.mark.parametrize("name", ["stray-spot.png", "haze.npy", "frame.asc"])
def test_each_spots_light_is_measured_in_the_stored_frames(name):
    pattern = Pattern.grid(5, 4, spacing=MHz, center=100 * MHz, efficiency=0.2)
    power = procedures.find_spots(SavedImages(CASES / name).snap(), pattern).power.values
    expected = np.outer(1 - 0.05 * np.arange(4), 1 + 0.04 * np.arange(5))
    assert power / power[0, 0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("seed", range(30))
def test_the_grid_is_found_beside_the_zeroth_order_a_ghost_array_dust_and_haze(seed):
    random = np.random.default_rng(seed)
    nx, ny = [(3, 2), (8, 1), (1, 6), (9, 7), (12, 3), (4, 4)][seed % 6]
    is_uneven = seed % 5 == 0
    gaps = [random.uniform(1, 1.7, count) if is_uneven else np.ones(count) for count in (nx, ny)]
    x, y = (np.cumsum(gap) - np.cumsum(gap).mean() for gap in gaps)  # MHz from the centre
    angle = random.uniform(-0.45, 0.45)
    shear = random.uniform(-0.02, 0.02)
    rotation = np.array([[np.cos(angle), -np.sin(angle + shear)], [np.sin(angle), np.cos(angle + shear)]])
    pixels_per_mhz = random.permutation([20, random.uniform(20, 40)])
    positions = np.stack(np.meshgrid(x, y), -1) @ (rotation * pixels_per_mhz).T + 350
    rows, columns = np.mgrid[:700, :700]
    image = random.normal(500, 2, rows.shape)

    def add_gaussian(position, height, sigma=SPOT_SIGMA):
        column, row = position
        box = tuple(slice(max(0, int(centre - 6 * sigma)), int(centre + 6 * sigma)) for centre in (row, column))
        image[box] += height * np.exp(-((columns[box] - column) ** 2 + (rows[box] - row) ** 2) / (2 * sigma**2))

    def choose_free_position(min_distance):
        while True:
            position = random.uniform(20, 680, 2)
            if np.linalg.norm(positions - position, axis=-1).min() >= min_distance:
                return position

    heights = random.uniform(2500, 4000, (ny, nx))
    ghost_offset = rotation @ [np.ptp(positions[..., 0]) + 57, 33]
    for position, height in zip(positions.reshape(-1, 2), heights.ravel(), strict=True):
        add_gaussian(position, height)
        add_gaussian(np.abs(position + ghost_offset), 0.2 * height)
    add_gaussian(choose_free_position(50), 3e6, sigma=4)  # the zeroth order
    for _ in range(4):
        add_gaussian(choose_free_position(20), random.uniform(500, 6000), sigma=1)  # dust
    add_gaussian(random.uniform(250, 450, 2), 160, sigma=90)  # haze

    pattern = Pattern(Tones(100 * MHz + x * MHz, 0.01), Tones(100 * MHz + y * MHz, 0.1))
    spots = procedures.find_spots(np.minimum(image, 65_535), pattern)
    assert spots.power.values == pytest.approx(2 * np.pi * SPOT_SIGMA**2 * heights, rel=0.01)


@pytest.mark.parametrize("name", ["deep-colour.tif", "blank.fits", "packed-12.tif", "version-4.mat", "early-hdf5.mat"])
def test_unusual_files_give_each_spots_light(name):
    peaks = {"deep-colour.tif": 1030, "packed-12.tif": 3480}
    frame = SavedImages(CASES / name).snap()
    assert frame.max() == pytest.approx(peaks.get(name, 2300), abs=0.5)
    power = procedures.find_spots(frame, Pattern.grid(4, 3, spacing=MHz, center=100 * MHz, efficiency=0.3)).power.values
    assert power / power[0, 0] == pytest.approx(np.outer(1 - 0.08 * np.arange(3), 1 + 0.05 * np.arange(4)), rel=0.01)


@pytest.mark.parametrize("count", [9, 8, 5, 2])
def test_a_part_of_a_longer_row_is_not_taken_for_the_pattern(count):
    row = np.load(CASES / "longer-row.npy").mean(axis=0)
    assert procedures.find_spots(row, Pattern.grid(10, spacing=MHz, center=100 * MHz, efficiency=0.3)).power.shape == (
        1,
        10,
    )
    with pytest.raises(AodlabError, match=f"more columns of spots than the pattern's {count}"):
        procedures.find_spots(row, Pattern.grid(count, spacing=MHz, center=100 * MHz, efficiency=0.3))
    with pytest.raises(AodlabError, match=f"more rows of spots than the pattern's {count}"):
        procedures.find_spots(row.T, Pattern.grid(1, count, spacing=MHz, center=100 * MHz, efficiency=0.3))


def test_a_part_of_a_larger_grid_is_not_taken_for_the_pattern():
    too_narrow = Pattern.grid(4, 4, spacing=MHz, center=100 * MHz, efficiency=0.2)
    with pytest.raises(AodlabError, match="more columns of spots than the pattern's 4"):
        procedures.find_spots(np.load(CASES / "haze.npy"), too_narrow)


@pytest.mark.parametrize("position", [(700.3, 412.6), (9.5, 880.2), (1190.0, 8.4)])
def test_the_brightest_spot_is_found_beside_a_hot_pixel_and_a_dimmer_spot(position):
    rows, columns = np.mgrid[:900, :1200]
    image = np.random.default_rng(0).normal(100, 3, rows.shape)
    for (column, row), height in ((position, 900), ((300, 300), 600)):
        image += height * np.exp(-((columns - column) ** 2 + (rows - row) ** 2) / 18)
    image[600, 200] = 60_000
    assert find_brightest_spot(image) == pytest.approx(position, abs=0.1)


def test_haze_and_the_zeroth_order_do_not_affect_equalising():
    pattern = Pattern.grid(10, 10, spacing=1.5 * MHz, center=101 * MHz, efficiency=0.3)

    def equalise_with_stray_light(haze):
        """Return the spread that a clean camera sees afterwards, and the spread that the procedure reports."""
        with Engine() as engine:
            clean_camera = engine.bench.camera
            engine.show(pattern).wait()
            frame = clean_camera.snap()
            rows, columns = np.indices(frame.shape) / len(frame)
            broad_glow = np.exp(-((rows - 0.42) ** 2 + (columns - 0.6) ** 2) / (2 * 0.12**2))
            zeroth_order = 400 * np.exp(-((rows - 0.1) ** 2 + (columns - 0.1) ** 2) / (2 * 0.004**2))
            stray_light = haze * frame.max() * (broad_glow + zeroth_order)
            engine.bench.camera = lambda: clean_camera.snap() + stray_light
            trimmed, data = procedures.equalise(engine, pattern, 2)
            engine.show(trimmed).wait()
            power = procedures.find_spots(clean_camera.snap(), trimmed).power
        return float(power.std() / power.mean()), float(data.spread)

    spreads = [*equalise_with_stray_light(0), *equalise_with_stray_light(0.05)]
    assert np.ptp(spreads) < 0.003
