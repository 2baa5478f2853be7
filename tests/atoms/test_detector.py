"""The detector finds atoms in frames of fluorescence."""

import json

import numpy as np
import pytest
from camera_frames import CAMERAS, Imaging, measure_errors
from helpers import CASES, FORMATS

from aodlab import AodlabError, AodlabWarning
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


def test_the_tail_of_an_emccd_is_allowed_for():
    with np.load(CASES / "emccd-tail.npz") as case:
        detector = Detector.learn(case["frames"], (4, 4))
        error_rate = measure_errors(detector, case["truth"], case["frames"])
    assert error_rate < 0.005
    assert error_rate / 2 < detector.error_rate < 2 * error_rate


def best_error_rate(imaging, occupancies, frames):
    """Return the error rate with the true sites, Gaussian weights, and the threshold that the truth shows is best."""
    reference = Detector(imaging.sites(), radius=1.177 * np.mean(imaging.widths))
    counts = np.array([reference.counts(frame) for frame in frames])
    has_atom = occupancies.ravel()[counts.argsort(axis=None)]
    return (has_atom.cumsum() + (~has_atom).sum() - (~has_atom).cumsum()).min() / counts.size


@pytest.mark.filterwarnings("ignore:At .* sites:aodlab.AodlabWarning")
@pytest.mark.parametrize("camera", CAMERAS)
def test_few_or_many_frames_give_a_good_detector_that_states_its_error_rate(camera):
    imaging = CAMERAS[camera]
    _, training = imaging.take(150, seed=3)
    trial = imaging.take(250, seed=4)
    best = best_error_rate(imaging, *trial)
    for count, margin in ((30, 1.25), (150, 1.1)):
        detector = Detector.learn(training[:count], imaging.shape)
        error_rate = measure_errors(detector, *trial)
        assert error_rate < margin * best
        assert error_rate / 2 < detector.error_rate < 2 * error_rate
    # The halo draws the centre of the light a little to one side.
    assert np.hypot(*(detector.sites - imaging.sites()).T).mean() < 0.25


@pytest.mark.parametrize(
    ("imaging", "level"), [(Imaging(25, 0.1, em_gain=40, read_noise=5), 525), (Imaging(50, 0.5), 503)]
)
def test_the_stated_error_rate_holds_for_frames_that_are_binarised(imaging, level):
    occupancies, frames = imaging.take(300, seed=0)
    photons = frames > level
    detector = Detector.learn(photons[:150], imaging.shape)
    error_rate = measure_errors(detector, occupancies[150:], photons[150:])
    assert error_rate < 0.005
    assert error_rate / 2 < detector.error_rate < 2 * error_rate


def test_the_dim_corners_of_vignetted_frames_are_read_as_well_as_their_light_allows():
    imaging = Imaging(120, 0.05, em_gain=40, read_noise=5, vignetting=0.88)
    occupancies, frames = imaging.take(450, seed=0)
    detector = Detector.learn(frames[:150], imaging.shape)
    error_rate = measure_errors(detector, occupancies[150:], frames[150:])
    # A corner's atom gives 14 photons, at which an even array has 1.3 % of errors. The other sites have hardly any.
    assert error_rate < 0.0013
    assert error_rate / 2 < detector.error_rate < 2 * error_rate


def test_frames_that_were_cut_short_are_left_out_of_learning():
    imaging = Imaging(80, 0.3, shape=(4, 5))
    occupancies, frames = imaging.take(40, seed=0)
    damaged = frames.copy()
    damaged[7] = damaged[9, 20:] = damaged[30, -2:] = 0
    with pytest.warns(AodlabWarning, match="leaves out 3 of the 40 frames.* index 7"):
        detector = Detector.learn(damaged, imaging.shape)
    assert measure_errors(detector, occupancies, frames) == 0


def test_a_hot_pixel_a_dead_site_and_empty_shots_do_no_harm():
    imaging = Imaging(80, 0.3, shape=(4, 5))
    occupancies, frames = imaging.take(60, seed=0)
    _, empty_frames = Imaging(0, 0.3, shape=(4, 5)).take(60, seed=1)
    (hot_column, hot_row), (column, row) = np.rint(imaging.sites()[1:3, 2]).astype(int)
    frames[:, row - 3 : row + 4, column - 3 : column + 4] = empty_frames[:, :7, :7]
    occupancies[:, 2, 2] = False
    frames[::3] = empty_frames[::3]
    occupancies[::3] = False
    frames[:, hot_row, hot_column] += 300
    assert measure_errors(Detector.learn(frames, (4, 5)), occupancies, frames) == 0


def test_atoms_that_light_one_pixel_each_are_found():
    random = np.random.default_rng(0)
    occupancies = random.random((40, 4, 5)) < 0.5
    light = np.ones((40, 20, 24))
    light[:, 4::4, 4::4] += 100 * occupancies
    frames = random.poisson(light)
    assert measure_errors(Detector.learn(frames, (4, 5)), occupancies, frames) == 0


def test_dim_frames_bring_a_warning():
    _, frames = Imaging(12, 0.5, shape=(4, 4)).take(200, seed=0)
    with pytest.warns(AodlabWarning, match="error above 5 %"):
        Detector.learn(frames, (4, 4))


@pytest.mark.parametrize("frame_count", [10, 60])
def test_a_row_that_is_longer_than_declared_is_refused(frame_count):
    frames = np.load(CASES / "longer-row.npy")[:frame_count]
    assert Detector.learn(frames, 10).sites[:, 0] == pytest.approx(np.arange(10, 101, 10), abs=0.3)
    for shape in (9, (1, 9), 5):
        with pytest.raises(AodlabError, match="more columns"):
            Detector.learn(frames, shape)
    with pytest.raises(AodlabError, match="more rows"):
        Detector.learn(frames.swapaxes(1, 2), (9, 1))


def test_a_detector_of_version_1_gives_the_counts_that_it_gave_when_it_was_released():
    detector = Detector.load(FORMATS / "detector-1.json")
    assert detector.counts(np.load(CASES / "half-loaded.npy"))[:4] == pytest.approx(
        [0.77840424, 31.155128, 31.676167, 1.2798204], rel=1e-6
    )


def test_a_detector_of_version_2_uses_its_stored_weights(tmp_path):
    stored = json.loads((FORMATS / "detector-2.json").read_text(encoding="utf-8"))
    detector = Detector.load(FORMATS / "detector-2.json")
    # The first site is nearest to the pixel (10, 7), and this pixel lies one column to the right of that.
    frame = np.full((15, 35), 100.0)
    frame[7, 11] += 1000
    window = np.array(stored["weights"][0])
    middle = len(window) // 2
    assert detector.counts(frame) == pytest.approx([1000 * window[middle, middle + 1], 0, 0], abs=1e-3)
    assert json.loads(detector.save(tmp_path / "again.json").read_text(encoding="utf-8")) == stored

    stored["weights"] = stored["weights"][:2]
    (tmp_path / "short.json").write_text(json.dumps(stored), encoding="utf-8")
    with pytest.raises(AodlabError, match="weights must hold a square"):
        Detector.load(tmp_path / "short.json")
