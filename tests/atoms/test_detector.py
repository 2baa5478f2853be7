"""From fluorescence to an occupancy."""

import numpy as np
import pytest
from helpers import CASES, FORMATS

from aodlab import AodlabError
from aodlab.atoms import Detector

ROWS, COLUMNS = np.mgrid[:90, :110]
SITES = np.stack(np.meshgrid(np.arange(7.0), np.arange(5.0)), -1) @ [[12, 1.2], [-1.3, 13]] + [20, 14]
IMAGES = np.exp(-((COLUMNS - SITES[..., :1, None]) ** 2 + (ROWS - SITES[..., 1:, None]) ** 2) / 4.5) / (4.5 * np.pi)
IMAGES *= np.linspace(0.7, 1.4, 7)[:, None, None]  # the columns differ in brightness


def shots(count, photons, seed):
    random = np.random.default_rng(seed)
    atoms = random.random((count, 5, 7)) < 0.5
    frames = random.poisson(photons * np.tensordot(atoms, IMAGES, 2) + 2 + COLUMNS / 60)
    return atoms, frames + random.integers(480, 520, (count, 1, 1))  # the camera's offset wanders


def test_sites_and_thresholds_are_learnt_and_the_error_rate_is_the_true_one(tmp_path):
    detector = Detector.learn(shots(300, 55, 0)[1], (5, 7))
    assert detector.sites == pytest.approx(SITES, abs=0.2)
    atoms, frames = shots(600, 55, 1)
    loaded = Detector.load(detector.save(tmp_path / "detector.json"))
    errors = np.mean([loaded(frame) != truth for frame, truth in zip(frames, atoms, strict=True)])
    assert 0.002 < errors < 0.02 and loaded.error_rate == pytest.approx(errors, rel=0.35)
    with pytest.raises(AodlabError, match=r"shape \(80, 110\); it must be \(90, 110\)"):
        loaded(frames[0, :80])


def test_a_few_bright_frames_will_do_and_the_camera_may_be_mirrored():
    atoms, frames = shots(25, 400, 2)
    detector = Detector.learn(list(frames[:, ::-1].astype("u2")), (5, 7), flip_y=True)
    assert all((detector(frame[::-1]) == truth).all() for frame, truth in zip(frames, atoms, strict=True))


def test_given_the_sites_one_frame_is_read():
    frame = np.load(CASES / "half-loaded.npy")
    sites = np.array([(14 + 11 * k, 12) for k in range(12)])
    assert np.flatnonzero(Detector(sites)(frame)).tolist() == [1, 2, 5, 7, 10]
    assert Detector(sites[[1, 2, 5]])(frame).all() and not Detector(sites[[0, 3, 4, 6]])(frame).any()
    assert np.flatnonzero(Detector.load(FORMATS / "detector-1.json")(frame)).tolist() == [1, 2, 5, 7, 10]


def test_what_cannot_be_learnt_from_is_refused():
    frames = shots(20, 400, 3)[1]
    always = np.random.default_rng(0).poisson(400 * IMAGES.sum(axis=(0, 1)) + 2, (20, 90, 110))
    for given, shape, words in (
        (frames[0], (5, 7), "at least 10 frames"),
        (frames, (7, 7), "of the pattern's 49"),
        (frames, (5, 6), "more columns"),
        (always, (5, 7), "loaded at random"),
    ):
        with pytest.raises(AodlabError, match=words):
            Detector.learn(given, shape)
