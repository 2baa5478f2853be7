"""A bench file is read as people are likely to type it."""

from pathlib import Path

import pytest

from aodlab import AodlabError, Bench

SPECTRUM = 'type = "spectrum"\nserial = 7\nfull_scale_mv = 280\n'


def load(folder, card_keys):
    (folder / "bench.toml").write_text(f"[card]\n{card_keys}\n[aod]\nband = [80e6, 122e6]\npower_limit = 0.5")
    return Bench.load(folder / "bench.toml")


def test_choices_in_a_bench_file_ignore_letter_case(tmp_path):
    (tmp_path / "bench.toml").write_text(
        '[card]\ntype = "SIMULATED"\nmode = "Replay"\n[aod]\nband = [80e6, 122e6]\npower_limit = 0.5'
    )
    bench = Bench.load(tmp_path / "bench.toml")
    assert bench.options.simulated
    assert bench.card.mode == "replay"


@pytest.mark.parametrize("card", [SPECTRUM, 'type = "simulated"\n'])
def test_markers_are_off_unless_the_file_asks_for_them(tmp_path, card):
    assert load(tmp_path, card).card.markers == 0
    assert load(tmp_path, card + "markers = 2\ntrigger_line = 2").card.markers == 2


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ("markers = 4", "card.markers"),
        ("markers = -1", "card.markers"),
        ("markers = true", "card.markers"),
        ("markers = 1\ntrigger_line = 0", "X0 already carries marker 0. Use line 1"),
        ("markers = 3\nmarker_line = 2", "card.marker_line is 2.*Use fewer markers"),
        ('markers = 1\nroute = "rdma"', 'Use route = "pinned"'),
    ],
)
def test_markers_that_the_card_cannot_carry_are_refused(tmp_path, keys, complaint):
    with pytest.raises(AodlabError, match=complaint):
        load(tmp_path, SPECTRUM + keys)


def test_a_simulated_bench_records_its_markers(tmp_path):
    bench = Bench.simulated(markers=2)
    assert "markers=2" in bench.options.description
    (tmp_path / "bench.toml").write_text(bench.options.equivalent_file)
    assert Bench.load(tmp_path / "bench.toml").card.markers == 2
    assert "markers" not in Bench.simulated().options.equivalent_file


def test_the_stored_example_with_markers_and_a_camera_loads():
    bench = Bench.load(Path(__file__).parents[1] / "formats" / "bench-1-markers-camera.toml")
    camera = bench.camera
    assert bench.card.markers == 2
    assert (camera.serial, camera.exposure, camera.trigger) == ("40012345", 2e-3, "external")
    assert camera.region == (400, 300, 640, 480)
