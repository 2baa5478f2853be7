"""Tests of ``aodlab doctor --card-test``, against a stand-in driver that can break each assumption."""

import re

import pytest
from typer.testing import CliRunner

from aodlab import AodlabError
from aodlab.cli import app, card_checks

SPC_SAMPLERATE = 20000
CHECKS = {check.topic: check for check in card_checks.CHECKS}


@pytest.fixture(autouse=True)
def card_clock(card, monkeypatch):
    """Make the sequencer measure time by the stand-in's clock."""
    monkeypatch.setattr("aodlab.hardware.spectrum.sequencer._now", lambda: card["clock"] / card[SPC_SAMPLERATE])


def run_doctor(bench, *options, answer=None):
    return CliRunner().invoke(app, ["doctor", str(bench.options.path), "--card-test", *options], input=answer)


@pytest.mark.parametrize(
    "keys",
    [
        {"mode": "replay", "sample_rate": 250e6},
        {"channels": 1, "route": "rdma", "trigger_line": 0, "start": "external"},
    ],
)
def test_a_card_that_behaves_as_assumed_passes_and_plays_only_silence(bench, card, keys):
    result = run_doctor(bench(**keys), answer="y\n")
    assert result.exit_code == 0, result.output
    assert "amplifier off" in result.output and "M4i.6631-x8, serial 12345" in result.output
    assert all(f"ok  {topic}" in result.output for topic in CHECKS)
    assert card["highest_slot"] > 0 and card["lit_uploads"] == 0


def test_a_failure_says_what_to_report_and_sets_the_exit_status(bench, card):
    card["keeps_early_edges"] = 1
    result = run_doctor(bench(sample_rate=250e6), "--yes")
    assert result.exit_code == 1
    assert "Failed: Early trigger. Please send" in result.output


@pytest.mark.parametrize(
    ("knobs", "topic", "observation"),
    [
        ({"early_trigger_bit": 1}, "First start", "trigger bit was set before any trigger"),
        ({"stale_reads": 1}, "First start", "7 before the trigger and 7 after it"),
        ({"stale_restart_reads": 1}, "Stop and restart", "restart at step 1, the status was 0"),
        ({"ignores_stop": 1}, "Stop and restart", "still running"),
        ({"keeps_early_edges": 1}, "Early trigger", "was remembered"),
        ({"stalled": 1, "pace": 10**6}, "Early trigger", "shows step 0, and never showed step 1 or 2"),
        ({"lookahead": 128 * 1024}, "Look-ahead", r"more than 1[012]\d KiB; replay mode assumes at most 96 KiB"),
        ({"pace": 100_000}, "Look-ahead", "not measured"),
        ({"keeps_segment_length": 1, "pace": 10**5}, "Slot length", r"12,288 samples took 40\S* ms, not 120 ms"),
        # Each upload takes 5 calls and 55 more waits, so its 4 MiB take 60 × 100 µs.
        ({"upload_waits": 55, "pace": 70_000}, "Upload rate", "0.7 GB/s, or 6 ms for a slot"),
        ({"upload_drops_force": 1, "pace": 10**5}, "During an upload", "was lost"),
        ({"upload_freezes_status": 1, "pace": 10**5}, "During an upload", "status did not change"),
        ({"pace": 10**6}, "During an upload", "showed a forced trigger after 2.857 ms"),
    ],
)
def test_each_broken_assumption_fails_its_check(bench, card, knobs, topic, observation):
    for name, value in knobs.items():
        card[name] = value
    finding = card_checks.run_check(CHECKS[topic], bench().card)
    assert not finding.passed and re.search(observation, finding.observation), finding


@pytest.mark.parametrize("kibibytes", [32, 96])
def test_the_look_ahead_lies_between_the_measured_bounds(bench, card, kibibytes):
    card["lookahead"] = kibibytes * 1024
    finding = card_checks.run_check(CHECKS["Look-ahead"], bench().card)
    lower, upper = map(int, re.match(r"between (\d+) KiB and (\d+) KiB", finding.observation).groups())
    assert finding.passed and lower <= kibibytes <= upper < lower + 48


@pytest.mark.parametrize("answer", ["n\n", "\n", ""])
def test_the_card_is_not_started_without_confirmation(bench, card, answer):
    error = run_doctor(bench(), answer=answer).exception
    assert isinstance(error, AodlabError) and "answer y or give --yes" in str(error)
    assert card["clock"] == 0


def test_the_card_test_needs_a_spectrum_card_that_can_replay(bench, card):
    error = CliRunner().invoke(app, ["doctor", "--card-test", "--yes"]).exception
    assert "needs a bench file" in str(error)
    card["model_m5i"] = 1
    assert "limits of its sequencer are not known" in str(run_doctor(bench(), "--yes").exception)
