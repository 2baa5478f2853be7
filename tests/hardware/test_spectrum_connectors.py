"""The Spectrum card's outputs, trigger input and X lines, and the cards that each mode refuses."""

import numpy as np
import pytest
from helpers import wait_until

from aodlab import AodlabError, Bench, Engine, Pattern, Tones

MODES = ["stream", "replay"]
SPOT = Pattern(Tones(100e6, 0.1), Tones(90e6, 0.1), raw=True)
SPC_CHENABLE = 11000
SPC_AMP = (30010, 30110, 30210, 30310)
SPC_ENABLEOUT = (30091, 30191, 30291, 30391)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("outputs", "mask"), [([2, 3], 0b1100), ([0, 3], 0b1001), ([1], 0b0010)])
def test_the_bench_file_chooses_the_outputs(bench, card, mode, outputs, mask):
    card["channels"] = 4
    card["log"] = 1
    axes = len(outputs)
    frequencies = [100e6, 90e6][:axes]
    with Engine(bench(mode=mode, channels=axes, outputs=outputs)) as engine:
        engine.show(Pattern(*(Tones(frequency, 0.1) for frequency in frequencies), raw=True))
        wait_until(lambda: len(card.arrived(axes)) >= 7000)
        assert card[SPC_CHENABLE] == mask
        for output in range(4):
            expected = (500, 1) if output in outputs else (0, 0)
            assert (card[SPC_AMP[output]], card[SPC_ENABLEOUT[output]]) == expected
    spectra = np.abs(np.fft.rfft(card.arrived(axes)[:7000], axis=0))
    assert list(spectra.argmax(axis=0) * 700e6 / 7000) == frequencies


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outputs": [3, 1]}, r"x on the output with the lower number. Write \[1, 3\], and swap the two cables"),
        ({"outputs": [1, 1]}, "x and y need an output each"),
        ({"outputs": [0, 1, 2]}, "card.channels is 2; give one output for each channel"),
        ({"outputs": []}, "card.channels is 2; give one output for each channel"),
        ({"outputs": [-1, 0]}, "card.outputs is -1"),
        ({"trigger_termination": 50}, "card.trigger_termination is 50; it should be 'high' or '50ohm'"),
        ({"trigger_level_mv": 1.5}, "card.trigger_level_mv is 1.5"),
        ({"path": "tcpip::netbox.invalid::inst0::INSTR"}, 'a remote card.*Use mode = "replay"'),
    ],
)
def test_a_bad_key_is_refused_when_the_file_is_read(bench, keys, message):
    with pytest.raises(AodlabError, match=message):
        bench(**keys)


@pytest.mark.parametrize("key", ["outputs = [0, 1]", "trigger_level_mv = 900", 'trigger_termination = "high"'])
def test_a_simulated_card_names_the_keys_of_a_real_one(tmp_path, key):
    (tmp_path / "bench.toml").write_text(f'[card]\ntype = "simulated"\n{key}\n[aod]\nband = [80e6, 122e6]')
    with pytest.raises(AodlabError, match="belongs to a real card"):
        Bench.load(tmp_path / "bench.toml")


@pytest.mark.parametrize(
    ("knob", "keys", "message"),
    [
        (None, {"outputs": [1, 2]}, r"card.outputs is \[1, 2\]; the card's outputs are \[0, 1\]"),
        (None, {"trigger_level_mv": 12000}, "trigger_level_mv is 12000; the card takes -10000 to 10000 mV"),
        ("model_m5i", {"mode": "replay"}, "M5i.6357.*limits of its sequencer are not known.*M4i.66xx and M4x.66xx"),
        ("netbox", {"mode": "stream"}, 'remote card.*Use mode = "replay"'),
    ],
)
def test_what_the_open_card_cannot_do_is_refused(bench, card, knob, keys, message):
    if knob:
        card[knob] = 1
    with pytest.raises(AodlabError, match=message):
        Engine(bench(**keys))


@pytest.mark.parametrize(("knob", "mode"), [("model_m5i", "stream"), ("netbox", "replay")])
def test_those_cards_work_in_the_other_mode(bench, card, knob, mode):
    card[knob] = 1
    with Engine(bench(mode=mode)) as engine:
        assert engine.show(SPOT).wait(30)


# A source of 3.3 V behind 50 Ω gives 3.14 V across 1 kΩ, and 1.65 V across 50 Ω.
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("keys", "starts"),
    [
        ({}, True),
        ({"trigger_level_mv": 3000}, True),
        ({"trigger_level_mv": 3200}, False),
        ({"trigger_termination": "50ohm"}, True),
        ({"trigger_termination": "50ohm", "trigger_level_mv": 1700}, False),
    ],
)
def test_a_pulse_triggers_if_it_crosses_the_level_across_the_termination(bench, card, mode, keys, starts):
    card["source_ohms"] = 50
    with Engine(bench(mode=mode, start="external", **keys)):
        wait_until(lambda: card["starts"])
        card["start_pulse"] = 1
        assert card["triggered"] == starts


def test_the_longest_latency_is_all_that_a_stream_buffers_before_its_start(bench, card):
    with Engine(bench(start="external")) as engine:
        longest_latency = engine.bench.card.latency_bounds[1]
        wait_until(lambda: card["given_bytes"] == round(longest_latency * 700e6) * 4)
        assert card["given_bytes"] == 3 * 8192 + 8192 + 96 * 1024


@pytest.mark.parametrize(("channels", "fifo_delay"), [(2, 35.1e-6), (1, 70.2e-6)])
def test_the_latency_of_replay_mode_counts_the_output_fifo(bench, channels, fifo_delay):
    shortest, longest = bench(mode="replay", channels=channels).card.latency_bounds
    assert (shortest, longest) == pytest.approx((fifo_delay, fifo_delay + 2e-3), rel=1e-3)


@pytest.mark.parametrize("mode", MODES)
def test_the_marker_is_low_while_the_card_is_open_and_pulled_up_afterwards(bench, card, mode):
    with Engine(bench(mode=mode, marker_line=1)):
        assert card["line_levels"] == 0b101
    assert card["line_levels"] == 0b111
