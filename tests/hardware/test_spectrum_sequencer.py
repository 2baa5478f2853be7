"""The Spectrum card's sequencer on the stand-in driver, and the rules that the stand-in enforces."""

import threading

import numpy as np
import pytest
from helpers import wait_until

from aodlab import AodlabError, AodlabWarning
from aodlab.hardware.sequencer import SequencerStep
from aodlab.hardware.spectrum import sequencer as sequencer_module

RATE = 700e6
LOOKAHEAD = 24576  # This is 96 KiB in samples of two channels.
LENGTH = 1024
SPC_SEQMODE_MAXSEGMENTS = 349910


@pytest.fixture
def open_sequencer(bench, card, monkeypatch):
    """A function that opens a sequencer whose slots 0 to 2 hold the values 1 to 3. Time passes only by `play`."""
    opened = []
    card["pace"] = 0
    card["log"] = 1
    monkeypatch.setattr(sequencer_module, "_now", lambda: card["clock"] / RATE)

    def make(**keys):
        opened.append(bench(mode="replay", **keys).card)
        sequencer = opened[-1].open_sequencer()
        for slot in range(3):
            sequencer.start_upload(slot, constant(slot + 1, opened[-1].axes))
            assert sequencer.wait_for_upload()
            sequencer.write(slot, SequencerStep(slot, next=slot))
        return sequencer

    yield make
    for spectrum_card in opened:
        spectrum_card.close()


def constant(value, axes=2):
    return np.full((LENGTH, axes), value, np.int16)


def logged_runs(card):
    """Return the value and the length of each constant stretch of the output."""
    values = card.output_log()[:, 0]
    return [(int(run[0]), len(run)) for run in np.split(values, np.flatnonzero(np.diff(values)) + 1)]


@pytest.mark.parametrize(
    ("keys", "slots", "slot_samples", "lookahead"),
    [({}, 1024, 2**20, 24576), ({"channels": 1}, 1024, 2**21, 49152), ({"sample_rate": 625e6}, 256, 2**22, 24576)],
)
def test_the_limits_follow_from_the_cards_memory(open_sequencer, card, keys, slots, slot_samples, lookahead):
    limits = open_sequencer(**keys).limits
    assert (limits.slots, limits.slot_samples, limits.lookahead) == (slots, slot_samples, lookahead)
    assert card[SPC_SEQMODE_MAXSEGMENTS] == slots


def test_the_slots_suit_the_rate_at_which_the_card_really_runs(open_sequencer, card):
    card["rate_step"] = 625_000_000
    with pytest.warns(AodlabWarning, match="625 MS/s, not 700"):
        assert open_sequencer().limits.slots == card[SPC_SEQMODE_MAXSEGMENTS] == 256


def test_a_link_misses_the_steps_that_are_already_in_the_fifo(open_sequencer, card):
    sequencer = open_sequencer()
    sequencer.start(0)
    sequencer.write(0, SequencerStep(0, next=1))
    # The passes that begin within the look-ahead keep the old link, and the next pass is the first with the new one.
    card["play"] = LOOKAHEAD + 2 * LENGTH - 1
    assert sequencer.current() == 0
    card["play"] = 11
    assert sequencer.current() == 1
    assert logged_runs(card) == [(1, LOOKAHEAD + 2 * LENGTH), (2, 10)]


@pytest.mark.parametrize(("keeps_early_edges", "step"), [(0, 1), (1, 2)])
def test_an_edge_before_the_wait_is_forgotten(open_sequencer, card, keeps_early_edges, step):
    card["keeps_early_edges"] = keeps_early_edges
    sequencer = open_sequencer()
    sequencer.write(0, SequencerStep(0, next=1, loops=100))
    sequencer.write(1, SequencerStep(1, next=2, until_trigger=True))
    sequencer.start(0)
    card["edge"] = 1
    card["play"] = 1000 * LENGTH
    assert sequencer.current() == step


def test_an_edge_acts_on_the_step_that_is_being_read(open_sequencer, card):
    sequencer = open_sequencer()
    sequencer.write(0, SequencerStep(0, next=1, loops=100))
    sequencer.write(1, SequencerStep(1, next=2, until_trigger=True))
    sequencer.start(0)
    card["play"] = 100 * LENGTH - LOOKAHEAD + 2 * LENGTH + 5  # The wait's third loop is being read.
    assert sequencer.current() == 0
    card["edge"] = 1
    card["play"] = 100 * LENGTH
    assert logged_runs(card)[:2] == [(1, 100 * LENGTH), (2, 3 * LENGTH)]


def test_a_stalled_card_stays_in_its_step_while_the_clock_runs(open_sequencer, card):
    sequencer = open_sequencer()
    sequencer.write(0, SequencerStep(0, next=1))
    sequencer.start(0)
    card["stalled"] = 1
    card["play"] = 10**6
    assert (sequencer.current(), sequencer.position()) == (0, 10**6)
    card["stalled"] = 0
    card["play"] = LENGTH
    assert sequencer.current() == 1


def test_only_the_first_start_waits_for_the_trigger_input(open_sequencer, card):
    sequencer = open_sequencer(start="external")
    sequencer.start(0)
    sequencer.stop()
    sequencer.start(1)
    card["play"] = 5000
    assert not sequencer.has_started() and sequencer.current() != 1 and sequencer.position() == 0
    card["start_pulse"] = 1
    sequencer.stop()  # Nothing has polled the card since the pulse.
    assert not sequencer.has_started()
    sequencer.start(2)
    assert sequencer.has_started() and sequencer.current() == 2


def test_the_position_and_the_log_continue_across_a_restart(open_sequencer, card):
    sequencer = open_sequencer()
    card["play"] = 77
    sequencer.start(0)
    card["play"] = 3000
    sequencer.stop()
    card["play"] = 500
    sequencer.start(1)
    card["play"] = 40
    assert (sequencer.position(), card["logged"], card["clock"]) == (3540, 3540, 3617)
    assert logged_runs(card) == [(1, 3000), (0, 500), (2, 40)]


def test_a_forced_start_that_never_comes_is_an_error(open_sequencer, card, monkeypatch):
    sequencer = open_sequencer()
    card["ignores_force"] = 1
    monkeypatch.setattr(sequencer_module, "_START_TIMEOUT", -1)
    sequencer.start(0)
    with pytest.raises(AodlabError, match="has not started"):
        sequencer.has_started()


def test_a_stop_must_be_confirmed(open_sequencer, card):
    sequencer = open_sequencer()
    sequencer.stop()  # A card that never ran has nothing to confirm.
    sequencer.start(0)
    card["ignores_stop"] = 1
    with pytest.raises(AodlabError, match="still running 100 ms after"):
        sequencer.stop()
    assert card["emitting"]
    card["ignores_stop"] = 0
    sequencer.stop()
    assert not card["emitting"]


def test_a_slow_upload_takes_several_waits_and_can_be_aborted(open_sequencer, card):
    sequencer = open_sequencer()
    card["upload_waits"] = 2
    sequencer.start(0)
    sequencer.start_upload(1, constant(8))
    assert not sequencer.wait_for_upload()
    sequencer.stop()
    sequencer.abort_upload()
    sequencer.abort_upload()
    sequencer.start_upload(1, constant(9))
    assert [sequencer.wait_for_upload() for _ in range(4)] == [False, False, True, True]
    assert card["lit_uploads"] == 4  # The fixture made three, and the one that was aborted does not count.
    sequencer.start(1)
    card["play"] = 10
    assert logged_runs(card) == [(9, 10)]


@pytest.mark.parametrize("failing_call", range(1, 6))
def test_an_upload_can_be_repeated_whichever_call_fails(open_sequencer, card, failing_call):
    sequencer = open_sequencer()
    card["failing_call"] = failing_call
    with pytest.raises(AodlabError, match="failed to upload a waveform: the link is down"):
        sequencer.start_upload(1, constant(8))
        sequencer.wait_for_upload()
    sequencer.start_upload(1, constant(9))
    assert sequencer.wait_for_upload()
    sequencer.start(1)
    card["play"] = 10
    assert logged_runs(card) == [(9, 10)]


def test_a_hanging_call_returns_once_it_is_released(open_sequencer, card):
    sequencer = open_sequencer()
    card["hanging_call"] = 1
    thread = threading.Thread(target=sequencer.start, args=(0,))
    thread.start()
    thread.join(0.05)
    assert card["starts"] == 0
    card["hanging_call"] = 0
    wait_until(lambda: card["emitting"])
    thread.join()


@pytest.mark.parametrize("slot", [0, 2], ids=["in the FIFO", "reachable"])
def test_the_stand_in_refuses_an_upload_to_a_slot_in_use(open_sequencer, card, slot):
    sequencer = open_sequencer(start="external")
    sequencer.write(0, SequencerStep(0, next=1))
    sequencer.write(1, SequencerStep(1, next=2, loops=1000))
    sequencer.start(0)
    with pytest.raises(AodlabError, match="in use"):
        sequencer.start_upload(slot, constant(9))
    card.library.standin_clear_violations()
