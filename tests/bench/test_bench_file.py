"""A bench file is read as people are likely to type it."""

from aodlab import Bench


def test_choices_in_a_bench_file_ignore_letter_case(tmp_path):
    (tmp_path / "bench.toml").write_text(
        '[card]\ntype = "SIMULATED"\nmode = "Replay"\n[aod]\nband = [80e6, 122e6]\npower_limit = 0.5'
    )
    bench = Bench.load(tmp_path / "bench.toml")
    assert bench.options.simulated
    assert bench.card.mode == "replay"
