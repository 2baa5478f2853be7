"""Several threads do everything at once to one engine. .ci/sanitize runs this under the sanitizers too."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import groupby

import numpy as np
import pytest
from helpers import RATE, array, assert_close, exact, recorded, rippled

from aodlab import AodlabError, Bench, Calibration, Engine, MHz, Pattern, Segment, Sequence, StreamError, Tones, us
from aodlab.base.errors import WaitTimeoutError
from aodlab.engine.engine import player_of
from aodlab.engine.ticket import record_of, request_of

LIMIT, BLOCK = 0.2, 8192
CALIBRATIONS = [rippled(), Calibration.from_curves([80e6, 122e6], 0.9, 0.7, 0.8, 0.9)]
TWINS = Pattern(Tones([1e8, 1e8], LIMIT / 2, 0.0), Tones(1e8, LIMIT), raw=True)  # twice the limit, for the loop to cap


def labelled(random):
    """Raw segments whose samples say which segment they are: each is a cosine at rate / 7 of its own size."""
    lengths, sizes = random.integers(7, 3000, random.integers(1, 6)), random.uniform(0.05, 0.3, 5)
    segments = [
        Segment(n / RATE, Tones(1e8, a * a, 0.0), Tones(1e8, 0.0), raw=True)
        for n, a in zip(lengths, sizes, strict=False)
    ]
    return Sequence(segments), np.concatenate(
        [32767 * a * np.cos(2 * np.pi * np.arange(n) / 7) for n, a in zip(lengths, sizes, strict=False)]
    )


def work(engine, seed, interrupt):
    random, sent = np.random.default_rng(seed), []
    grid = Pattern.grid(6, 6, spacing=2e6, center=1e8, efficiency=0.03)
    for action in random.choice(10, 250, p=[0.42, 0.1, 0.04, 0.03, 0.06, 0.15, 0.03, 0.12, 0.04, 0.01]):
        with suppress(StreamError, WaitTimeoutError):
            if action == 0:
                sequence, samples = labelled(random)
                sent.append((recorded(engine, sequence, len(samples), 0.02), samples))
            elif action == 1:
                engine.submit(Sequence.start(grid).move(grid.shifted(1e6), 9 * us).wait_for_trigger(), timeout=0.02)
            elif action == 2:
                engine.show(TWINS if random.random() < 0.5 else grid)
            elif action == 3:
                engine.blank()
            elif action == 4:
                engine.calibration = CALIBRATIONS[random.integers(2)]
            elif action == 5:
                engine.trigger()
            elif action == 6:
                interrupt()
            elif action == 7 and sent:
                engine.trigger()
                sent[-1][0].wait(0.02)
            elif action == 8:
                power = 2 * np.mean((engine.tap(20 * BLOCK) / 32767) ** 2, axis=0)
                assert power.max() <= LIMIT * 1.001 * (1 + 20 * us * RATE / (20 * BLOCK))
            elif action == 9:
                engine.close()
                engine.start()
    return sent


@pytest.mark.filterwarnings("ignore:.*capped:aodlab.AodlabWarning")
@pytest.mark.parametrize("seed", range(4))
def test_nothing_is_lost_repeated_or_reordered_and_the_power_limit_holds(seed, no_power_check):
    armed = []  # not an Event, whose lock the handler could find taken

    def handler(*_):
        if armed:
            armed.clear()
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, handler)
    with (
        Engine(Bench.simulated(block_samples=BLOCK, power_limit=LIMIT), CALIBRATIONS[0], threads=2) as engine,
        ThreadPoolExecutor(3) as pool,
    ):
        futures = [pool.submit(work, engine, [seed, k], lambda: os.kill(os.getpid(), signal.SIGINT)) for k in range(3)]
        while not all(future.done() for future in futures):
            with suppress(KeyboardInterrupt):
                try:
                    armed.append(True)
                    with suppress(AodlabError):
                        engine.submit(Sequence.start(TWINS.scaled(0.01)).hold(us), timeout=0.01).wait(0.01)
                finally:
                    armed.clear()
        signal.signal(signal.SIGINT, previous)
        by_thread = [future.result() for future in futures]
        engine.start()
        last = engine.submit(Sequence.start(TWINS.scaled(0)).hold(us))
        while last.state != "played":
            engine.trigger()
            engine.tap(16)

    spans, matched = {}, 0
    for sent in by_thread:
        assert {ticket.state for ticket, _ in sent} <= {"played", "replaced", "failed"}
        assert all(ticket.state != "failed" for ticket, _ in sent if record_of(ticket).player is player_of(engine))
        latest = {}
        for ticket, samples in (item for item in sent if item[0].state == "played"):
            assert ticket.first_sample > latest.get(record_of(ticket).player, -1)
            latest[record_of(ticket).player] = ticket.first_sample
            spans.setdefault(record_of(ticket).player, []).append(
                (ticket.first_sample, ticket.first_sample + len(samples))
            )
            found = request_of(ticket).recording[::2]
            # The twins may have used up the allowance; nothing may be louder, or of another sign.
            assert (np.abs(found) <= np.abs(samples) + 4).all() and (np.sign(found) == np.sign(samples)).all()
            matched += np.abs(found - samples).max() <= 4
    for found in spans.values():
        assert (np.diff(np.ravel(sorted(found))) >= 0).all()
    assert matched > 30


@pytest.mark.skipif("AODLAB_TEST_CORE" in os.environ, reason="sanitizers keep freed memory")
def test_a_short_soak_stays_true():
    from soak import soak

    soak(4)


def test_a_deep_ring_is_filled_in_runs_that_join_exactly():
    move = Sequence.start(array(5)).hold(30 * us).move(array(5).shifted(2 * MHz), 150 * us).ramp(0.5, 33 * us)
    with Engine(Bench.simulated(block_samples=1000, blocks=100), CALIBRATIONS[0], threads=2) as engine:
        assert_close(engine.record(move), exact(move, CALIBRATIONS[0]))
        times = player_of(engine).stream.block_times()
    runs = [len(list(run)) for _, run in groupby(times)]  # the blocks of a run share its time
    assert sum(length >= 6 for length in runs) > 10
