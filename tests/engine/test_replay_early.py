"""Replay mode starts a sequence that allows pauses before all of it is uploaded, and plays stored ones again."""

import threading
from functools import partial

import numpy as np
import pytest
from card_rigs import SimulatedReplayRig
from demodulator import Demodulator
from helpers import (
    FORMATS,
    RATE,
    array,
    assert_close,
    interrupt_at,
    rippled_calibration,
    uncoupled_calibration,
    wait_until,
)
from probes import KEPT, pair

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, Segment, Sequence, Tones, ms, remote, render, us
from aodlab.engine.engine import player_of
from aodlab.engine.player import split_markers
from aodlab.engine.replay.power_bound import cannot_be_capped
from aodlab.engine.replay.waveforms import Renderer
from aodlab.patterns import plan_transport
from aodlab.simulation.sequencer import SimulatedSequencer

FLAT = uncoupled_calibration()
SPOT = array(1, efficiency=0.05)
GRID = Pattern.grid(4, 4, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.1)


@pytest.fixture
def engine():
    with Engine(Bench.simulated(mode="replay"), FLAT) as made:
        yield made


@pytest.fixture
def work(monkeypatch):
    """Count the samples that are uploaded and rendered. Rendering stops at `limit` until `resume` is set."""

    class Work:
        uploaded = 0
        rendered = 0
        limit = np.inf
        resume = threading.Event()

    start_upload = SimulatedSequencer.start_upload
    render_waveform = Renderer.render

    def count_upload(self, slot, samples):
        Work.uploaded += len(samples)
        start_upload(self, slot, samples)

    def count_render(self, waveform):
        if Work.rendered + waveform.length > Work.limit:
            assert Work.resume.wait(60)
        Work.rendered += waveform.length
        return render_waveform(self, waveform)

    monkeypatch.setattr(SimulatedSequencer, "start_upload", count_upload)
    monkeypatch.setattr(Renderer, "render", count_render)
    yield Work
    Work.resume.set()


def samples_in(seconds):
    return round(seconds * RATE)


def pick_and_drop(start, duration=0.5 * ms):
    """Return one line of a rearrangement, which begins and ends in darkness."""
    spot = SPOT.shifted(start)
    return Sequence.start(spot.scaled(0)).ramp(spot, 50 * us).move(spot.shifted(MHz), duration).ramp(0, 50 * us)


def play_with_a_stall(rig, work, sequence, stall_after):
    """Play a sequence of which only the first seconds can be rendered until the card has had to wait."""
    work.limit = work.rendered + samples_in(stall_after)
    ticket = rig.engine.submit(sequence)
    rig.watch(stall_after + 0.3 * ms)
    assert ticket.state == "playing"
    work.resume.set()
    wait_until(lambda: player_of(rig.engine)._scheduler.queue.partly_linked is None)
    assert rig.finish(ticket)
    return ticket


def assert_same_but_for_one_pause(output, expected, pause_at, pause):
    """Compare with samples that have no pause, and return those of the pause. It starts on the granule before."""
    cut = pause_at // 32 * 32
    assert_close(output[:cut], expected[:cut].astype(float))
    assert_close(output[cut + pause : len(expected) + pause], expected[cut:].astype(float))
    return output[cut : cut + pause]


# Starting early


def test_a_rearrangement_starts_after_its_first_line_and_waits_in_darkness(monkeypatch, work):
    rig = SimulatedReplayRig(monkeypatch)
    sites = Pattern.grid(4, 3, spacing=2 * MHz, center=101 * MHz, efficiency=0)
    occupancy = [[1, 0, 0, 1]] * 3
    plan = plan_transport(sites, occupancy, [[0, 1, 1, 0]] * 3, speed=0.01 * MHz / us, ramp=56 * us)
    first_line = plan.sequence[:3].duration
    with Engine(rig.bench, FLAT) as rig.engine:
        ticket = play_with_a_stall(rig, work, plan.sequence, first_line + 10 * us)
    expected = render(plan.sequence, FLAT)
    line_end = len(render(plan.sequence[:3], FLAT))
    pause = assert_same_but_for_one_pause(rig.output[ticket.first_sample :], expected, line_end, samples_in(ticket.gap))
    assert ticket.gap > 0.2 * ms
    assert not pause.any()


def test_a_lit_pause_keeps_the_phases_and_is_reported(replay_rig, work):
    first = Sequence.start(pair(100)).move(pair(101), 0.5 * ms).allow_pause()
    sequence = first.move(pair(100), 3 * ms).ramp(0, 0)
    ticket = play_with_a_stall(replay_rig, work, sequence, 2.1 * ms)
    lit = np.flatnonzero(replay_rig.samples.any(axis=1))[-1] + 1
    assert ticket.gap > 1 * ms
    assert lit == samples_in(sequence.duration + ticket.gap)
    assert Demodulator(replay_rig.samples[:lit]).worst_step(0, KEPT) < 0.2
    assert 0 < ticket.largest_detuning <= 1000


def test_the_ticket_tells_a_pause_from_the_hold_before_the_request(replay_rig, work):
    rig = replay_rig
    assert rig.finish(rig.engine.show(SPOT.scaled(0)))
    rig.watch(1 * ms)
    sequence = pick_and_drop(0).allow_pause() + pick_and_drop(MHz)
    ticket = play_with_a_stall(rig, work, sequence, 0.7 * ms)
    lit = np.flatnonzero(rig.samples.any(axis=1))[-1] + 1
    assert ticket.paused > 0.2 * ms
    assert lit == pytest.approx(samples_in(sequence.duration + ticket.paused), abs=2)
    assert ticket.gap > ticket.paused + 1 * ms

    rig.watch(1 * ms)
    again = rig.engine.submit(sequence)
    assert rig.finish(again)
    assert again.paused == 0
    assert again.gap > 1 * ms


def test_a_pause_outlasts_the_memory_of_dark_phases_and_keeps_the_markers(monkeypatch, work):
    rig = SimulatedReplayRig(monkeypatch, markers=1)
    first = (Sequence.start(SPOT.scaled(0)).marker(True) + pick_and_drop(0)).allow_pause()
    with Engine(rig.bench, FLAT) as rig.engine:
        ticket = play_with_a_stall(rig, work, (first + pick_and_drop(MHz)).marker(False), 0.7 * ms)
        pause_loops = player_of(rig.engine)._scheduler.queue.last.layout.pause_loops()
    marked = np.flatnonzero(split_markers(rig.output, 1)[1])
    assert len(marked) == marked[-1] + 1 - marked[0] == samples_in(1.201 * ms + ticket.gap)
    assert ticket.gap > 0
    assert [loop.samples >= samples_in(50 * us) for loop in pause_loops] == [True]


def test_a_card_that_is_fed_in_time_does_not_pause(engine):
    sequence = (pick_and_drop(0).allow_pause() + pick_and_drop(3 * MHz).allow_pause()) * 2
    samples = engine.record(sequence)
    assert engine.latest.gap == 0
    assert_close(samples, render(sequence, FLAT).astype(float))


@pytest.mark.parametrize("reason", ["no mark", "a wait within", "a wait before", "no start trigger yet"])
def test_whatever_must_keep_its_timing_is_uploaded_before_submit_returns(monkeypatch, work, reason):
    rig = SimulatedReplayRig(monkeypatch, start="external" if reason == "no start trigger yet" else "software")
    first = pick_and_drop(0) if reason == "no mark" else pick_and_drop(0).allow_pause()
    sequence = first + pick_and_drop(MHz)
    with Engine(rig.bench, FLAT) as engine:
        if reason == "a wait before":
            engine.submit(Sequence.start(SPOT).wait_for_trigger())
        linked_chunks = []
        monkeypatch.setattr("aodlab.engine.replay.linker.Linker.extend", linked_chunks.append)
        engine.submit(sequence.wait_for_trigger() if reason == "a wait within" else sequence)
        assert work.uploaded >= samples_in(sequence.duration)
        assert player_of(engine)._scheduler.queue.partly_linked is None
        assert not linked_chunks


def test_the_next_request_does_not_hold_up_one_that_has_started_and_joins_it_exactly(monkeypatch):
    rig = SimulatedReplayRig(monkeypatch)
    rig.pace = 0
    first = pick_and_drop(0).allow_pause() + pick_and_drop(MHz).allow_pause() + pick_and_drop(2 * MHz, 1 * ms)
    second = pick_and_drop(-3 * MHz)
    with Engine(rig.bench, FLAT) as rig.engine:
        tickets = [rig.engine.submit(first), rig.engine.submit(second)]
        assert not player_of(rig.engine)._scheduler.queue.has_unlinked
        assert rig.finish(*tickets)
    assert [ticket.gap for ticket in tickets] == [0, 0]
    expected = render(first + second, FLAT)
    assert_close(rig.output[tickets[0].first_sample :][: len(expected)], expected.astype(float))


@pytest.mark.parametrize("method", ["blank", "show"])
def test_a_paused_request_can_be_replaced(replay_rig, work, method):
    work.limit = work.rendered + samples_in(0.7 * ms)
    ticket = replay_rig.engine.submit(pick_and_drop(0).allow_pause() + pick_and_drop(MHz))
    replay_rig.watch(1 * ms)
    if method == "blank":
        replay_rig.engine.blank()  # It does not wait for the render.
        assert ticket.state == "replaced"
    work.resume.set()
    assert replay_rig.finish(replay_rig.engine.show(SPOT.shifted(9 * MHz)))
    replay_rig.watch(1 * ms)
    assert replay_rig.strongest_x() == 109


def test_after_ctrl_c_a_request_that_starts_early_plays_whole_or_not_at_all(engine):
    outcomes = set()
    event = 0
    was_interrupted = True
    while was_interrupted:
        sequence = pick_and_drop(0, 0.35 * ms).allow_pause() + pick_and_drop(MHz, 0.35 * ms)
        segments_before = engine.stats.segments
        was_interrupted = interrupt_at(event, partial(engine.submit, sequence))
        assert engine.submit(Sequence.start(SPOT.scaled(0)).hold(us)).wait(30)
        outcomes.add(engine.stats.segments - segments_before - 1)
        event += 11
    assert outcomes == {0, len(sequence)}


def crossing(offset):
    return Pattern(Tones([100 * MHz - offset, 100 * MHz + offset], 0.0995), Tones(100 * MHz, 0.1), raw=True)


def test_a_request_whose_end_the_power_guard_would_cap_is_refused_before_it_starts(monkeypatch):
    # Each crossing of the two tones is within the allowance, but one after another they are not.
    lap = Sequence.start(crossing(0.5 * MHz)).move(crossing(-0.5 * MHz), 50 * us).move(crossing(0.5 * MHz), 50 * us)
    sequence = Sequence.start(crossing(0.5 * MHz)).hold(0.5 * ms).allow_pause() + Sequence(list(lap) * 40)
    rig = SimulatedReplayRig(monkeypatch, power_limit=0.2)
    with Engine(rig.bench, FLAT) as rig.engine:
        with pytest.raises(AodlabError, match="so they were not uploaded"):
            rig.engine.submit(sequence)
        rig.watch(200 * us)
    assert not rig.output.any()


@pytest.mark.filterwarnings("ignore:.*clipped")
@pytest.mark.parametrize("seed", range(2))
def test_the_guard_caps_nothing_that_the_power_bound_passes(seed):
    rng = np.random.default_rng(seed)
    outcomes = set()
    with Engine(Bench.simulated(mode="replay", power_limit=0.2), FLAT) as engine:
        config = player_of(engine).config
        for _ in range(40):
            count = rng.integers(2, 8)
            gap = 10 ** rng.uniform(3.5, 6.3)
            tones = Tones(100 * MHz + gap * np.arange(count), rng.uniform(0.1, 0.2) / count, 0.0)
            # Each piece starts with all its tones in phase, which is the worst case.
            sequence = Sequence([Segment(rng.uniform(1, 60) * us, tones, Tones(100 * MHz, 0.1), raw=True)] * 10)
            try:
                checked = config.prepare(sequence)
            except AodlabError:
                continue
            is_proven = cannot_be_capped(checked, 1, config)
            try:
                engine.submit(sequence)
                outcomes.add("proven" if is_proven else "played")
            except AodlabError as error:
                assert "so they were not uploaded" in str(error)
                outcomes.add("wrongly proven" if is_proven else "capped")
    assert outcomes == {"proven", "played", "capped"}


def test_the_mark_survives_files_sums_and_repeats_and_a_stream_ignores_it(tmp_path):
    sequence = (pick_and_drop(0, 20 * us).allow_pause() + pick_and_drop(MHz, 20 * us)) * 2
    loaded = Sequence.load(sequence.save(tmp_path / "marked.json"))
    assert [segment.may_pause for segment in loaded] == [False, False, False, True, False, False, False] * 2
    unmarked = (pick_and_drop(0, 20 * us).hold(1 * us) + pick_and_drop(MHz, 20 * us)) * 2
    with Engine(Bench.simulated(), FLAT) as engine:
        assert_close(engine.record(loaded), render(unmarked, FLAT).astype(float))
        assert engine.latest.paused == 0


def test_a_version_3_file_with_a_mark_opens_whole(tmp_path):
    path = FORMATS / "sequence-3-pause.json"
    loaded = Sequence.load(path)
    spot = Pattern(Tones(100 * MHz, 0.25), Tones(91 * MHz, 1.0))
    assert loaded == Sequence.start(spot).ramp(0, 500 * us).allow_pause().ramp(spot, 500 * us)
    assert [segment.may_pause for segment in loaded] == [False, True, False]
    assert loaded.save(tmp_path / "again.json").read_text(encoding="utf-8") == path.read_text(encoding="utf-8")


# Playing again


def there_and_back(start=GRID):
    return Sequence.start(start).move(start.shifted(3 * MHz), 200 * us).move(start, 200 * us)


def assert_costs_nothing(work, play):
    """Call a function, check that it neither renders nor uploads, and return its result."""
    before = (work.rendered, work.uploaded)
    result = play()
    assert (work.rendered, work.uploaded) == before
    return result


@pytest.mark.parametrize("start", ["darkness", "a held array"])
def test_a_stored_sequence_is_neither_rendered_nor_uploaded_again(engine, work, start):
    sequence = pick_and_drop(0).allow_pause() + pick_and_drop(MHz) if start == "darkness" else there_and_back()
    if start == "a held array":
        engine.show(GRID).wait(30)
    first = engine.record(sequence)
    assert work.uploaded >= len(first)
    for _ in range(3):
        assert np.array_equal(assert_costs_nothing(work, lambda: engine.record(sequence)), first)
    # An equal sequence is another object, so it is rendered afresh from the same phases.
    assert np.array_equal(engine.record(Sequence(sequence)), first)


def test_the_remote_play_uses_the_kept_slots_and_the_mark_reaches_the_server(engine, work):
    sequence = pick_and_drop(0).allow_pause() + pick_and_drop(MHz)
    with remote.serve(engine, port=0) as server, remote.connect(port=server.port) as client:
        client.store("shot", sequence)
        assert client.play("shot").wait(30)
        assert engine.latest.asked[3].may_pause
        assert work.uploaded >= samples_in(sequence.duration)
        assert assert_costs_nothing(work, lambda: client.play("shot").wait(30))


def test_the_card_really_plays_the_kept_slots_even_after_a_blank(replay_rig, work):
    rig = replay_rig
    sequence = there_and_back(SPOT)
    expected = render(sequence, FLAT).astype(float)
    assert rig.finish(rig.engine.submit(sequence))
    assert rig.finish(rig.engine.show(GRID))
    rig.engine.blank()
    start = rig.position + 100_000
    rig.advance(100_000)
    assert rig.finish(assert_costs_nothing(work, lambda: rig.engine.submit(sequence)))
    played = rig.output[start:]
    offset = played.any(axis=1).argmax()
    assert_close(played[offset : offset + len(expected)], expected)


def test_from_other_phases_a_stored_sequence_is_rendered_afresh(replay_rig):
    rig = replay_rig
    sequence = Sequence.start(pair(100)).move(pair(101), 33.3 * us).move(pair(100), 33.3 * us)
    for _ in range(3):
        assert rig.finish(rig.engine.submit(sequence))
    assert Demodulator(rig.samples).worst_step(0, KEPT) < 0.2


def test_queued_plays_of_a_stored_sequence_share_their_slots_and_join_exactly(monkeypatch, work):
    rig = SimulatedReplayRig(monkeypatch, start="external")
    sequence = there_and_back()
    with Engine(rig.bench, FLAT) as rig.engine:
        tickets = [rig.engine.submit(sequence) for _ in range(3)]
        uploaded = work.uploaded
        tickets += [rig.engine.submit(sequence) for _ in range(4)]
        assert work.uploaded == uploaded
        rig.start_edge()
        assert rig.finish(*tickets)
    expected = render(sequence * 7, FLAT)
    assert_close(rig.samples[: len(expected)], expected.astype(float))


def test_a_stored_sequence_keeps_the_marker_level_that_it_finds():
    sequence = pick_and_drop(0, 20 * us)
    with Engine(Bench.simulated(mode="replay", markers=1), FLAT) as engine:
        for is_high in (False, True, False):
            engine.submit(Sequence.start(SPOT.scaled(0)).marker(is_high).hold(100 * us)).wait(30)
            _, levels = engine.record(sequence, markers=True)
            assert (levels == is_high).all()


def test_a_new_calibration_drops_the_kept_slots(engine):
    sequence = pick_and_drop(0, 100 * us)
    engine.record(sequence)
    engine.calibration = rippled_calibration()
    assert_close(engine.record(sequence), render(sequence, rippled_calibration()).astype(float))


def test_kept_slots_give_way_when_the_card_needs_the_room(monkeypatch, work):
    monkeypatch.setattr("aodlab.hardware.sequencer._PREFERRED_SLOTS", 64)
    monkeypatch.setattr("aodlab.hardware.sequencer._MIN_SLOTS", 2**20)
    monkeypatch.setattr("aodlab.simulation.sequencer.MEMORY_BYTES", 64 * 4 * 16384)
    with Engine(Bench.simulated(mode="replay"), FLAT) as engine:
        stored = pick_and_drop(0, 0.8 * ms)  # Each of these two needs over half of the card's memory.
        other = pick_and_drop(MHz, 0.8 * ms)
        first = engine.record(stored)
        assert_costs_nothing(work, lambda: engine.record(stored))
        assert_close(engine.record(other), render(other, FLAT).astype(float))
        assert np.array_equal(engine.record(stored), first)
        assert player_of(engine).session.device.violations == []


def test_the_slots_of_a_sequence_that_no_longer_exists_are_freed(engine):
    for step in range(30):
        engine.submit(pick_and_drop(step * 1e5, 20 * us)).wait(30)
    assert len(player_of(engine).session.device.memory) < 12
