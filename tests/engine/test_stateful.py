"""Everything at once, in random order, with the witness as the judge."""

import numpy as np
import pytest
import replaying
import requests_at_random as randomly
from helpers import RATE, until
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from witness import Witness

from aodlab import Calibration, Engine, MHz, Pattern, Sequence, StreamError, Tones, fit, read_samples, us

LATER = st.sampled_from([0, 0, 20 * us, 70 * us, 260 * us])


class Lab(RuleBasedStateMachine):
    def __init__(self, bench, card=None):
        super().__init__()
        self.engine = Engine(bench, randomly.CALIBRATIONS[0])
        self.card = card or bench.card
        self.streams = card is None
        self.gaps = []  # the samples at which the card ran dry
        self.engine.show(randomly.pattern(np.random.default_rng(0)))
        self.card.play(30 * us)

    @rule(seed=randomly.SEEDS, later=LATER)
    def show(self, seed, later):
        self.engine.show(randomly.pattern(np.random.default_rng(seed)))
        self.card.play(later)

    @rule(seed=randomly.SEEDS, lit=st.booleans(), later=LATER)
    def glide(self, seed, lit, later):
        """To all slots or the fewest, since a glide moves its tones when as many are lit elsewhere."""
        with self.card.eager():
            self.engine.glide(randomly.pattern(np.random.default_rng(seed), lit))
        self.card.play(later)

    @rule(seed=randomly.SEEDS, repeat=st.sampled_from([False, False, 3, True]), later=LATER)
    def submit(self, seed, repeat, later):
        sequence = randomly.sequence(np.random.default_rng(seed), self.engine.pattern)
        if repeat:
            # A tone that goes out as a lap starts is free. The witness needs time to see it dark before it is relit.
            sequence = Sequence.start(self.engine.pattern).hold(5 * us) + sequence
        self.engine.submit(sequence, repeat=repeat)
        self.card.play(later)

    @rule(later=LATER)
    def trigger(self, later):
        self.engine.trigger()
        self.card.play(later)

    @rule(calibration=st.sampled_from(randomly.CALIBRATIONS), later=LATER)
    def swap(self, calibration, later):
        self.engine.calibration = calibration
        self.card.play(later)

    @precondition(lambda self: self.streams and len(self.gaps) < 2)
    @rule()
    def run_dry(self):
        self.gaps.append(len(self.card.samples))
        self.card.run_dry()
        until(lambda: self.engine.stats.restarts == len(self.gaps))
        with pytest.raises(StreamError, match="underrun"):
            self.engine.trigger()
        self.card.play(450 * us)
        self.assert_pattern_plays()

    def assert_pattern_plays(self):
        pattern = self.engine.pattern
        witness = Witness(self.card.samples[-20_000:])
        for slot in randomly.SLOTS:
            listed = pattern.x.efficiency[np.abs(pattern.x.frequency - slot) < 1].sum() > 0
            assert (np.abs(witness.tone(0, slot)[witness.inside]).min() > 0.01) == listed
        assert np.abs(witness.tone(1, pattern.y.frequency[1])[witness.inside]).min() > 0.01

    def teardown(self):
        self.card.play(250 * us)
        stats = self.engine.stats
        samples = self.card.samples
        self.engine.close()
        assert stats.clipped == stats.capped == 0
        for stretch in np.split(samples, self.gaps):
            if len(stretch) > 20_000:
                randomly.assert_undisturbed(stretch)


def test_no_request_disturbs_a_trap_that_it_leaves_alone(tape):
    examples = settings(max_examples=settings().max_examples // 4, stateful_step_count=14)
    run_state_machine_as_test(lambda: Lab(tape()), settings=examples)


@pytest.mark.parametrize("kind", ["simulated", "stand-in"])
def test_nor_does_one_in_replay_mode(kind, monkeypatch, bench, card, tmp_path):
    def lab():
        assert card.violations() == ""
        card.library.standin_reset(bytes(tmp_path / "spcm0"))
        rig = replaying.Simulated(monkeypatch) if kind == "simulated" else replaying.StandIn(card, bench(mode="replay"))
        return Lab(rig.bench, rig)

    no_shrinking = [Phase.generate]  # which would take many minutes
    examples = settings(max_examples=settings().max_examples // 10, stateful_step_count=10, phases=no_shrinking)
    run_state_machine_as_test(lab, settings=examples)


def test_fifty_moving_tones_on_the_measured_aod_stay_level_while_some_are_dropped_and_added(tape, measured_file):
    one_axis = fit(read_samples(measured_file, full_scale_mv=280))
    calibration = Calibration.combine(one_axis, one_axis)
    tables, home, shift = calibration.dataset, 83 * MHz + 0.64 * MHz * np.arange(50), 1.5 * MHz
    kept = np.arange(50) % 7 != 3

    def array(moves, lit):
        return Pattern(Tones(home[lit] + moves * shift, 0.004), Tones(100 * MHz + moves * shift, 1.0))

    every = np.ones(50, bool)
    out = Sequence.start(array(0, every)).move(array(1, every), 150 * us).ramp(array(1, kept), 60 * us)
    onwards = Sequence.start(out.end).move(array(2, kept), 150 * us).ramp(array(2, every), 60 * us)
    last = Sequence.start(onwards.end).move(array(3, every), 150 * us)
    bench = tape()
    with Engine(bench, Calibration(tables.drop_attrs()), backend="cpu", threads=2) as engine:
        tickets = [engine.submit(part) for part in (out, onwards, last)]
        samples = bench.card.play(600 * us)
        assert all(ticket.wait(0) for ticket in tickets) and engine.stats.clipped == 0

    time = np.arange(len(samples)) / RATE
    gained = np.zeros(len(time))  # turns, by every tone alike
    for start in (0, 210 * us, 420 * us):
        u = np.clip((time - start) / (150 * us), 0, 1)
        gained += shift * (150 * us * (2.5 * u**4 - 3 * u**5 + u**6) + np.maximum(time - start - 150 * us, 0))
    witness = Witness(samples, smoothing=1.5 * us)  # longer, for tones this close
    moved = np.interp(witness.time, time, np.gradient(gained, time))
    drive = [witness.drive(tables, axis) for axis in (0, 1)]
    across = witness.efficiency(tables, 1, 1e8 + moved, witness.moving_tone(1, 1e8 * time + gained), drive[1])
    assert witness.calm.mean() > 0.9
    for frequency in home[kept]:
        amplitude = witness.moving_tone(0, frequency * time + gained)
        light = witness.efficiency(tables, 0, frequency + moved, amplitude, drive[0]) * across
        assert np.degrees(np.ptp(np.unwrap(np.angle(amplitude[witness.calm])))) < 1
        assert light[witness.calm] == pytest.approx(0.004, rel=0.01)
