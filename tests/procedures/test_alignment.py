"""The procedure align, judged by where the simulation has really put the static traps."""

import functools
import math
import re

import numpy as np
import pytest
from helpers import run_command
from PIL import Image

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Pattern
from aodlab.atoms import Detector
from aodlab.atoms.closed_loop import ClosedLoop
from aodlab.atoms.simulated_camera import SimulatedAtomCamera
from aodlab.base import netcdf
from aodlab.plots.rearrangement import plot_alignment, plot_shots
from aodlab.procedures.alignment import Alignment, align

WAIST = 126.4e3  # Hz: 1 / (π · 2.518 µs)
SHAPE = (6, 8)
PHYSICS = {
    "pixel": 6e-6,
    "lattice_rows": SHAPE[0],
    "lattice_columns": SHAPE[1],
    "lattice_spacing": 2 * MHz,
    "lattice_offset_x": 6.37 * MHz,
    "lattice_offset_y": -5.21 * MHz,
    "camera_rotation": math.radians(7),
    "camera_shear": 0.02,
    "camera_distortion": 0.05,
}


def make_engine(**changes):
    return Engine(Bench.simulated(**PHYSICS | changes))


def true_miss(sites, traps):
    """Return the largest distance from a tweezer to its static trap, in waists."""
    y = 101 * MHz if sites.y is None else sites.y.frequency[:, None]
    return np.hypot(sites.x.frequency - traps[..., 0], y - traps[..., 1]).max() / WAIST


@pytest.fixture(scope="module")
def turned():
    """The result for a static array that is turned by 3°, and the camera that knows the truth."""
    with make_engine(lattice_rotation=math.radians(3)) as engine:
        data = align(engine, SHAPE)
        assert engine.pattern is None
        return data, engine.bench.camera


def test_each_trap_of_a_turned_array_is_found_and_the_miss_is_told_truly(turned):
    data, camera = turned
    traps = camera.static_traps
    assert np.hypot(data.trap_x - traps[..., 0], data.trap_y - traps[..., 1]).max() < 0.05 * WAIST
    # A corner lies 7 MHz and 5 MHz from the centre, and the turn moves it sideways.
    assert data.worst_miss == pytest.approx(math.hypot(7, 5) * MHz * math.sin(math.radians(3)) / WAIST, abs=0.05)
    assert data.worst_miss == pytest.approx(true_miss(Alignment(data).sites, traps), abs=0.03)
    assert data.miss_after_turn < 0.05
    assert "3.00" in Alignment(data).advice or "2.99" in Alignment(data).advice
    assert "° anticlockwise" in Alignment(data).advice


def test_after_the_advised_turn_the_tweezers_hit_to_a_tenth_of_a_waist(turned):
    with make_engine(lattice_rotation=math.radians(3) + float(turned[0].turn), seed=1) as engine:
        data = align(engine, SHAPE)
    assert true_miss(Alignment(data).sites, engine.bench.camera.static_traps) < 0.1
    assert data.worst_miss < 0.1 and "would not help" in Alignment(data).advice


def test_the_map_has_the_cameras_rotation_shear_and_distortion(turned, tmp_path):
    data, camera = turned
    alignment = Alignment.load(netcdf.save(data, tmp_path / "data.nc"))
    frequencies = np.random.default_rng(0).uniform(84 * MHz, 118 * MHz, (200, 2))
    pixels = camera.view.position(frequencies)
    assert np.hypot(*(alignment.frequency(*pixels.T) - frequencies.T)).max() < 0.1 * WAIST
    assert np.hypot(*(alignment.position(*frequencies.T) - pixels.T)).max() < 0.1 * WAIST / camera.view.pitch
    assert math.degrees(data.camera_rotation) == pytest.approx(-7, abs=0.05)
    assert abs(data.shear) == pytest.approx(0.02, abs=0.001)
    assert data.distortion > 3 and data.map_error < 0.05
    assert len(plot_alignment(data)) == 4


def test_a_mirrored_cropped_camera_on_a_bench_without_a_transit_time():
    with make_engine(lattice_rotation=math.radians(1), camera_rotation=math.radians(130)) as engine:
        camera = engine.bench.camera
        column, row = camera.view.position(camera.static_traps.mean(axis=(0, 1))).astype(int)
        engine.bench.camera = lambda: camera.snap()[max(row - 130, 0) : row + 130, column - 125 : column + 125][::-1]
        engine.bench.transit = None
        data = align(engine, SHAPE, center=(107 * MHz, 96 * MHz))
    assert np.hypot(data.trap_x - camera.static_traps[..., 0], data.trap_y - camera.static_traps[..., 1]).max() < 6e3
    assert "° clockwise" in Alignment(data).advice
    assert data.waist == pytest.approx(11e-6 * 42e6 / 3.16e-3, rel=0.2)  # the spots' waist on the camera


@pytest.mark.parametrize("flips", [{"flip_x": True}, {"flip_y": True}])
def test_the_sites_are_in_the_detectors_order_and_the_closed_loop_fills_the_target(flips):
    with make_engine(camera_distortion=0.01, pixel=8e-6) as engine:
        camera = SimulatedAtomCamera(engine, frames=2, loss=0, interval=0)
        frames = [camera.snap() for _ in range(60)]
        detector = Detector.learn(frames, SHAPE, **flips)
        sites = Alignment(align(engine, detector=detector, picture=np.mean(frames, axis=0))).sites
        target = np.zeros(SHAPE, bool)
        target[:3, :4] = True
        log = ClosedLoop(engine, detector, sites, target, camera=camera, frames=2, shots=3, speed=4e10).wait(60)
    in_detectors_order = np.s_[:, ::-1] if "flip_x" in flips else np.s_[::-1]
    assert true_miss(sites, engine.bench.camera.static_traps[in_detectors_order]) < 0.1
    assert (log.filling == 1).all() and camera.occupancy[in_detectors_order][target].all()
    assert len(plot_shots(log)) == 4


def test_a_single_aod_is_told_how_far_the_static_row_lies_beside_its_own():
    changes = {"axes": 1, "lattice_rows": 1, "lattice_offset_y": 0.5 * WAIST, "lattice_rotation": math.radians(0.2)}
    with make_engine(**changes, camera_shear=0) as engine:
        data = align(engine, SHAPE[1])
    alignment = Alignment(data)
    assert np.abs(alignment.sites.x.frequency - engine.bench.camera.static_traps[0, :, 0]).max() < 0.05 * WAIST
    assert data.row_offset == pytest.approx(0.5, abs=0.05) and data.miss_after_turn == pytest.approx(0.5, abs=0.07)
    assert math.degrees(data.turn) == pytest.approx(-0.2, abs=0.03) and "beside" in alignment.advice
    assert len(plot_alignment(data)) == 4


def test_a_missing_trap_and_a_stray_spot_in_a_picture_file(tmp_path):
    with make_engine() as engine:
        camera = engine.bench.camera
        picture = camera.snap()
        column, row = np.rint(camera.view.position(camera.static_traps[2, 3])).astype(int)
        picture[400:413, 90:103] += 3 * picture[row - 6 : row + 7, column - 6 : column + 7]
        picture[row - 6 : row + 7, column - 6 : column + 7] = 0
        Image.fromarray((100 + 60_000 * picture / picture.max()).astype(np.uint16)).save(tmp_path / "traps.png")
        with pytest.warns(AodlabWarning, match="At 1 of 48 sites"):
            data = align(engine, SHAPE, picture=tmp_path / "traps.png")
    assert data.found == 47 / 48 and np.isnan(data.miss_x[2, 3])
    assert true_miss(Alignment(data).sites, camera.static_traps) < 0.1


def test_an_8_bit_camera_is_averaged_and_its_saturation_is_reported():
    random = np.random.default_rng(0)
    with make_engine(pixel=8e-6, camera_rotation=0, camera_shear=0, camera_distortion=0) as engine:
        camera = engine.bench.camera
        light = functools.cache(lambda _: camera.snap())

        def snap():
            counts = counts_per_watt * light(engine.latest)
            return np.clip(counts + random.normal(6, 1.5, counts.shape), 0, 255).astype(np.uint8)

        engine.bench.camera = snap
        counts_per_watt = 5e5
        single, averaged = (align(engine, SHAPE, averages=averages) for averages in (1, 9))
        assert averaged.rms_miss < 0.6 * single.rms_miss
        counts_per_watt = 2e6
        with pytest.warns(AodlabWarning, match="saturates at 48 sites"):
            align(engine, SHAPE)


def test_flicker_of_the_static_traps_does_not_pass_for_tweezers_that_hit():
    with make_engine() as engine:
        camera = engine.bench.camera
        static_light = camera.snap()

        def snap():
            is_on_the_sites = engine.pattern is not None and len(engine.pattern.x) == SHAPE[1]
            return 1.1 * static_light if is_on_the_sites else camera.snap()

        engine.bench.camera = snap
        with pytest.raises(AodlabError, match="No tweezer was seen"):
            align(engine, SHAPE)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {}, "Give either shape"),
        ({}, {"shape": (6, 7)}, "no array of 7 static traps in x by 6"),
        ({}, {"shape": SHAPE, "picture": np.ones((40, 40))}, "same camera"),
        ({}, {"shape": SHAPE, "center": 101}, "center"),
        ({}, {"detector": Detector([(10, 10), (40, 10)])}, "only 0 of 2 sites. If the detector is for another"),
        ({"axes": 1}, {"shape": SHAPE}, "A single AOD reaches one row"),
        ({"lattice_columns": 0}, {"shape": SHAPE}, "no static traps|no array"),
        ({"lattice_offset_x": 14.4 * MHz}, {"shape": SHAPE}, "lie at 108.4 to 122.4 MHz in x"),
    ],
)
def test_mistakes_are_named(changes, arguments, message):
    with make_engine(**changes) as engine, pytest.raises(AodlabError, match=message):
        align(engine, **arguments)


def test_a_transposed_detector_and_a_blind_camera_are_refused():
    with make_engine() as engine:
        camera = engine.bench.camera
        detector = Detector(camera.view.position(camera.static_traps).transpose(1, 0, 2))
        with pytest.raises(AodlabError, match="opposite value of transpose"):
            align(engine, detector=detector)
        frame = camera.snap()
        engine.bench.camera = lambda: frame + np.random.default_rng(0).normal(0, 1e-7, frame.shape)
        with pytest.raises(AodlabError, match="Check that the camera sees the tweezers"):
            align(engine, SHAPE)


@pytest.mark.notebooks
def test_the_notebook_saves_the_sites_and_fails_a_turned_array(tmp_path):
    parameters = ["-p", "rows", 3, "-p", "columns", 4, "-p", "simulated_rotation", math.radians(1.5)]
    process = run_command("run", "align", *parameters, "--out", tmp_path)
    assert "align: fail" in process.stdout and process.stdout.count("FAIL") == 1, process.stdout + process.stderr
    sites = Pattern.load(tmp_path / "sites.json")
    assert sites == Alignment.load(tmp_path / "data.nc").sites
    assert sites.x.frequency.mean() == pytest.approx(101.73 * MHz, abs=0.02 * WAIST)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search(r"positive is clockwise.{0,80}−1\.(49|5|51) °", report)
