"""The set-up of the X lines for markers, and how the stand-in and the simulated card decode the samples."""

import numpy as np
import pytest

from aodlab import AodlabError, AodlabWarning, Bench, Engine, Pattern, Tones
from aodlab.cli import doctor
from aodlab.hardware.sequencer import SequencerStep

MODES = ["stream", "replay"]
SPOT = Pattern(Tones(100e6, 0.1), Tones(90e6, 0.1), raw=True)
SPCM_X_MODE = (600200, 600201, 600202)
SPC_ENABLEOUT = (30091, 30191)
LENGTH = 1024


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("keys", "modes"),
    [
        ({}, [0, 0, 0]),
        ({"markers": 1, "marker_line": 2}, [0x0110_0008, 0, 2]),
        ({"markers": 3}, [0x0110_0008, 0x0210_0008, 0x0120_0008]),
        ({"markers": 3, "outputs": [1, 3]}, [0x0210_0008, 0x0810_0008, 0x0220_0008]),
        ({"markers": 3, "channels": 1, "outputs": [2]}, [0x0410_0008, 0x0420_0008, 0x0440_0008]),
    ],
)
def test_each_line_follows_its_bit_of_its_output(bench, card, mode, keys, modes):
    card["channels"] = 4
    with Engine(bench(mode=mode, **keys)):
        assert [card[register] for register in SPCM_X_MODE] == modes


def test_a_line_that_cannot_follow_the_samples_is_refused(bench, card):
    card["x1_asynchronous_only"] = 1
    Engine(bench(markers=1, marker_line=1)).close()
    with pytest.raises(AodlabError, match=r"card.markers is 2, but X1 cannot be an output in step.*\[0, 2\]"):
        Engine(bench(markers=2))
    findings = {finding.topic: finding for finding in doctor.check_card(bench(markers=2))}
    assert not findings["Bench file"].passed
    assert "Markers" not in findings


def test_the_doctor_says_what_the_markers_cost(bench):
    findings = {finding.topic: finding for finding in doctor.check_card(bench(markers=3))}
    assert "X0, X1, X2, which leaves 14 bits on x and 15 bits on y" in str(findings["Markers"])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("start", ["software", "external"])
def test_closing_switches_the_outputs_off_and_leaves_the_markers_low(bench, card, mode, start):
    with Engine(bench(mode=mode, start=start, markers=1, marker_line=2)) as engine:
        assert card["line_levels"] == 0b010
        if start == "software":
            engine.mark(True)
            engine.show(SPOT).wait()
    assert card["line_levels"] == 0b010
    assert [card[register] for register in SPC_ENABLEOUT] == [0, 0]


def open_looping(spectrum_card, samples):
    sequencer = spectrum_card.open_sequencer()
    sequencer.start_upload(0, samples)
    assert sequencer.wait_for_upload()
    sequencer.write(0, SequencerStep(0, next=0))
    sequencer.start(0)
    return sequencer


def test_a_card_that_does_not_stop_is_reset_all_the_same(bench, card):
    spectrum_card = bench(mode="replay", markers=1).card
    open_looping(spectrum_card, np.ones((LENGTH, 2), np.int16))
    card["ignores_stop"] = 1
    with pytest.warns(AodlabWarning, match="was reset, which pulls its marker lines up"):
        spectrum_card.close()
    assert not card["emitting"]


# Each case has the words that are sent, and the values and levels that they stand for, worked out by hand.
WORDS = [
    (1, [0x8001, 0x8001], [2, -32767], [1]),
    (2, [0x7FFF, 0xC000], [-2, -32768], [0, 1]),
    (3, [0x7FFF, 0x3FFF], [-4, 32766], [0, 0, 1]),
    (3, [0x9FFF, 0x8000], [32764, 0], [1, 1, 0]),
    (3, [0xAFFF], [32760], [1, 0, 1]),
    (2, [0x6000], [-32768], [0, 1]),
]


@pytest.mark.parametrize(("markers", "words", "values", "levels"), WORDS)
def test_the_stand_in_decodes_the_samples_by_its_registers(bench, card, markers, words, values, levels):
    card["log"] = 1
    spectrum_card = bench(mode="replay", markers=markers, channels=len(words)).card
    open_looping(spectrum_card, np.tile(np.array(words, np.uint16).view(np.int16), (LENGTH, 1)))
    card["play"] = 10
    rf, lines = card.connector_log()
    assert [card["line_levels"] >> line & 1 for line in range(markers)] == levels
    spectrum_card.close()
    assert rf[-1].tolist() == values
    assert lines[-1, :markers].tolist() == levels


@pytest.mark.parametrize(("markers", "words", "values", "levels"), WORDS)
def test_the_simulated_card_decodes_the_samples(markers, words, values, levels):
    card = Bench.simulated(mode="replay", markers=markers, axes=len(words)).card
    sequencer = open_looping(card, np.tile(np.array(words, np.uint16).view(np.int16), (LENGTH, 1)))
    card.source = sequencer.capture
    rf, lines = card.read_connectors(3000)
    assert rf.tolist() == [values] * 3000
    assert lines.tolist() == [levels] * 3000


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("clock", ["virtual", "wall"])
def test_the_simulated_connectors_carry_an_unbroken_tone(mode, clock):
    bench = Bench.simulated(mode=mode, clock=clock, sample_rate=1e6, band=(1e5, 3e5), block_samples=1000, blocks=500)
    with Engine(bench) as engine:
        engine.show(Pattern(Tones(2e5, 0.25), Tones(2e5, 0.25), raw=True)).wait()
        rf, lines = bench.card.read_connectors(4321)
    assert lines.shape == (4321, 0)
    assert np.abs(rf[5:].astype(int) - rf[:-5]).max() <= 2
    assert rf.std(axis=0) == pytest.approx(32767 * 0.5 / np.sqrt(2), rel=1e-3)
    assert not bench.card.read_connectors(10)[0].any()
