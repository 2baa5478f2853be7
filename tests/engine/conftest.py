"""Fixtures that put an engine on each kind of card."""

import pytest
from card_rigs import SimulatedReplayRig, StandInReplayRig, StreamRig
from helpers import uncoupled_calibration

from aodlab import Engine

REPLAY_CARDS = ["simulated", "stand-in"]


def make_rigs(request, monkeypatch):
    """Yield a function that opens an engine on the card that the fixture's parameter names, and returns its rig."""
    rigs = []

    def make(calibration=None, **options):
        if request.param == "stream":
            rig = StreamRig(request.getfixturevalue("tape")(tape_samples=2**25, **options))
        elif request.param == "simulated":
            rig = SimulatedReplayRig(monkeypatch, **options)
        else:
            bench = request.getfixturevalue("bench")(mode="replay", limit=1, **options)
            rig = StandInReplayRig(monkeypatch, request.getfixturevalue("card"), bench)
        rig.engine = Engine(rig.bench, calibration or uncoupled_calibration())
        rigs.append(rig)
        return rig

    if request.param == "stand-in":
        request.getfixturevalue("card")  # Its final checks must come after the engine has been closed.
    yield make
    for rig in rigs:
        rig.engine.close()
        assert request.param == "stream" or rig.violations == ""


@pytest.fixture(params=REPLAY_CARDS)
def make_replay_rig(request, monkeypatch):
    yield from make_rigs(request, monkeypatch)


@pytest.fixture
def replay_rig(make_replay_rig):
    return make_replay_rig()


@pytest.fixture(params=["stream", *REPLAY_CARDS])
def any_rig(request, monkeypatch):
    for make in make_rigs(request, monkeypatch):
        yield make()
