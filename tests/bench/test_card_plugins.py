"""A card of another make needs one Python class and one C++ class, found through an entry point."""

import pytest
from helpers import array, assert_close, reference_samples

from aodlab import AodlabError, Bench, Engine, MHz, Sequence, us


def test_a_card_from_another_package_plays_the_waveform(tape, calibration):
    move = Sequence.start(array()).move(array().shifted(MHz), 20 * us)
    bench = tape(sample_rate=625e6, block_samples=1000)
    with Engine(bench, calibration) as engine:
        ticket = engine.submit(move)
        assert_close(bench.card.play(20 * us)[:12_500], reference_samples(move, calibration, 625e6))
        assert ticket.wait(0)
        assert not bench.is_simulated
        assert "tape: 2 × 625 MS/s" in engine._repr_html_()


def test_mistakes_in_a_plugin_cards_table_are_named(tape, tmp_path):
    with pytest.raises(AodlabError, match="card.samplerate is not a known key. Did you mean 'sample_rate'"):
        tape(samplerate=1e9)
    with pytest.raises(AodlabError, match="card.type is 'tap'. Did you mean 'tape'"):
        tape(type="tap")
    with pytest.raises(AodlabError, match="card 'tape' could not be made: OSError"):
        tape(library="/nowhere.so")
    (tmp_path / "bench.toml").write_text('[card]\ntype = "tape"\n[aod]\nband = [80e6, 122e6]')
    with pytest.raises(AodlabError, match="power_limit is missing"):
        Bench.load(tmp_path / "bench.toml")
