"""Repeats, modulation, shaking, release and markers, sent by a client."""

import dataclasses

import numpy as np
import pytest

from aodlab import AodlabWarning, Bench, Engine, MHz, Pattern, Sequence, ms, remote, us
from aodlab.patterns.repeats import MAX_REPEAT_DEPTH
from aodlab.remote import pyon, wire
from aodlab.remote.serialisation import sequence_from_wire, sequence_to_wire

SPOT = Pattern.grid(1, 1, spacing=1 * MHz, center=100 * MHz, efficiency=0.1)
START = Sequence.start(SPOT)
FREQUENCY = 0.05 * MHz
# Each function gives a sequence with this many cycles of 20 µs.
STEPS = {
    "modulate": lambda cycles: START.modulate(0.1, FREQUENCY, cycles / FREQUENCY),
    "shake": lambda cycles: START.shake(FREQUENCY, cycles / FREQUENCY, x=0.02 * MHz),
    "release": lambda cycles: START.hold(18 * us).release(2 * us) * cycles,
    "marker": lambda cycles: START.marker(True).hold(2 * us).marker(False).hold(18 * us) * cycles,
}


@pytest.fixture(params=["stream", "replay"])
def served(request):
    """An engine with one marker output, and a client of it."""
    with (
        Engine(Bench.simulated(mode=request.param, markers=1)) as engine,
        remote.serve(engine, port=0) as server,
        remote.connect(port=server.port) as client,
    ):
        yield engine, client


@pytest.mark.parametrize("step", STEPS)
def test_a_step_gives_the_same_samples_and_markers_as_a_local_one(step, served):
    engine, client = served
    sequence = START.hold(10 * us) + STEPS[step](5)
    assert client.submit(sequence).wait(60)
    received = engine.latest.asked
    assert received == sequence and received.duration == pytest.approx(110 * us)
    recordings = []
    for each in (received, sequence):
        engine.blank().wait()
        engine.close()
        engine.start()
        recordings.append(engine.record(each, markers=True))
    for remote_values, local_values in zip(*recordings, strict=True):
        assert np.array_equal(remote_values, local_values)
    _, markers = recordings[0]
    assert markers.sum() == (5 * 1400 if step == "marker" else 0)  # 2 µs at 700 MS/s, 5 times


@pytest.mark.parametrize("step", STEPS)
def test_the_message_does_not_grow_with_the_number_of_cycles(step, served, monkeypatch):
    _, client = served
    sizes = []
    write = wire.LineSocket.write

    def measure_and_write(self, line):
        if '"store"' in line:
            sizes.append(len(line))
        write(self, line)

    monkeypatch.setattr(wire.LineSocket, "write", measure_and_write)
    client.store("few", STEPS[step](50))
    client.store("all", STEPS[step](50_000))
    assert sizes[1] <= sizes[0] + 30
    assert client.check(STEPS[step](50_000)).duration == pytest.approx(1000 * ms)
    assert client.play("few").wait(60)


def test_every_field_of_the_preview_reaches_the_client(served):
    engine, client = served
    sequence = START.modulate(0.1, 0.2 * MHz, 100 * us)
    with pytest.warns(AodlabWarning, match="reaches the atoms"):
        local = dataclasses.asdict(engine.check(sequence))
    with pytest.warns(AodlabWarning, match="reaches the atoms"):
        received = client.check(sequence)
    assert received.modulation_transfer == pytest.approx(np.exp(-((np.pi * 0.2 * MHz * 2.518 * us) ** 2)), rel=0.01)
    assert received.keys() == local.keys()
    for name in local.keys() - {"load"}:  # The load is timed, so it differs from call to call.
        np.testing.assert_equal(received[name], local[name], name)


def test_a_glide_to_a_stored_release_leads_to_its_lit_start(served):
    engine, client = served
    client.store("drop", START.release(10 * us))
    assert client.glide("drop").wait(60) and engine.pattern == SPOT


@pytest.mark.parametrize("encoding", [pyon.PYON_1, pyon.PYON_2])
def test_the_deepest_repeats_fit_both_encodings(encoding):
    sequence = START.marker(True).move(SPOT.shifted(x=1 * MHz), 20 * us)
    for _ in range(MAX_REPEAT_DEPTH):
        sequence = (sequence * 2).hold(1 * us)
    line = encoding.encode({"action": "call", "name": "submit", "args": (sequence_to_wire(sequence),)})
    assert sequence_from_wire(encoding.decode(line)["args"][0]) == sequence
