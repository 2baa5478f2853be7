"""Several threads use one engine at the same time. The script .ci/sanitize also runs these tests under sanitizers."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import groupby

import numpy as np
import pytest
from helpers import FULL_SCALE, RATE, array, assert_close, reference_samples, rippled_calibration, submit_and_record

from aodlab import AodlabError, Bench, Calibration, Engine, MHz, Pattern, Segment, Sequence, StreamError, Tones, us
from aodlab.base.errors import WaitTimeoutError
from aodlab.base.platform import IS_WINDOWS
from aodlab.engine.engine import player_of
from aodlab.engine.ticket import record_of, request_of

LIMIT = 0.2
BLOCK = 8192
CALIBRATIONS = [rippled_calibration(), Calibration.from_curves([80e6, 122e6], 0.9, 0.7, 0.8, 0.9)]
# The two x tones are in phase, so together they have twice the power limit and the power guard must cap them.
OVER_LIMIT = Pattern(Tones([1e8, 1e8], LIMIT / 2, 0.0), Tones(1e8, LIMIT), raw=True)
ACTION_PROBABILITIES = {
    "record": 0.42,
    "submit": 0.1,
    "show": 0.04,
    "blank": 0.03,
    "calibrate": 0.06,
    "trigger": 0.15,
    "interrupt": 0.03,
    "wait": 0.12,
    "tap": 0.04,
    "restart": 0.01,
}


def identifiable_sequence(rng):
    """Return a random raw sequence and its expected x samples.

    Each segment is a cosine at a seventh of the sample rate with its own amplitude, so its samples identify it.
    """
    lengths = rng.integers(7, 3000, rng.integers(1, 6))
    amplitudes = rng.uniform(0.05, 0.3, 5)
    segments = []
    samples = []
    for length, amplitude in zip(lengths, amplitudes, strict=False):
        segments.append(Segment(length / RATE, Tones(1e8, amplitude**2, 0.0), Tones(1e8, 0.0), raw=True))
        samples.append(FULL_SCALE * amplitude * np.cos(2 * np.pi * np.arange(length) / 7))
    return Sequence(segments), np.concatenate(samples)


def act_at_random(engine, seed):
    """Make random calls to the engine, and return the ticket and the expected samples of each recorded sequence."""
    rng = np.random.default_rng(seed)
    sent = []
    grid = Pattern.grid(6, 6, spacing=2e6, center=1e8, efficiency=0.03)
    for action in rng.choice(list(ACTION_PROBABILITIES), 250, p=list(ACTION_PROBABILITIES.values())):
        with suppress(StreamError, WaitTimeoutError):
            if action == "record":
                sequence, samples = identifiable_sequence(rng)
                sent.append((submit_and_record(engine, sequence, len(samples), 0.02), samples))
            elif action == "submit":
                engine.submit(Sequence.start(grid).move(grid.shifted(1e6), 9 * us).wait_for_trigger(), timeout=0.02)
            elif action == "show":
                engine.show(OVER_LIMIT if rng.random() < 0.5 else grid)
            elif action == "blank":
                engine.blank()
            elif action == "calibrate":
                engine.calibration = CALIBRATIONS[rng.integers(2)]
            elif action == "trigger":
                engine.trigger()
            elif action == "interrupt":
                if IS_WINDOWS:  # There, os.kill would end the process.
                    signal.raise_signal(signal.SIGINT)
                else:
                    os.kill(os.getpid(), signal.SIGINT)
            elif action == "wait" and sent:
                engine.trigger()
                last_ticket, _ = sent[-1]
                last_ticket.wait(0.02)
            elif action == "tap":
                sample_count = 20 * BLOCK
                power = 2 * np.mean((engine.tap(sample_count) / FULL_SCALE) ** 2, axis=0)
                allowance = 20 * us * RATE / sample_count
                assert power.max() <= LIMIT * 1.001 * (1 + allowance)
            elif action == "restart":
                engine.close()
                engine.start()
    return sent


@pytest.mark.filterwarnings("ignore:.*capped:aodlab.AodlabWarning")
@pytest.mark.parametrize("seed", range(4))
def test_nothing_is_lost_repeated_or_reordered_and_the_power_limit_holds(seed, no_power_check):
    # This flag is a list and not an Event, because the signal handler could find an Event's lock taken.
    armed = []

    def handler(*_):
        if armed:
            armed.clear()
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, handler)
    with (
        Engine(Bench.simulated(block_samples=BLOCK, power_limit=LIMIT), CALIBRATIONS[0], threads=2) as engine,
        ThreadPoolExecutor(3) as pool,
    ):
        futures = [pool.submit(act_at_random, engine, [seed, thread]) for thread in range(3)]
        while not all(future.done() for future in futures):
            with suppress(KeyboardInterrupt):
                try:
                    armed.append(True)
                    with suppress(AodlabError):
                        engine.submit(Sequence.start(OVER_LIMIT.scaled(0.01)).hold(us), timeout=0.01).wait(0.01)
                finally:
                    armed.clear()
        signal.signal(signal.SIGINT, previous)
        by_thread = [future.result() for future in futures]
        engine.start()
        last = engine.submit(Sequence.start(OVER_LIMIT.scaled(0)).hold(us))
        while last.state != "played":
            engine.trigger()
            engine.tap(16)

    sample_ranges = {}
    matched = 0
    for sent in by_thread:
        assert {ticket.state for ticket, _ in sent} <= {"played", "replaced", "failed"}
        assert all(ticket.state != "failed" for ticket, _ in sent if record_of(ticket).player is player_of(engine))
        latest_start = {}
        for ticket, samples in sent:
            if ticket.state != "played":
                continue
            player = record_of(ticket).player  # Each restart makes a new player, which counts its samples from 0.
            assert ticket.first_sample > latest_start.get(player, -1)
            latest_start[player] = ticket.first_sample
            sample_ranges.setdefault(player, []).append((ticket.first_sample, ticket.first_sample + len(samples)))
            actual = request_of(ticket).recording[::2]
            # The power guard may have reduced the samples, but none may be larger than expected or of another sign.
            assert (np.abs(actual) <= np.abs(samples) + 4).all()
            assert (np.sign(actual) == np.sign(samples)).all()
            if np.abs(actual - samples).max() <= 4:
                matched += 1
    for ranges in sample_ranges.values():
        assert (np.diff(np.ravel(sorted(ranges))) >= 0).all()  # No two requests overlap.
    assert matched > 30


@pytest.mark.skipif("AODLAB_TEST_CORE" in os.environ, reason="sanitizers keep freed memory")
def test_a_short_soak_keeps_memory_flat_and_matches_the_reference():
    from soak import soak

    soak(4)


def test_a_deep_ring_is_filled_in_runs_that_join_exactly():
    move = Sequence.start(array(5)).hold(30 * us).move(array(5).shifted(2 * MHz), 150 * us).ramp(0.5, 33 * us)
    with Engine(Bench.simulated(block_samples=1000, blocks=100), CALIBRATIONS[0], threads=2) as engine:
        assert_close(engine.record(move), reference_samples(move, CALIBRATIONS[0]))
        times = player_of(engine).stream.block_times()
    runs = [len(list(run)) for _, run in groupby(times)]  # Blocks filled together report the same time.
    assert sum(length >= 6 for length in runs) > 10
