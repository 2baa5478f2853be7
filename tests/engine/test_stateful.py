"""Every kind of request in random order, with the demodulator checking that untouched traps stay undisturbed."""

import numpy as np
import pytest
from card_rigs import SimulatedReplayRig, StandInReplayRig
from demodulator import Demodulator
from helpers import RATE, wait_until
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from random_requests import CALIBRATIONS, COLUMNS, SEEDS, assert_undisturbed, random_pattern, random_sequence

from aodlab import Calibration, Engine, MHz, Pattern, Sequence, StreamError, Tones, fit, read_samples, us

# How long the card plays before the next request.
PLAY_TIMES = st.sampled_from([0, 0, 20 * us, 70 * us, 260 * us])


class EngineMachine(RuleBasedStateMachine):
    """Makes random requests of an engine. For replay mode, `card` is the rig that advances the card's clock."""

    def __init__(self, bench, card=None):
        super().__init__()
        self.engine = Engine(bench, CALIBRATIONS[0])
        self.card = card or bench.card
        self.is_streaming = card is None
        self.underrun_samples = []
        self.engine.show(random_pattern(np.random.default_rng(0)))
        self.card.play(30 * us)

    @rule(seed=SEEDS, seconds=PLAY_TIMES)
    def show(self, seed, seconds):
        self.engine.show(random_pattern(np.random.default_rng(seed)))
        self.card.play(seconds)

    @rule(seed=SEEDS, lit=st.booleans(), seconds=PLAY_TIMES)
    def glide(self, seed, lit, seconds):
        """Glide to all the columns or to only the kept ones. With any other choice, the glide might move its tones."""
        with self.card.eager():
            self.engine.glide(random_pattern(np.random.default_rng(seed), lit))
        self.card.play(seconds)

    @rule(seed=SEEDS, repeat=st.sampled_from([False, False, 3, True]), seconds=PLAY_TIMES)
    def submit(self, seed, repeat, seconds):
        sequence = random_sequence(np.random.default_rng(seed), self.engine.pattern)
        if repeat:
            # A tone that goes dark as a lap starts may return with any phase. The demodulator needs some time to see
            # that it was dark.
            sequence = Sequence.start(self.engine.pattern).hold(5 * us) + sequence
        self.engine.submit(sequence, repeat=repeat)
        self.card.play(seconds)

    @rule(seconds=PLAY_TIMES)
    def trigger(self, seconds):
        self.engine.trigger()
        self.card.play(seconds)

    @rule(calibration=st.sampled_from(CALIBRATIONS), seconds=PLAY_TIMES)
    def swap_calibration(self, calibration, seconds):
        self.engine.calibration = calibration
        self.card.play(seconds)

    @precondition(lambda self: self.is_streaming and len(self.underrun_samples) < 2)
    @rule()
    def cause_underrun(self):
        self.underrun_samples.append(len(self.card.samples))
        self.card.force_underrun()
        wait_until(lambda: self.engine.stats.restarts == len(self.underrun_samples))
        with pytest.raises(StreamError, match="underrun"):
            self.engine.trigger()
        self.card.play(450 * us)
        self.assert_pattern_plays()

    def assert_pattern_plays(self):
        """Assert that the lit tones in the output are those of engine.pattern."""
        pattern = self.engine.pattern
        demodulator = Demodulator(self.card.samples[-20_000:])
        for column in COLUMNS:
            is_lit = pattern.x.efficiency[np.abs(pattern.x.frequency - column) < 1].sum() > 0
            assert (np.abs(demodulator.tone(0, column)[demodulator.interior]).min() > 0.01) == is_lit
        assert np.abs(demodulator.tone(1, pattern.y.frequency[1])[demodulator.interior]).min() > 0.01

    def teardown(self):
        self.card.play(250 * us)
        stats = self.engine.stats
        samples = self.card.samples
        self.engine.close()
        assert stats.clipped == stats.capped == 0
        for part in np.split(samples, self.underrun_samples):
            if len(part) > 20_000:
                assert_undisturbed(part)


def test_no_request_disturbs_a_trap_that_it_leaves_alone(tape):
    examples = settings(max_examples=settings().max_examples // 4, stateful_step_count=14)
    run_state_machine_as_test(lambda: EngineMachine(tape()), settings=examples)


@pytest.mark.parametrize("kind", ["simulated", "stand-in"])
def test_no_request_disturbs_a_trap_that_it_leaves_alone_in_replay_mode(kind, monkeypatch, bench, card, tmp_path):
    def make_machine():
        assert card.violations() == ""
        card.library.standin_reset(bytes(tmp_path / "spcm0"))
        if kind == "simulated":
            rig = SimulatedReplayRig(monkeypatch)
        else:
            rig = StandInReplayRig(monkeypatch, card, bench(mode="replay"))
        return EngineMachine(rig.bench, rig)

    no_shrinking = [Phase.generate]  # Shrinking would take many minutes.
    examples = settings(max_examples=settings().max_examples // 10, stateful_step_count=10, phases=no_shrinking)
    run_state_machine_as_test(make_machine, settings=examples)


def test_fifty_moving_tones_on_the_measured_aod_stay_level_while_some_are_dropped_and_added(tape, measured_file):
    one_axis = fit(read_samples(measured_file, full_scale_mv=280))
    calibration = Calibration.combine(one_axis, one_axis)
    tables = calibration.dataset
    x_frequencies = 83 * MHz + 0.64 * MHz * np.arange(50)
    shift = 1.5 * MHz
    kept = np.arange(50) % 7 != 3

    def array(moves, lit):
        """Return the pattern after this many moves, with only the x tones in the mask `lit`."""
        return Pattern(Tones(x_frequencies[lit] + moves * shift, 0.004), Tones(100 * MHz + moves * shift, 1.0))

    all_tones = np.ones(50, bool)
    first = Sequence.start(array(0, all_tones)).move(array(1, all_tones), 150 * us).ramp(array(1, kept), 60 * us)
    second = Sequence.start(first.end).move(array(2, kept), 150 * us).ramp(array(2, all_tones), 60 * us)
    last = Sequence.start(second.end).move(array(3, all_tones), 150 * us)
    bench = tape()
    with Engine(bench, Calibration(tables.drop_attrs()), backend="cpu", threads=2) as engine:
        tickets = [engine.submit(part) for part in (first, second, last)]
        samples = bench.card.play(600 * us)
        assert all(ticket.wait(0) for ticket in tickets)
        assert engine.stats.clipped == 0

    time = np.arange(len(samples)) / RATE
    # Every tone gains the same number of cycles from the moves: the integral of the minimum-jerk profile.
    extra_turns = np.zeros(len(time))
    for start in (0, 210 * us, 420 * us):
        u = np.clip((time - start) / (150 * us), 0, 1)
        extra_turns += shift * (150 * us * (2.5 * u**4 - 3 * u**5 + u**6) + np.maximum(time - start - 150 * us, 0))
    demodulator = Demodulator(samples, smoothing=1.5 * us)  # Tones this close need more smoothing.
    frequency_shift = np.interp(demodulator.time, time, np.gradient(extra_turns, time))
    drive = [demodulator.drive(tables, axis) for axis in (0, 1)]
    y_efficiency = demodulator.efficiency(
        tables, 1, 1e8 + frequency_shift, demodulator.moving_tone(1, 1e8 * time + extra_turns), drive[1]
    )
    assert demodulator.settled.mean() > 0.9
    for frequency in x_frequencies[kept]:
        amplitude = demodulator.moving_tone(0, frequency * time + extra_turns)
        light = demodulator.efficiency(tables, 0, frequency + frequency_shift, amplitude, drive[0]) * y_efficiency
        assert np.degrees(np.ptp(np.unwrap(np.angle(amplitude[demodulator.settled])))) < 1
        assert light[demodulator.settled] == pytest.approx(0.004, rel=0.01)
