"""After the workbench's Blank, no thread can turn the light on until the latch is released."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from probes import pair

from aodlab import Bench, Engine, Sequence, us
from aodlab.engine import lead_ins
from aodlab.engine.blank_latch import BlankedError
from aodlab.engine.engine import latch_of

MOVE = Sequence.start(pair(100)).move(pair(101), 20 * us)


def press_blank(engine):
    latch_of(engine).set()
    engine.blank()


def is_dark(rig):
    rig.watch(600 * us)
    return not rig.output[-7000:].any()


def test_every_request_for_light_is_refused_until_the_latch_is_released(any_rig):
    engine = any_rig.engine
    assert any_rig.finish(engine.show(pair(100)))
    press_blank(engine)
    try:
        requests = [(engine.show, pair(100)), (engine.glide, pair(100)), (engine.submit, MOVE), (engine.record, MOVE)]
        with ThreadPoolExecutor(1) as other_thread:
            for method, argument in requests:
                with pytest.raises(BlankedError, match="Press Resume"):
                    method(argument)
                with pytest.raises(BlankedError):
                    other_thread.submit(method, argument).result()
        assert engine.check(MOVE).clipped == 0
        assert any_rig.finish(engine.blank())
        assert is_dark(any_rig)
    finally:
        latch_of(engine).release()
    assert engine.pattern is None
    engine.blank()  # A plain blank does not latch.
    assert any_rig.finish(engine.show(pair(100)))
    assert not is_dark(any_rig)


def test_a_request_that_is_being_planned_during_blank_is_refused(any_rig, monkeypatch):
    engine = any_rig.engine
    prepare_show = lead_ins.prepare_show

    def prepare_and_blank(*arguments):
        prepared = prepare_show(*arguments)
        press_blank(engine)
        return prepared

    assert any_rig.finish(engine.show(pair(101)))
    monkeypatch.setattr(lead_ins, "prepare_show", prepare_and_blank)
    try:
        with pytest.raises(BlankedError):
            engine.show(pair(100))
        assert any_rig.finish(engine.latest)
        assert is_dark(any_rig)
    finally:
        latch_of(engine).release()


def test_neither_a_restart_nor_a_new_engine_on_the_same_card_gets_around_the_latch():
    bench = Bench.simulated()
    with Engine(bench) as first:
        press_blank(first)
        first.close()
        first.start()
        with pytest.raises(BlankedError):
            first.show(pair(100))
    with Engine(bench) as second, Engine(Bench.simulated()) as unrelated:
        with pytest.raises(BlankedError):
            second.show(pair(100))
        assert unrelated.show(pair(100)).wait()
        latch_of(second).release()
        assert second.show(pair(100)).wait()
