"""Bench files as people type them."""

from aodlab import Bench


def test_a_choice_may_be_in_capitals(tmp_path):
    (tmp_path / "bench.toml").write_text(
        '[card]\ntype = "SIMULATED"\nmode = "Replay"\n[aod]\nband = [80e6, 122e6]\npower_limit = 0.5'
    )
    bench = Bench.load(tmp_path / "bench.toml")
    assert bench.options.simulated and bench.card.mode == "replay"
