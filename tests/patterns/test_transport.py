"""Transport plans, judged by a checker that reads only their segments and follows every atom."""

import warnings

import numpy as np
import pytest
from helpers import assert_close, reference_samples, rippled_calibration
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyval

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Pattern, Sequence, Tones, render, us
from aodlab.patterns import plan_transport
from aodlab.patterns.transport import central_target

U = np.linspace(0, 1, 41)
CALIBRATIONS = {axes: rippled_calibration(axes=axes) for axes in (1, 2)}


def evaluate_series(values):
    """Return each tone's power series at the points U, indexed [tone, point]."""
    return polyval(U, np.reshape(values, (len(values), -1)).T)


def site_frequencies(sites):
    """Return the sites' x and y frequencies. A single AOD counts as one row at y = 0."""
    return sites.x.frequency, np.zeros(1) if sites.y is None else sites.y.frequency


def occupied_sites(sites, mask):
    """Return the set of the (x, y) frequencies at which the mask is true."""
    x, y = site_frequencies(sites)
    return {(x[column], y[row]) for row, column in np.argwhere(np.atleast_2d(mask))}


def site_at(sites, x, y):
    """Return the site at these frequencies. There must be one."""
    site = []
    for frequency, frequencies in zip((x, y), site_frequencies(sites), strict=True):
        distance = np.abs(frequencies - frequency)
        assert distance.min() < 1e-3, "a tweezer ramps away from any site"
        site.append(frequencies[distance.argmin()])
    return tuple(site)


def lit_tweezers(segment, speed):
    """Yield each lit tweezer's x, y and depth at the points U, after checking the tones' order and speed."""
    x_paths = evaluate_series(segment.x.frequency)
    x_levels = evaluate_series(segment.x.efficiency)
    y_paths = np.zeros((1, len(U))) if segment.y is None else evaluate_series(segment.y.frequency)
    y_levels = np.ones((1, len(U))) if segment.y is None else evaluate_series(segment.y.efficiency)
    for paths in (x_paths, y_paths):
        in_start_order = paths[np.argsort(paths[:, 0])]
        assert (np.diff(in_start_order, axis=0) > 1).all(), "tones cross"
        assert np.abs(np.diff(paths)).max(initial=0) / (U[1] * segment.duration) <= speed
    for column, row in np.ndindex(len(x_paths), len(y_paths)):
        depth = x_levels[column] * y_levels[row]
        if depth.any():
            yield x_paths[column], y_paths[row], depth


def follow_atoms(sites, occupancy, sequence, speed):
    """Check every pick-up, move and drop, and return the set of the sites on which the atoms end."""
    resting = occupied_sites(sites, occupancy)
    held = {}  # the depth of each tweezer that holds an atom at the start of a segment, by site
    for segment in sequence:
        still_held = {}
        for x, y, depth in lit_tweezers(segment, speed):
            start = site_at(sites, x[0], y[0])
            end = site_at(sites, x[-1], y[-1])
            picks_up = depth[0] < 1e-12
            drops = depth[-1] < 1e-12
            if picks_up:
                assert start == end, "a pick-up moves"
                assert start in resting, "a pick-up finds no atom"
                resting.remove(start)
            else:
                assert held.pop(start) == pytest.approx(depth[0]), "the depth jumps"
            for atom_x, atom_y in resting:
                is_on_path = x.min() - 1 <= atom_x <= x.max() + 1 and y.min() - 1 <= atom_y <= y.max() + 1
                assert not is_on_path, "a tweezer meets another atom"
            if drops:
                assert start == end, "a drop moves"
                resting.add(end)
            else:
                still_held[end] = depth[-1]
        assert not held, "a tweezer vanished with its atom"
        held = still_held
    assert not held
    return resting


@given(
    seed=st.integers(0, 2**32),
    nx=st.integers(1, 14),
    ny=st.sampled_from([None, 1, 2, 5, 12]),
    loading=st.floats(0.1, 1),
    crowded=st.booleans(),
    profile=st.sampled_from(["linear", "minimum_jerk", "sine"]),
    direction=st.sampled_from([1, -1]),
    efficiency=st.sampled_from([1e-3, 0.05, 0.3]),
    calibrated=st.booleans(),
)
def test_a_plan_fills_the_target_and_loses_no_atom(
    seed, nx, ny, loading, crowded, profile, direction, efficiency, calibrated
):
    """Bright tweezers make the planner split its lines."""
    random = np.random.default_rng(seed)
    shape = (ny or 1, nx)
    speed = 0.05 * MHz / us
    gaps = [random.uniform(0.3e6, 1e6, count) for count in (nx, ny) if count]
    sites = Pattern(*(Tones(100e6 + direction * np.cumsum(axis_gaps), 0) for axis_gaps in gaps))
    atoms = random.random(shape) < loading
    target_priority = random.random(atoms.size)
    if crowded:
        # This is the hardest case: the atoms fill the last rows, and the target fills the first columns.
        atoms = np.sort(atoms.ravel()).reshape(shape)
        target_priority += np.arange(atoms.size) % nx
    target_size = round(atoms.sum() * random.uniform(0.7, 1))
    target = np.zeros(shape, bool)
    target.flat[np.argsort(target_priority)[:target_size]] = True

    calibration = CALIBRATIONS[len(sites.axes)] if calibrated else None
    plan = plan_transport(
        sites, atoms, target, speed=speed, profile=profile, efficiency=efficiency, calibration=calibration
    )
    final_sites = follow_atoms(sites, atoms, plan.sequence, speed)
    assert plan.filled
    assert len(final_sites) == atoms.sum()
    assert final_sites == occupied_sites(sites, plan.occupancy)
    assert plan.occupancy[target].all()


def test_too_few_atoms_is_a_result_and_nothing_moves(engine):
    sites = Pattern.grid(4, 1, spacing=MHz, center=100 * MHz, efficiency=0.1)
    plan = plan_transport(sites, [1, 0, 0, 0], [0, 1, 1, 1])
    assert (plan.filled, plan.missing, plan.moves) == (False, 2, 0)
    assert "2 atoms short of filling the target" in repr(plan)
    assert not engine.record(plan.sequence).any()


def test_a_plan_streams_as_its_segments_say(engine, calibration):
    sites = Pattern.grid(4, 3, spacing=MHz, center=100 * MHz, efficiency=0)
    plan = plan_transport(
        sites, [[1, 0, 0, 1], [1, 1, 0, 0], [0, 0, 0, 0]], [[0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0]], ramp=2 * us
    )
    assert_close(engine.record(plan.sequence), reference_samples(plan.sequence, calibration))


def test_a_transposed_occupancy_is_refused():
    with pytest.raises(AodlabError, match=r"shape \(3, 2\), but the sites, as \[y, x\], have \(2, 3\)"):
        plan_transport(Pattern.grid(3, 2, spacing=MHz, center=1e8, efficiency=0), np.ones((3, 2)), np.ones((2, 3)))


@pytest.mark.parametrize(("holes", "max_mean_moves"), [(1, 5), (6, 30)])
def test_few_holes_take_few_moves(holes, max_mean_moves):
    random = np.random.default_rng(0)
    sites = Pattern.grid(20, 20, spacing=MHz, center=1e8, efficiency=0)
    target = np.pad(np.ones((14, 14), bool), 3)
    moves = []
    for _ in range(60 // holes):
        atoms = target | (random.random(target.shape) < 0.1)
        atoms.flat[random.choice(np.flatnonzero(target), holes, replace=False)] = False
        plan = plan_transport(sites, atoms, target)
        final_sites = follow_atoms(sites, atoms, plan.sequence, 0.1 * MHz / us)
        assert final_sites == occupied_sites(sites, plan.occupancy)
        assert final_sites >= occupied_sites(sites, target)
        moves.append(plan.moves)
    assert np.mean(moves) <= max_mean_moves


@pytest.mark.parametrize("shape", [(1, 12), (7, 1), (6, 8)])
def test_with_too_few_atoms_all_go_to_the_target_on_request(shape):
    random = np.random.default_rng(1)
    sites = Pattern.grid(*shape[::-1], spacing=MHz, center=1e8, efficiency=0)
    for _ in range(30):
        atoms = random.random(shape) < 0.3
        target = random.random(shape) < 0.7
        plan = plan_transport(sites, atoms, target, partial=True)
        assert follow_atoms(sites, atoms, plan.sequence, 0.1 * MHz / us) == occupied_sites(sites, plan.occupancy)
        assert (plan.occupancy & target).sum() == min(atoms.sum(), target.sum()) == target.sum() - plan.missing


@pytest.mark.parametrize(("discard", "final_indices"), [(False, [1, 3, 4, 5, 7]), (True, [3, 4, 5])])
def test_without_static_traps_empty_tweezers_fade_and_the_others_move(discard, final_indices):
    row = Pattern.grid(8, spacing=MHz, center=1e8, efficiency=0.4)
    atoms = np.array([0, 1, 1, 0, 1, 0, 1, 1], bool)
    target = np.array([0, 0, 0, 1, 1, 1, 0, 0], bool)
    plan = plan_transport(row, atoms, target, static=False, discard=discard)
    _, move = plan.sequence
    assert plan.sequence.at(0).x.efficiency == pytest.approx(row.x.efficiency)
    assert plan.sequence.end.x.frequency.tolist() == row.x.frequency[final_indices].tolist()
    assert np.flatnonzero(plan.occupancy).tolist() == final_indices
    assert evaluate_series(move.x.efficiency) == pytest.approx(0.05)
    paths = evaluate_series(move.x.frequency)
    assert set(paths[:, 0]) <= set(row.x.frequency[atoms])
    assert np.diff(paths, axis=0).min() > 0.99 * MHz
    assert np.abs(np.diff(paths)).max() / (U[1] * move.duration) <= 0.1 * MHz / us
    with pytest.raises(AodlabError, match="must be one row"):
        plan_transport(Pattern.grid(2, 2, spacing=MHz, center=1e8, efficiency=0.1), np.eye(2), np.eye(2), static=False)


def bright_plan(size, **options):
    sites = Pattern.grid(size, size, spacing=0.75 * MHz, center=101 * MHz, efficiency=0)
    atoms = np.random.default_rng(size).random((size, size)) < 0.55
    return plan_transport(sites, atoms, central_target((size, size), 0.49), ramp=2 * us, **options)


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize(("size", "efficiency"), [(50, 0.008), (36, 0.008), (24, 0.025)])
def test_a_bright_plan_does_not_clip(calibration, size, efficiency, calibrated):
    plan = bright_plan(size, efficiency=efficiency, calibration=calibration if calibrated else None)
    assert plan.filled
    samples = render(plan.sequence, calibration, threads=1)
    assert 0.5 * 32767 < np.abs(samples).max() < 32767


def test_a_calibration_lets_the_planner_find_phases_instead_of_splitting_lines(calibration):
    lines = len(bright_plan(50, efficiency=1e-3).sequence)
    assert len(bright_plan(50, efficiency=0.008, calibration=calibration).sequence) <= 1.05 * lines
    assert len(bright_plan(50, efficiency=0.008).sequence) > 1.5 * lines


@pytest.mark.parametrize("calibrated", [False, True])
def test_a_plan_does_not_clip_where_the_power_limit_leaves_no_room_to_balance(calibration, calibrated):
    plan = bright_plan(24, efficiency=0.02, calibration=calibration if calibrated else None, power_limit=0.15)
    with Engine(Bench.simulated(power_limit=0.15), calibration) as engine:
        assert np.abs(engine.record(plan.sequence)).max() < 32767


def test_a_power_limit_out_of_range_is_refused_without_a_calibration_too():
    with pytest.raises(AodlabError, match="power_limit is -3"):
        bright_plan(4, power_limit=-3)


def test_a_split_line_moves_its_front_atoms_first_from_both_sides():
    sites = Pattern.grid(12, 1, spacing=MHz, center=105.5 * MHz, efficiency=0)
    atoms = [1, 1, 1, 1, 0, 0, 0, 0, 1, 1, 1, 1]
    plan = plan_transport(sites, atoms, np.pad(np.ones(8), 2), efficiency=0.09)
    picked = [(Sequence([segment]).end.x.frequency / MHz).tolist() for segment in plan.sequence[::3]]
    assert picked == [[102, 103, 108, 109], [100, 101, 110, 111]]


def test_a_bright_row_without_static_traps_becomes_balanced_and_does_not_clip(calibration):
    row = Pattern.grid(40, 1, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.35)
    atoms = np.random.default_rng(0).random(40) < 0.55
    plan = plan_transport(row, atoms, central_target((1, 40), 0.4), static=False)
    assert plan.sequence.at(0) == row
    assert plan.sequence.end.balance == 0.9
    assert np.abs(render(plan.sequence, calibration)).max() < 32767


def test_without_a_trap_spare_atoms_are_released_away_from_the_target_where_possible():
    sites = Pattern.grid(6, 1, spacing=MHz, center=102.5 * MHz, efficiency=0)
    plan = plan_transport(sites, [0, 1, 1, 1, 1, 0], [0, 0, 1, 1, 0, 0], discard=True)
    drops = [Sequence([segment]).end.x.frequency for segment in plan.sequence[2::3]]
    assert sorted(np.concatenate(drops) / MHz) == pytest.approx([100.5, 104.5])
    assert plan.occupancy.tolist() == [0, 0, 1, 1, 0, 0]
    lone_site = Pattern.grid(1, 1, spacing=0, center=100 * MHz, efficiency=0)
    assert plan_transport(lone_site, [1], [0], discard=True).occupancy.all()


def test_the_default_speed_warns_of_its_defocus_once(engine):
    sites = Pattern.grid(3, 1, spacing=MHz, center=100 * MHz, efficiency=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", AodlabWarning)
        engine.submit(plan_transport(sites, [1, 0, 0], [0, 1, 0], speed=0.045 * MHz / us).sequence)
        engine.submit(Sequence.start(sites).move(sites.shifted(MHz), 1 * us))  # These tones are dark.
        # The simulated bench has a transit time of 2.518 µs, and π · 0.1 MHz/µs · (2.518 µs)² is 1.99.
        with pytest.warns(AodlabWarning, match=r"by 2\.0 Rayleigh ranges.* one Rayleigh range is 0\.0502 MHz/µs"):
            engine.submit(plan_transport(sites, [1, 0, 0], [0, 1, 0]).sequence)
        engine.submit(plan_transport(sites, [1, 0, 0], [0, 0, 1]).sequence)
        engine.bench.transit = None
        engine.submit(plan_transport(sites, [1, 0, 0], [0, 1, 0], speed=MHz / us).sequence)
