"""Requests, refusals, faults and closing, on the simulated card."""

import gc
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    FULL_SCALE,
    RATE,
    array,
    assert_close,
    reference_samples,
    rippled_calibration,
    start_python,
    strongest_frequency,
    submit_and_record,
    wait_for_output,
    wait_until,
)

from aodlab import (
    AodlabError,
    AodlabWarning,
    Bench,
    Calibration,
    Engine,
    MHz,
    Pattern,
    Segment,
    Sequence,
    StreamError,
    Tones,
    ms,
    us,
)
from aodlab.base.platform import sleep_with_the_gil
from aodlab.cli.timing import requests
from aodlab.engine.ticket import request_of

SPOT = Pattern(Tones(100 * MHz, 0.3), Tones(90 * MHz, 1.0))


def raw(frequency, power, phase=None):
    return Pattern(Tones(frequency, power, phase), Tones(100e6, 0.0), raw=True)


def hold_move_ramp(start):
    return (
        Sequence.start(start)
        .hold(1.1 * us)
        .move(start.shifted(2 * MHz, -MHz), 31 * us)
        .hold(3 / RATE)
        .ramp(0.4, 7 * us)
    )


@pytest.mark.parametrize("block", [97, 4096, 65536])
def test_submissions_join_on_the_exact_sample_at_any_block_size(calibration, block):
    first = hold_move_ramp(array())
    second = Sequence.start(hold_move_ramp(array()).end).move(array(), 20 * us)
    with Engine(Bench.simulated(block_samples=block), calibration) as engine:
        # A dark trigger wait holds the queue back until both sequences are in it.
        gate = engine.submit(Sequence.start(array(3).scaled(0)).wait_for_trigger())
        tickets = [
            submit_and_record(engine, first, round((first + second).duration * RATE) + 5000),
            engine.submit(second),
        ]
        engine.trigger()
        assert gate.wait(30)
        assert all(ticket.wait(30) for ticket in tickets)
        assert tickets[1].first_sample - tickets[0].first_sample == round(first.duration * RATE)
        assert_close(
            request_of(tickets[0]).recording.reshape(-1, 2),
            reference_samples(first + second.hold(5000 / RATE), calibration),
        )


def test_the_last_pattern_holds_or_blanks_when_the_queue_runs_dry(calibration):
    for when_dry in ("hold", "blank"):
        with Engine(calibration=calibration, when_dry=when_dry) as engine:
            engine.submit(Sequence.start(SPOT).move(SPOT.shifted(5 * MHz), 50 * us)).wait(30)
            x = engine.tap()[:, 0]
            if when_dry == "hold":
                assert strongest_frequency(x) == pytest.approx(105 * MHz, abs=1e4)
            else:
                assert not x.any()


def test_show_replaces_what_plays_and_what_is_queued(engine):
    playing = engine.submit(Sequence.start(array()).hold(1000))
    queued = engine.submit(Sequence.start(array()).hold(1000))
    shown = engine.show(SPOT)
    after = engine.submit(Sequence.start(SPOT).move(SPOT.shifted(MHz), 10 * us))
    assert [ticket.wait(30) for ticket in (playing, queued, shown, after)] == [False, False, True, True]
    assert strongest_frequency(engine.tap()[:, 0]) == pytest.approx(101 * MHz, abs=1e4)
    engine.blank().wait(30)
    assert not engine.tap().any()
    assert engine.pattern is None


def test_a_tone_keeps_its_phase_through_show_and_a_long_hold(engine):
    frequency = 100.123456 * MHz
    start = engine.show(raw(frequency, 0.25, 0.0))
    start.wait(30)
    engine.submit(Sequence.start(raw(frequency, 0.25)).hold(60 * ms)).wait(60)
    engine.show(raw(frequency, 0.25)).wait(30)
    ticket = submit_and_record(engine, Sequence.start(raw(frequency, 0.25)).hold(us), 700)
    ticket.wait(30)
    k = ticket.first_sample - start.first_sample + np.arange(700)
    expected_x = FULL_SCALE / 2 * np.cos(2 * np.pi * frequency * k / RATE)
    assert np.abs(request_of(ticket).recording[::2] - expected_x).max() < 3


def parabola(middle, ends):
    """Return the coefficients of a parabola that has the value `ends` at both ends and `middle` half way."""
    return [[ends, 4 * (middle - ends), -4 * (middle - ends)]]


@pytest.mark.parametrize(
    ("segment", "message"),
    [
        (
            Segment(260 * us, Tones(parabola(124.1e6, 1e8), 0.1), SPOT.y),
            "x tone 0 reaches 124.1 MHz, 130 µs into segment 1; the calibration covers 80 to 122 MHz",
        ),
        (Segment(us, SPOT.x, Tones([1e8, 79.99999e6], 0.1)), "y tone 1 reaches 79.99999 MHz.*80 to 122 MHz"),
        (Segment(us, Tones(101, 0.1), SPOT.y), r"101 Hz.*did you mean 101 \* MHz"),
        (
            Segment(20 * us, Tones(1e8, parabola(0.97, 0.1)), SPOT.y),
            r"10 µs into segment 1, asks for 97 % of the light.*can give \d\d",
        ),
        (
            Segment(20 * us, Tones(1e8, parabola(-0.01, 0.1)), SPOT.y),
            "x tone 0 has the efficiency -0.01, 10 µs into segment 1; it must be at least 0",
        ),
        (Segment(us, Tones(1e8, 0.75), SPOT.y), r"x tones need an rf power fraction of 0.5\d+.*power limit is 0.4"),
        (
            Segment(us, Tones([9e7, 1e8], [0.1, 0.35]), Tones(1e8, 0.1), raw=True),
            "fraction of 0.45.*limit is 0.4. The strongest is x tone 1",
        ),
        (Segment(us, Tones(130e6, 0.1), Tones(1e8, 0.1), raw=True), "130 MHz.*the bench allows 80 to 122 MHz"),
        (Segment(1e-10, SPOT.x, SPOT.y), "lasts 0.1 ns; the shortest is one sample"),
    ],
)
def test_a_bad_request_is_refused_whole_and_the_stream_plays_on(calibration, segment, message):
    with Engine(Bench.simulated(power_limit=0.4), calibration) as engine:
        engine.show(SPOT).wait(30)
        with pytest.raises(AodlabError, match=message):
            engine.submit([Segment(us, SPOT.shifted(5 * MHz).x, SPOT.y), segment])
        assert strongest_frequency(engine.tap()[:, 0]) == pytest.approx(100 * MHz, abs=1e4)
        assert engine.pattern == SPOT


def test_a_move_through_a_narrow_dip_in_efficiency_is_refused():
    dipped = Calibration.from_curves(np.linspace(80e6, 120e6, 2001), np.where(np.arange(2001) == 777, 0.49, 0.9), 0.8)
    with Engine(calibration=dipped) as engine, pytest.raises(AodlabError, match="asks for 50 % .* can give 49 %"):
        engine.submit([Segment(ms, Tones([[81e6, 38e6]], 0.5))])


@pytest.mark.parametrize("limit", [1.0, 0.2])
def test_scale_dims_an_unreachable_pattern_as_a_whole(calibration, limit):
    bright = Pattern(Tones(1e8, 1.5), SPOT.y)
    with Engine(Bench.simulated(power_limit=limit), calibration) as engine:
        ticket = engine.show(bright, scale=True)
        ticket.wait(30)
        assert engine.pattern.efficiency == pytest.approx(1.5 * ticket.scale)
        assert engine.stats.power == pytest.approx([p[0] for p in calibration.drive(engine.pattern)], rel=1e-3)
        if limit == 1:
            assert 1.5 * ticket.scale == pytest.approx(calibration.reachable(bright), rel=2e-3)
        else:
            assert 0.19 < max(engine.stats.power) <= 0.2001


def test_clipping_saturates_and_is_counted_and_warned_of(engine):
    clipping = Sequence.start(raw([90e6, 91e6, 92e6], 0.3, 0.0)).hold(5 * us).ramp(0, 1 / RATE)
    with pytest.warns(AodlabWarning, match="clipped"):
        samples = engine.record(clipping)
    assert_close(samples, reference_samples(clipping, None))
    assert engine.stats.clipped == (np.abs(samples) == FULL_SCALE).sum() > 0


def test_the_calibration_can_be_swapped_while_streaming_unless_the_pattern_would_be_refused(engine):
    engine.show(SPOT)
    flat = Calibration.from_curves([80e6, 122e6], 0.6, 0.5, 1.0, 0.5)
    engine.calibration = flat
    engine.tap()
    # The x axis has α = 0.6 and β = 0.5, and must give √0.5 of its most light: P = β (2/π · arcsin ⁴√0.5)².
    assert engine.stats.power[0] == pytest.approx(0.5 * (2 / np.pi * np.arcsin(0.5**0.25)) ** 2, rel=1e-3)
    for other, message in (
        (Calibration.from_curves([95e6, 122e6], 1, 1, 1, 1), "y tone 0 is at 90 MHz"),
        (Calibration.from_curves([80e6, 122e6], 0.2, 1, 1, 1), "122.5 % of"),
        (rippled_calibration(axes=1), "2 axes"),
    ):
        with pytest.raises(AodlabError, match=f"not applied.*{message}"):
            engine.calibration = other
    assert engine.calibration is flat


def test_a_sequence_checked_once_is_checked_again_under_a_new_calibration(engine):
    sequence = Sequence.start(SPOT).hold(us)
    engine.submit(sequence).wait(30)
    engine.blank()
    engine.calibration = Calibration.from_curves([80e6, 122e6], 0.2, 1, 1, 1)
    with pytest.raises(AodlabError, match="can give 20 %"):
        engine.submit(sequence)


def test_a_full_queue_makes_submit_wait_and_drops_nothing(engine):
    step = Sequence.start(SPOT).hold(10 / RATE)
    tickets = [engine.submit(Sequence.start(SPOT).wait_for_trigger())]
    tickets += [engine.submit(step) for _ in range(4095)]
    with pytest.raises(AodlabError, match="stayed full .* 4,096 requests"):
        engine.submit(step, timeout=0.05)
    threading.Timer(0.1, engine.trigger).start()
    tickets.append(engine.submit(step))
    assert tickets[-1].wait(60)
    assert (np.diff([t.first_sample for t in tickets[1:-1]]) == 10).all()
    wait_until(lambda: engine.stats.segments == 4097)


@pytest.mark.parametrize("source", ["software", "line"])
def test_a_trigger_wait_holds_until_a_trigger_and_ignores_those_before_its_submission(engine, source):
    pulse = engine.trigger if source == "software" else engine.bench.card.pulse_trigger
    pulse()
    engine.tap()
    ticket = engine.submit(Sequence.start(SPOT).wait_for_trigger().move(SPOT.shifted(MHz), 20 * us))
    wait_until(lambda: engine.stats.waiting)
    with pytest.raises(TimeoutError, match="waits for a trigger"):
        ticket.wait(0.1)
    assert strongest_frequency(engine.tap()[:, 0]) == pytest.approx(100 * MHz, abs=1e4)
    pulse()
    assert ticket.wait(30)
    assert strongest_frequency(engine.tap()[:, 0]) == pytest.approx(101 * MHz, abs=1e4)


def test_the_card_can_wait_for_an_external_start_and_has_a_marker(calibration):
    with Engine(Bench.simulated(start="external"), calibration) as engine:
        ticket = engine.show(SPOT)
        engine.mark(True)
        wait_until(lambda: engine.bench.card.marker)
        assert engine.stats.samples == 0
        engine.bench.card.pulse_start()
        assert ticket.wait(30)


def test_a_loop_repeats_until_another_request_waits(engine):
    lap = Sequence.start(SPOT).hold(1000 / RATE)
    looping = engine.submit(lap, repeat=True)
    wait_until(lambda: engine.stats.segments > 100)
    after = engine.submit(lap)
    assert after.wait(30)
    assert (after.first_sample - looping.first_sample) % 1000 == 0


def test_slow_motion_never_runs_ahead_of_its_speed(engine):
    engine.bench.card.speed = 0.005
    start = time.monotonic()
    engine.submit(Sequence.start(SPOT).hold(2 * ms)).wait(60)
    assert time.monotonic() - start > 0.3


def test_the_wall_clock_streams_while_python_holds_the_gil():
    """The buffer lasts a second and the load is a few percent, so only waiting for the GIL could cause an underrun."""
    bench = Bench.simulated(clock="wall", sample_rate=20e6, band=(2e6, 4e6), blocks=300)
    with Engine(bench, rippled_calibration((2e6, 4e6))) as engine:
        engine.show(Pattern.grid(5, 5, spacing=1e5, center=3e6, efficiency=0.3)).wait(30)
        before = engine.stats.samples
        start = time.monotonic()
        sleep_with_the_gil(3)
        assert engine.stats.underruns == 0
        assert 2 * 20e6 < engine.stats.samples - before < (time.monotonic() - start + 1) * 20e6


def test_an_underrun_reaches_stats_and_the_next_call():
    bench = Bench.simulated(clock="wall", sample_rate=1e11, blocks=2, restart=False)
    with Engine(bench) as engine:
        wait_until(lambda: not engine.stats.running)
        assert engine.stats.underruns == 1
        assert "stopped after an underrun: the card ran out of samples" in engine.stats.fault
        assert not engine.tap().any()
        with pytest.raises(StreamError, match="underrun.*output is at zero"):
            engine.show(SPOT)


def test_an_underrun_that_is_survived_fails_the_waiter_and_is_counted():
    bench = Bench.simulated(clock="wall", sample_rate=20e6, band=(2e6, 4e6), blocks=60)
    with Engine(bench, rippled_calibration((2e6, 4e6)), backend="per-sample", threads=1) as engine:
        # The tones must move, because a hold would be copied instead of synthesised.
        many_tones = Tones(np.stack([np.linspace(2e6, 3e6, 1024), np.full(1024, 1e6)], 1), 1e-5)
        ticket = engine.submit([Segment(100, many_tones, many_tones), Segment(1, Tones(3e6, 0.1), Tones(3e6, 0.1))])
        with pytest.raises(StreamError, match="underrun.*restarted"):
            ticket.wait(100)
        wait_until(lambda: engine.stats.restarts)
        assert ticket.state == "failed"
        assert strongest_frequency(engine.tap()[:, 0], 20e6) == pytest.approx(3e6, abs=1e3)


def test_closing_silences_the_card_and_start_opens_it_again():
    with pytest.raises(ZeroDivisionError), Engine() as engine:
        engine.show(SPOT).wait(30)
        card = engine.bench.card._device
        waiting = engine.submit(Sequence.start(SPOT).hold(1000))
        assert card.running
        assert engine.bench.power_meter.read() > 0.2
        raise ZeroDivisionError
    assert not card.running
    assert abs(engine.bench.power_meter.read()) < 0.01
    for call in (waiting.wait, lambda: engine.show(SPOT)):
        with pytest.raises(StreamError, match="closed"):
            call()
    engine.start()
    assert not engine.tap().any()
    assert engine.show(SPOT).wait(30)
    engine.close()


def count_native_threads():
    return sum(name.read_text().startswith("aodlab") for name in Path("/proc/self/task").glob("*/comm"))


@pytest.mark.linux
def test_making_the_engine_again_leaves_no_threads_behind(calibration):
    gc.collect()
    bench = Bench.simulated()
    before = count_native_threads()
    tickets = []
    first = Engine(bench, calibration, threads=2)
    for _ in range(5):
        engine = Engine(calibration=calibration, threads=2)
        tickets.append(engine.show(SPOT))
    with Engine(bench, calibration, threads=2), pytest.raises(StreamError, match="newer Engine"):
        first.show(SPOT)
    del engine
    wait_until(lambda: count_native_threads() == before)


@pytest.mark.linux
def test_interrupting_a_wait_leaves_the_stream_running(engine):
    ticket = engine.submit(Sequence.start(SPOT).wait_for_trigger())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        ticket.wait()
    signal.signal(signal.SIGINT, previous)
    engine.trigger()
    assert ticket.wait(30)


def test_an_idle_virtual_clock_makes_few_blocks(engine):
    engine.show(array(50)).wait(30)
    before = engine.stats.samples
    start = time.monotonic()
    wait_until(lambda: engine.stats.samples > before + 5 * 65536)
    assert (engine.stats.samples - before) / 65536 <= 2 + (time.monotonic() - start) / 0.02


@pytest.mark.skipif("AODLAB_TEST_CORE" in os.environ, reason="sanitizers keep freed memory")
def test_memory_stays_flat_over_a_million_segments():
    early, late = requests.measure_memory()
    assert late["segments played"] >= 999_999
    assert late["resident MB"] - early["resident MB"] < 10


def test_check_tells_what_a_sequence_will_do(engine, calibration):
    pair = Pattern(Tones([90e6, 96e6], 0.1), SPOT.y)
    preview = engine.check(Sequence.start(pair).move(Pattern(Tones([92e6, 93e6], 0.1), SPOT.y), 40 * us))
    assert (preview.closest, preview.chirp) == pytest.approx((1 * MHz, 1.875 * 3 * MHz / (40 * us)))
    assert preview.power == pytest.approx(max(p.sum() for p in calibration.drive(pair)), rel=0.05)
    assert not preview.clipped
    assert engine.check(Sequence.start(pair).move(Pattern(Tones([96e6, 90e6], 0.1), SPOT.y), 40 * us)).closest == 0
    clipping = engine.check(raw(90e6 + 1e6 * np.arange(9), 0.09, 0.0))
    assert clipping.peak == pytest.approx(9 * 0.3, rel=1e-3)
    assert clipping.clipped > 0
    assert engine.check(Sequence.start(pair).hold(100)).coverage < 1e-3
    assert engine.pattern is None
    with Engine(Bench.simulated(sample_rate=5e10), calibration) as too_slow:
        assert not too_slow.check(Sequence.start(array()).hold(100 * us)).in_time


def test_importing_loads_no_front_end_and_exit_is_clean_while_streaming():
    code = """
        import sys, aodlab
        engine = aodlab.Engine()
        engine.submit([aodlab.Segment(1000, aodlab.Tones(1e8, 0.1), aodlab.Tones(1e8, 0.1))])
        print([m for m in ("bokeh", "IPython", "ipywidgets", "cupy", "spcm", "papermill") if m in sys.modules])
    """
    assert wait_for_output(start_python(code)).strip() == "[]"
