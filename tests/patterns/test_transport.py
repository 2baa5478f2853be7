"""Plans are replayed by a checker that knows only the segments, and follows every atom."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyval

from aodlab import AodlabError, MHz, Pattern, Tones, us
from aodlab.patterns import plan_transport

U = np.linspace(0, 1, 41)


def along(values):
    return polyval(U, np.reshape(values, (len(values), -1)).T)


def replay(sites, occupancy, sequence, speed):
    """Where the atoms end, as a set of (x, y) frequencies."""
    lines = [sites.x.frequency, np.zeros(1) if sites.y is None else sites.y.frequency]
    resting, held = {(lines[0][i], lines[1][j]) for j, i in np.argwhere(np.atleast_2d(occupancy))}, {}

    def site(frequency, line):
        assert np.abs(line - frequency).min() < 1e-3, "a tweezer ramps away from any site"
        return line[np.abs(line - frequency).argmin()]

    for segment in sequence:
        paths = [along(segment.x.frequency), np.zeros((1, len(U))) if segment.y is None else along(segment.y.frequency)]
        depths = [
            along(segment.x.efficiency),
            np.ones((1, len(U))) if segment.y is None else along(segment.y.efficiency),
        ]
        for path in paths:
            assert (np.diff(path[np.argsort(path[:, 0])], axis=0) > 1).all(), "tones cross"
            assert np.abs(np.diff(path)).max(initial=0) / (U[1] * segment.duration) <= speed
        carried = {}
        for i, j in np.ndindex(len(paths[0]), len(paths[1])):
            x, y, depth = paths[0][i], paths[1][j], depths[0][i] * depths[1][j]
            if not depth.any():
                continue
            start, end = (site(x[0], lines[0]), site(y[0], lines[1])), (site(x[-1], lines[0]), site(y[-1], lines[1]))
            if depth[0] < 1e-12:
                assert start == end and start in resting, "a pick-up moves, or finds no atom"
                resting.remove(start)
            else:
                assert held.pop(start) == pytest.approx(depth[0]), "the depth jumps"
            for a, b in resting:
                assert not (x.min() - 1 <= a <= x.max() + 1 and y.min() - 1 <= b <= y.max() + 1), (
                    "a tweezer meets another atom"
                )
            if depth[-1] < 1e-12:
                assert start == end, "a drop moves"
                resting.add(end)
            else:
                carried[end] = depth[-1]
        assert not held, "a tweezer vanished with its atom"
        held = carried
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
)
def test_every_atom_is_followed_to_a_full_target(seed, nx, ny, loading, crowded, profile, direction):
    random, shape, speed = np.random.default_rng(seed), (ny or 1, nx), 0.05 * MHz / us
    sites = Pattern(*(Tones(100e6 + direction * np.cumsum(random.uniform(0.3e6, 1e6, n)), 0) for n in (nx, ny) if n))
    atoms = random.random(shape) < loading
    if crowded:
        atoms = np.sort(atoms.ravel()).reshape(shape)
    target = np.zeros(atoms.size, bool)
    target[
        np.argsort(np.arange(atoms.size) % nx * crowded + random.random(atoms.size))[
            : round(atoms.sum() * random.uniform(0.7, 1))
        ]
    ] = True
    target = target.reshape(shape)
    plan = plan_transport(sites, atoms, target, speed=speed, profile=profile)
    y = np.zeros(1) if ny is None else sites.y.frequency
    ended = replay(sites, atoms, plan.sequence, speed)
    assert plan.filled and len(ended) == atoms.sum()
    assert (
        ended == {(sites.x.frequency[i], y[j]) for j, i in np.argwhere(plan.occupancy)} and plan.occupancy[target].all()
    )


def test_too_few_atoms_is_a_result_and_nothing_moves(engine):
    sites = Pattern.grid(4, 1, spacing=MHz, center=100 * MHz, efficiency=0.1)
    plan = plan_transport(sites, [1, 0, 0, 0], [0, 1, 1, 1])
    assert (plan.filled, plan.missing, plan.moves) == (False, 2, 0) and "2 too few" in repr(plan)
    assert not engine.record(plan.sequence).any()


def test_a_plan_streams_as_its_segments_say(engine, calibration):
    from helpers import assert_close, exact

    sites = Pattern.grid(4, 3, spacing=MHz, center=100 * MHz, efficiency=0)
    plan = plan_transport(
        sites, [[1, 0, 0, 1], [1, 1, 0, 0], [0, 0, 0, 0]], [[0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0]], ramp=2 * us
    )
    assert_close(engine.record(plan.sequence), exact(plan.sequence, calibration))


def test_a_transposed_occupancy_is_refused():
    with pytest.raises(AodlabError, match=r"shape \(3, 2\), but the sites, as \[y, x\], have \(2, 3\)"):
        plan_transport(Pattern.grid(3, 2, spacing=MHz, center=1e8, efficiency=0), np.ones((3, 2)), np.ones((2, 3)))


def places(sites, mask):
    return {(sites.x.frequency[i], sites.y.frequency[j]) for j, i in np.argwhere(mask)}


@pytest.mark.parametrize(("holes", "most"), [(1, 5), (6, 30)])
def test_few_holes_take_few_moves(holes, most):
    random = np.random.default_rng(0)
    sites, target = Pattern.grid(20, 20, spacing=MHz, center=1e8, efficiency=0), np.pad(np.ones((14, 14), bool), 3)
    moves = []
    for _ in range(60 // holes):
        atoms = target | (random.random(target.shape) < 0.1)
        atoms.flat[random.choice(np.flatnonzero(target), holes, replace=False)] = False
        plan = plan_transport(sites, atoms, target)
        assert (
            replay(sites, atoms, plan.sequence, 0.1 * MHz / us)
            == places(sites, plan.occupancy)
            >= places(sites, target)
        )
        moves.append(plan.moves)
    assert np.mean(moves) <= most


@pytest.mark.parametrize("shape", [(1, 12), (7, 1), (6, 8)])
def test_with_too_few_atoms_all_go_to_the_target_on_request(shape):
    random = np.random.default_rng(1)
    sites = Pattern.grid(*shape[::-1], spacing=MHz, center=1e8, efficiency=0)
    for _ in range(30):
        atoms, target = random.random(shape) < 0.3, random.random(shape) < 0.7
        plan = plan_transport(sites, atoms, target, partial=True)
        assert replay(sites, atoms, plan.sequence, 0.1 * MHz / us) == places(sites, plan.occupancy)
        assert (plan.occupancy & target).sum() == min(atoms.sum(), target.sum()) == target.sum() - plan.missing


@pytest.mark.parametrize(("discard", "ends"), [(False, [1, 3, 4, 5, 7]), (True, [3, 4, 5])])
def test_a_row_of_tweezers_drops_its_empty_tones_and_closes_up(discard, ends):
    row = Pattern.grid(8, spacing=MHz, center=1e8, efficiency=0.4)
    atoms, target = np.array([0, 1, 1, 0, 1, 0, 1, 1], bool), np.array([0, 0, 0, 1, 1, 1, 0, 0], bool)
    plan = plan_transport(row, atoms, target, static=False, discard=discard)
    _, moving = plan.sequence
    assert plan.sequence.at(0).x.efficiency == pytest.approx(row.x.efficiency)
    assert plan.sequence.end.x.frequency.tolist() == row.x.frequency[ends].tolist()
    assert np.flatnonzero(plan.occupancy).tolist() == ends and along(moving.x.efficiency) == pytest.approx(0.05)
    paths = along(moving.x.frequency)
    assert set(paths[:, 0]) <= set(row.x.frequency[atoms]) and np.diff(paths, axis=0).min() > 0.99 * MHz
    assert np.abs(np.diff(paths)).max() / (U[1] * moving.duration) <= 0.1 * MHz / us
    with pytest.raises(AodlabError, match="must be one row"):
        plan_transport(Pattern.grid(2, 2, spacing=MHz, center=1e8, efficiency=0.1), np.eye(2), np.eye(2), static=False)
