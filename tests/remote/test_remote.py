"""Tests of the server and the client. Every connection is on loopback."""

import ast
import json
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import trustme
from demodulator import Demodulator
from helpers import array, strongest_frequency, wait_until

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Pattern, Sequence, StreamError, Tones, remote, us
from aodlab.remote import server_state, tickets, wire
from aodlab.remote.server import MAX_CONNECTIONS

EXCHANGES = sorted((Path(__file__).parent / "exchanges").iterdir())
TRIGGER_WAIT = Sequence.start(array(2)).wait_for_trigger()


@pytest.fixture
def server(engine):
    with remote.serve(engine, port=0) as server:
        yield server


@pytest.fixture
def client(server):
    with remote.connect(port=server.port) as client:
        yield client


class RawClient:
    """A client that sends arbitrary lines. With ``features=None`` it skips the handshake."""

    def __init__(self, port, features=" pyon_v2", source="127.0.0.1"):
        self.socket = socket.create_connection(("127.0.0.1", port), 30, (source, 0))
        self.replies = self.socket.makefile()
        if features is not None:
            self.ask("ARTIQ pc_rpc")
            self.ask("aodlab" + features)

    def ask(self, line):
        self.socket.sendall(line.encode() + b"\n")
        return self.replies.readline()

    def is_disconnected(self):
        try:
            return self.replies.read() == ""
        except ConnectionResetError:
            return True

    def close(self):
        self.replies.close()
        self.socket.close()


def parse_reply(line):
    """Parse a reply in either encoding with Python's own parsers, independently of aodlab's."""
    if "__jsonclass__" in line:
        return json.loads(line)
    constants = {"true": "True", "false": "False", "null": "None"}
    return ast.literal_eval(re.sub(r"\b(true|false|null)\b", lambda match: constants[match[0]], line))


@pytest.mark.parametrize("file", EXCHANGES, ids=lambda file: file.stem)
def test_recorded_sipyco_calls_get_the_recorded_replies(file, monkeypatch):
    monkeypatch.setattr(tickets, "random_ticket_number", lambda: 1)  # The recordings count their tickets from 1.
    with Engine() as engine, remote.serve(engine, port=0) as server:
        raw = RawClient(server.port, None)
        for request, recorded_reply in json.loads(file.read_text()):
            reply = raw.ask(request.rstrip("\n"))
            if request.startswith("aodlab"):  # Methods may have been added since the recording.
                assert set(re.findall(r"\w+", recorded_reply)) <= set(re.findall(r"\w+", reply))
            else:
                assert parse_reply(reply) == parse_reply(recorded_reply)
            if '"rearrange"' in request:
                engine.latest.wait(30)
                assert engine.latest.asked.end.x.frequency.tolist() == [99 * MHz, 100 * MHz]
        assert "repeat" in raw.ask('{"action": "get_rpc_method_list"}')


def test_the_client_has_the_engines_methods(engine, client):
    home = array(3)
    assert client.ping() and client.pattern() is None and client.wait()
    assert client.show(home).wait(30) and client.pattern() == home
    client.store("out", Sequence.start(home).wait_for_trigger().move(home.shifted(MHz), 50 * us))
    ticket = client.play("out")
    with pytest.raises(TimeoutError, match="after 0.3 s: it waits for a trigger"):
        ticket.wait(0.3)
    assert client.stats().waiting and ticket.state == "playing"
    client.trigger()
    assert client.wait() and client.move(0, 2 * MHz, 50 * us).wait(30)
    assert engine.pattern.y.frequency == pytest.approx(home.y.frequency + 2 * MHz)
    assert client.grid(1, 1, MHz, 93 * MHz, 0.1).wait(30) and strongest_frequency(engine.tap(7000)[:, 0]) == 93 * MHz
    assert client.check(home).peak == pytest.approx(engine.check(home).peak)
    client.store_transport("sort", home, np.eye(3), partial=True)
    result = client.rearrange("sort", [0, 1, 0, 0, 1, 0, 0, 0, 0])
    assert (result.filled, result.missing, result.moves) == (False, 1, 1) and result.ticket.wait(30)
    replaced = client.submit(TRIGGER_WAIT)
    assert client.blank().wait(30) and not replaced.wait() and not engine.tap().any()


def test_check_takes_scale_and_repeat_and_reports_the_trigger_timing(engine, client):
    too_bright = Sequence.start(array(2, efficiency=0.99)).hold(20 * us)
    with pytest.raises(AodlabError):
        client.check(too_bright)
    assert client.check(too_bright, scale=True).power == engine.check(too_bright, scale=True).power

    one_wait = TRIGGER_WAIT.hold(20 * us)
    block = engine.bench.card.block_samples / engine.bench.card.sample_rate
    assert client.check(one_wait).trigger_gaps == ()
    assert client.check(one_wait).trigger_delay > block
    assert client.check(one_wait, repeat=True).trigger_gaps == pytest.approx((2 * block,))
    assert client.call("trigger_input") == {"mode": "stream", "min_pulse": block}


def test_a_ticket_gives_its_gap_even_after_later_requests(tape, calibration):
    bench = tape(block_samples=8192)
    hold = Sequence.start(array(2)).hold(10 * us)
    with Engine(bench, calibration) as engine, remote.serve(engine, port=0) as server:
        client = remote.connect(port=server.port)
        client.submit(hold)
        joined = client.submit(hold)
        assert joined.gap is None
        played = len(bench.card.play(100 * us)) / bench.card.sample_rate
        late = client.submit(hold)
        bench.card.play(100 * us)
        assert late.gap == pytest.approx(played - 20 * us)
        client.submit(hold)
        assert (joined.gap, late.gap) == pytest.approx((0, played - 20 * us))
        assert late.paused == 0


def test_a_ticket_from_before_a_restart_is_an_error(engine, server, client):
    lost = client.submit(TRIGGER_WAIT)
    with remote.serve(engine, port=server.port):
        other_client = remote.connect(port=server.port)
        assert other_client.show(array(2)).wait(30)
        for use_ticket in (lost.wait, client.wait, lambda: lost.state, lambda: lost.gap):
            with pytest.raises(AodlabError, match=f"no ticket {lost} in this run of the server.* restarted"):
                use_ticket()
        assert client.show(array(3)).wait(30) and client.wait()


def test_a_new_connection_waits_for_the_servers_latest_ticket(server, client):
    client.show(array(2))
    assert '"ret": true' in RawClient(server.port).ask('{"action": "call", "name": "wait"}')
    client.submit(TRIGGER_WAIT)
    with pytest.raises(TimeoutError):
        remote.connect(port=server.port).wait(timeout=0)


def test_ticket_numbers_fit_32_bits_and_old_ones_are_forgotten(engine, monkeypatch):
    largest = np.iinfo(np.int32).max
    assert all(0 < tickets.random_ticket_number() <= largest for _ in range(100))
    monkeypatch.setattr(tickets, "random_ticket_number", lambda: largest - 1)
    monkeypatch.setattr(tickets, "MAX_TICKETS", 2)
    with remote.serve(engine, port=0) as server, remote.connect(port=server.port) as client:
        numbers = []
        for _ in range(4):
            numbers.append(client.blank())
            assert client.wait()
        assert numbers == [largest - 1, largest, 1, 2] and client.wait(largest)
        with pytest.raises(AodlabError, match="any more; only the last 2 are remembered"):
            client.wait(largest - 1)
        with pytest.raises(AodlabError, match="in this run of the server"):
            client.wait(3)


@pytest.mark.parametrize("mode", ["stream", "replay"])
def test_a_request_that_was_cut_short_stays_failed_after_the_engine_starts_again(mode):
    with Engine(Bench.simulated(mode=mode)) as engine, remote.serve(engine, port=0) as server:
        client = remote.connect(port=server.port)
        cut_short = client.submit(TRIGGER_WAIT)
        engine.close()
        engine.start()
        with pytest.raises(StreamError):
            client.wait()
        assert client.show(array(2)).wait(30) and cut_short.state == "failed"
        with pytest.raises(StreamError, match="cut short by a fault"):
            cut_short.wait()


def test_the_client_raises_the_engines_errors_and_warnings(engine, client):
    outside = array(3).shifted(30 * MHz)
    with pytest.raises(AodlabError) as local_error:
        engine.show(outside)
    with pytest.raises(AodlabError) as remote_error:
        client.show(outside)
    assert str(remote_error.value) == str(local_error.value)
    for call, message in (
        (lambda: client.store("a", outside), "covers 80 to 122"),
        (lambda: client.store_transport("a", outside, np.eye(3)), "covers 80 to 122"),
        (lambda: client.store_transport("a", array(3), np.eye(3), sped=1), "Did you mean 'speed'"),
        (lambda: client.play("a"), "Nothing is stored as 'a'"),
        (lambda: client.call("_request_light", 1), "no method"),
        (lambda: client.wait(99), "no ticket 99"),
    ):
        with pytest.raises(AodlabError, match=message):
            call()
    with pytest.warns(AodlabWarning, match="clipped"):
        client.show(Pattern(Tones([9e7, 1e8, 11e7], 0.25, 0.0), Tones(1e8, 0.1), raw=True))
    engine.close()
    with pytest.raises(StreamError, match="output is at zero"):
        client.show(array(3))


def test_inherited_phases_cause_no_phase_step_when_sent_remotely(tape, calibration):
    bench = tape()
    home = array(3).with_phases("optimised")
    with Engine(bench, calibration) as engine, remote.serve(engine, port=0) as server:
        client = remote.connect(port=server.port)
        client.show(array(3))
        bench.card.play(100.3 * us)
        client.show(home.blanked(x=[0]))
        bench.card.play(100 * us)
        assert Demodulator(bench.card.samples).worst_step(0, home.x.frequency[1]) < 1


def test_a_waiting_client_does_not_delay_a_blank_from_any_client(server, client):
    with ThreadPoolExecutor() as pool:
        for blanking_client in (remote.connect(port=server.port), client):
            waiting = pool.submit(client.submit(TRIGGER_WAIT).wait)
            wait_until(lambda: server.engine.stats.waiting)
            assert blanking_client.blank().wait(30) and waiting.result(30) is False


def test_a_blank_drops_a_request_that_is_waiting_for_room(engine):
    engine.submit(TRIGGER_WAIT)
    with pytest.raises(TimeoutError):
        while True:
            engine.submit(TRIGGER_WAIT, timeout=0)
    with ThreadPoolExecutor() as pool:
        started = threading.Event()

        def submit_to_full_queue():
            started.set()
            return engine.submit(TRIGGER_WAIT)

        blocked = pool.submit(submit_to_full_queue)
        started.wait()
        time.sleep(0.2)
        engine.blank().wait(30)
        assert not blocked.result(30).wait(30) and engine.pattern is None and not engine.tap().any()


def test_light_is_refused_while_paused_or_reserved(engine, server, client):
    server.paused = True
    with pytest.raises(AodlabError, match="blanked at the workbench"):
        client.show(array(2))
    server.paused = False
    with engine.reserve(), pytest.raises(AodlabError, match="measurement"):
        client.show(array(2))
    assert engine.latest is None and client.show(array(2)).wait(30)


def test_misbehaving_clients_disturb_neither_the_light_nor_other_clients(engine, server, client, monkeypatch):
    monkeypatch.setattr(wire, "LINE_TIMEOUT", 0.5)
    ticket = client.submit(TRIGGER_WAIT)
    silent = [RawClient(server.port, None) for _ in range(2 * MAX_CONNECTIONS)]
    assert remote.connect(port=server.port).ping()  # A silent connection is dropped to make room.
    for raw in silent:
        raw.close()
    wrong_protocol = RawClient(server.port, None)
    slow = RawClient(server.port)
    disconnecting = RawClient(server.port)
    oversized = RawClient(server.port)
    wrong_protocol.socket.sendall(b"GET / HTTP/1.1\r\n")
    slow.socket.sendall(b'{"action": "call", "name": "blank"')
    disconnecting.socket.sendall(b'{"action": "call", "name": "wait"}\n')
    disconnecting.close()
    assert "8,000,000 bytes, which is the limit" in oversized.ask(" " * wire.MAX_LINE_BYTES + " ")
    assert wrong_protocol.is_disconnected() and slow.is_disconnected()
    for features in ("", " pyon_v2"):
        raw = RawClient(server.port, features)
        for line, message in (
            ("[" * 100_000, "deep"),
            ('{"action": "call", "name": "show", "args": [open("made", "w")]}', "cannot be read"),
            ("\udcff".encode(errors="surrogateescape").decode("latin-1"), "cannot be read"),
            ('{"action": "call", "name": "__init__"}', "no method"),
            ("[]", "A request is a dict"),
        ):
            assert message in raw.ask(line)
        assert '"ret": true' in raw.ask('{"action": "call", "name": "ping"}')
        raw.close()
    wait_until(lambda: len(server.clients) == 1)
    assert engine.latest.state == ticket.state == "playing"


def test_connections_and_names_have_limits(server, client, monkeypatch):
    others = [RawClient(server.port) for _ in range(MAX_CONNECTIONS - 1)]
    with pytest.raises(AodlabError, match="too many connections"):
        remote.connect(port=server.port)
    monkeypatch.setattr(server_state, "MAX_STORED_NAMES", 2)
    for name in "aab":
        client.store(name, array(1))
    with pytest.raises(AodlabError, match="limits are 2 stored names"):
        client.store("c", array(1))
    client.forget("a")
    client.store("c", array(1))
    server.close()
    assert all(raw.is_disconnected() for raw in others) and server.engine.stats.running


def test_only_loopback_and_allowed_hosts_may_connect(engine, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("aodlab.remote.access.listen", lambda *_: pytest.fail("it went on to listen"))
        for options, message in (
            ({"host": "*"}, "anyone on the network"),
            ({"host": ["127.0.0.1", "0.0.0.0"]}, "anyone on the network"),
            ({"host": ""}, "must be a host"),
            ({"host": "*", "allow": []}, "must be a host"),
            ({"allow": "127.0.1"}, "allow takes"),
        ):
            with pytest.raises(AodlabError, match=message):
                remote.serve(engine, port=0, **options)
    with remote.serve(engine, port=0, allow="127.0.0.2/31") as server:
        assert RawClient(server.port, None, "127.0.0.4").is_disconnected()
        assert "true" in RawClient(server.port, source="127.0.0.3").ask('{"action": "call", "name": "ping"}')
        with remote.serve(engine, port=server.port):  # This is what running a cell again does.
            assert server.wait(0) and remote.connect(port=server.port).ping()


def test_tls_accepts_only_a_trusted_certificate(engine, tmp_path):
    def make_certificate(name):
        """Write a certificate, its key and its authority's certificate, and return the paths of all three."""
        authority = trustme.CA()
        issued = authority.issue_cert("lab")
        for suffix, content in (
            ("pem", issued.cert_chain_pems[0]),
            ("key", issued.private_key_pem),
            ("ca", authority.cert_pem),
        ):
            content.write_to_path(tmp_path / f"{name}.{suffix}")
        return tmp_path / f"{name}.pem", tmp_path / f"{name}.key", tmp_path / f"{name}.ca"

    *server_files, server_authority = make_certificate("server")
    *trusted_files, trusted_authority = make_certificate("artiq")
    *untrusted_files, _ = make_certificate("untrusted")
    with remote.serve(engine, port=0, tls=(*server_files, trusted_authority)) as server:
        for tls in (None, (*untrusted_files, server_authority)):
            with pytest.raises(AodlabError, match="did not let this client in"):
                remote.connect(port=server.port, tls=tls)
        trusted = (*trusted_files, server_authority)
        assert remote.connect(port=server.port, tls=trusted).show(array(2)).wait(30)


def test_the_client_converts_quantities_or_refuses_them(client, engine):
    quantity = pytest.importorskip("pint").UnitRegistry().Quantity
    client.grid(2, 2, quantity(2, "MHz"), (quantity(0.1, "GHz"), quantity(101, "MHz")), quantity(10, "percent"))
    assert client.move(quantity(500, "kHz"), 0, quantity(50, "us")).wait(quantity(1, "min"))
    assert engine.pattern.x.frequency == pytest.approx([99.5e6, 101.5e6])
    assert engine.pattern.efficiency == pytest.approx(0.1) and engine.latest.asked.duration == pytest.approx(50e-6)
    client.store_transport("sort", engine.pattern, [1, 0, 0, 0], ramp=quantity(1, "ms"), speed=quantity(1, "MHz/us"))
    assert client.rearrange("sort", [0, 1, 0, 0]).duration == pytest.approx(2e-3, rel=0.01)
    with pytest.raises(AodlabError, match="has the unit megahertz"):
        client.call("move", quantity(1, "MHz"), 0, 1e-4)


def test_a_balanced_pattern_stays_balanced_on_the_way_there_and_back(client, engine):
    row = Pattern.grid(6, 1, spacing=2e6, center=101e6, efficiency=0.2).balanced()
    client.show(row)
    assert engine.pattern.balance == client.pattern().balance == row.balance != 0
