"""The detector finds atoms in frames of fluorescence."""

import numpy as np
import pytest
from helpers import CASES, FORMATS

from aodlab import AodlabError
from aodlab.atoms import Detector

ROWS, COLUMNS = np.mgrid[:90, :110]
# These are the (column, row) of 5 × 7 sites on a slightly rotated grid.
SITES = np.stack(np.meshgrid(np.arange(7.0), np.arange(5.0)), -1) @ [[12, 1.2], [-1.3, 13]] + [20, 14]
PSF_VARIANCE = 2.25  # pixels²


def make_site_images():
    """Return the image of one photon from each site, as [y, x, row, column]. The columns differ in brightness."""
    distance_squared = (COLUMNS - SITES[..., :1, None]) ** 2 + (ROWS - SITES[..., 1:, None]) ** 2
    gaussians = np.exp(-distance_squared / (2 * PSF_VARIANCE)) / (2 * PSF_VARIANCE * np.pi)
    return gaussians * np.linspace(0.7, 1.4, 7)[:, None, None]


SITE_IMAGES = make_site_images()


def simulate_shots(count, photons, seed):
    """Return random occupancies and their frames, which have a sloping background and a wandering offset."""
    random = np.random.default_rng(seed)
    occupancies = random.random((count, 5, 7)) < 0.5
    frames = random.poisson(photons * np.tensordot(occupancies, SITE_IMAGES, 2) + 2 + COLUMNS / 60)
    offsets = random.integers(480, 520, (count, 1, 1))
    return occupancies, frames + offsets


def test_learning_finds_the_sites_and_predicts_the_true_error_rate(tmp_path):
    _, training_frames = simulate_shots(300, photons=55, seed=0)
    detector = Detector.learn(training_frames, (5, 7))
    assert detector.sites == pytest.approx(SITES, abs=0.2)

    occupancies, frames = simulate_shots(600, photons=55, seed=1)
    loaded = Detector.load(detector.save(tmp_path / "detector.json"))
    error_rate = np.mean([loaded(frame) != occupancy for frame, occupancy in zip(frames, occupancies, strict=True)])
    assert 0.002 < error_rate < 0.02
    assert loaded.error_rate == pytest.approx(error_rate, rel=0.35)
    with pytest.raises(AodlabError, match=r"shape \(80, 110\); it must be \(90, 110\)"):
        loaded(frames[0, :80])


def test_learning_works_with_a_few_bright_frames_from_a_mirrored_camera():
    occupancies, frames = simulate_shots(25, photons=400, seed=2)
    mirrored = frames[:, ::-1]
    detector = Detector.learn(list(mirrored.astype("u2")), (5, 7), flip_y=True)
    for frame, occupancy in zip(mirrored, occupancies, strict=True):
        assert (detector(frame) == occupancy).all()


def test_known_sites_are_read_from_a_single_frame():
    frame = np.load(CASES / "half-loaded.npy")
    sites = np.array([(14 + 11 * k, 12) for k in range(12)])
    assert np.flatnonzero(Detector(sites)(frame)).tolist() == [1, 2, 5, 7, 10]
    assert Detector(sites[[1, 2, 5]])(frame).all()
    assert not Detector(sites[[0, 3, 4, 6]])(frame).any()
    assert np.flatnonzero(Detector.load(FORMATS / "detector-1.json")(frame)).tolist() == [1, 2, 5, 7, 10]


def test_learning_refuses_unsuitable_frames():
    _, frames = simulate_shots(20, photons=400, seed=3)
    always_full = np.random.default_rng(0).poisson(400 * SITE_IMAGES.sum(axis=(0, 1)) + 2, (20, 90, 110))
    for stack, shape, message in (
        (frames[0], (5, 7), "at least 10 frames"),
        (frames, (7, 7), "of the pattern's 49"),
        (frames, (5, 6), "more columns"),
        (always_full, (5, 7), "loaded at random"),
    ):
        with pytest.raises(AodlabError, match=message):
            Detector.learn(stack, shape)
