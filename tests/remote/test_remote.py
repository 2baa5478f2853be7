"""A server and its clients, all on loopback."""

import ast
import json
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import trustme
from helpers import array, command, strongest, until
from witness import Witness

from aodlab import AodlabError, AodlabWarning, Engine, MHz, Pattern, Sequence, StreamError, Tones, remote, us
from aodlab.remote import server as servers
from aodlab.remote import wire

EXCHANGES = sorted((Path(__file__).parent / "exchanges").iterdir())
WAITING = Sequence.start(array(2)).wait_for_trigger()


@pytest.fixture
def server(engine):
    with remote.serve(engine, port=0) as made:
        yield made


@pytest.fixture
def client(server):
    with remote.connect(port=server.port) as made:
        yield made


class Raw:
    def __init__(self, port, features=" pyon_v2", source="127.0.0.1"):
        self.socket = socket.create_connection(("127.0.0.1", port), 30, (source, 0))
        self.replies = self.socket.makefile()
        if features is not None:
            self.ask("ARTIQ pc_rpc")
            self.ask("aodlab" + features)

    def ask(self, line):
        self.socket.sendall(line.encode() + b"\n")
        return self.replies.readline()

    def is_hung_up_on(self):
        try:
            return self.replies.read() == ""
        except ConnectionResetError:
            return True

    def close(self):
        self.replies.close()
        self.socket.close()


def plain(line):
    """Read by Python's own parsers, with all that differs from run to run left out."""
    if "__jsonclass__" in line:
        return json.loads(line)
    words = {"true": "True", "false": "False", "null": "None"}
    return ast.literal_eval(re.sub(r"\b(true|false|null)\b", lambda word: words[word[0]], line))


@pytest.mark.parametrize("file", EXCHANGES, ids=lambda file: file.stem)
def test_what_sipycos_own_client_sent_gets_the_replies_that_it_accepted(file):
    with Engine() as engine, remote.serve(engine, port=0) as server:
        raw = Raw(server.port, None)
        for request, reply in json.loads(file.read_text()):
            found = raw.ask(request.rstrip("\n"))
            if request.startswith("aodlab"):  # verbs may be added
                assert set(re.findall(r"\w+", reply)) <= set(re.findall(r"\w+", found))
            else:
                assert plain(found) == plain(reply)
            if '"rearrange"' in request:
                engine.latest.wait(30)
                assert engine.latest.asked.end.x.frequency.tolist() == [99 * MHz, 100 * MHz]
        assert "repeat" in raw.ask('{"action": "get_rpc_method_list"}')


def test_the_client_has_the_engines_verbs(engine, client):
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
    assert client.grid(1, 1, MHz, 93 * MHz, 0.1).wait(30) and strongest(engine.tap(7000)[:, 0]) == 93 * MHz
    assert client.check(home).peak == pytest.approx(engine.check(home).peak)
    client.store_transport("sort", home, np.eye(3), partial=True)
    done = client.rearrange("sort", [0, 1, 0, 0, 1, 0, 0, 0, 0])
    assert (done.filled, done.missing, done.moves) == (False, 1, 1) and done.ticket.wait(30)
    replaced = client.submit(WAITING)
    assert client.blank().wait(30) and not replaced.wait() and not engine.tap().any()


def test_and_its_errors_and_warnings(engine, client):
    outside = array(3).shifted(30 * MHz)
    with pytest.raises(AodlabError) as here:
        engine.show(outside)
    with pytest.raises(AodlabError) as there:
        client.show(outside)
    assert str(there.value) == str(here.value)
    for call, words in (
        (lambda: client.store("a", outside), "covers 80 to 122"),
        (lambda: client.store_transport("a", outside, np.eye(3)), "covers 80 to 122"),
        (lambda: client.store_transport("a", array(3), np.eye(3), sped=1), "Did you mean 'speed'"),
        (lambda: client.play("a"), "Nothing is stored as 'a'"),
        (lambda: client.call("_played", 1), "no verb"),
        (lambda: client.wait(99), "no ticket 99"),
    ):
        with pytest.raises(AodlabError, match=words):
            call()
    with pytest.warns(AodlabWarning, match="clipped"):
        client.show(Pattern(Tones([9e7, 1e8, 11e7], 0.25, 0.0), Tones(1e8, 0.1), raw=True))
    engine.close()
    with pytest.raises(StreamError, match="output is at zero"):
        client.show(array(3))


def test_a_pattern_that_carries_on_does_not_step_its_phases_over_the_wire(tape, calibration):
    bench, home = tape(), array(3).with_phases("optimised")
    with Engine(bench, calibration) as engine, remote.serve(engine, port=0) as server:
        client = remote.connect(port=server.port)
        client.show(array(3))
        bench.card.play(100.3 * us)
        client.show(home.blanked(x=[0]))
        bench.card.play(100 * us)
        assert Witness(bench.card.samples).worst_step(0, home.x.frequency[1]) < 1


def test_one_clients_wait_holds_up_no_blank_not_even_its_own(server, client):
    with ThreadPoolExecutor() as pool:
        for blanker in (remote.connect(port=server.port), client):
            waiting = pool.submit(client.submit(WAITING).wait)
            until(lambda: server.engine.stats.waiting)
            assert blanker.blank().wait(30) and waiting.result(30) is False


def test_a_blank_drops_a_request_that_is_waiting_for_room(engine):
    engine.submit(WAITING)
    with pytest.raises(TimeoutError):
        while True:
            engine.submit(WAITING, timeout=0)
    with ThreadPoolExecutor() as pool:
        started = threading.Event()
        late = pool.submit(lambda: started.set() or engine.submit(WAITING))
        started.wait()
        time.sleep(0.2)
        engine.blank().wait(30)
        assert not late.result(30).wait(30) and engine.pattern is None and not engine.tap().any()


def test_a_paused_server_and_a_measurement_refuse_light(engine, server, client):
    server.paused = True
    with pytest.raises(AodlabError, match="blanked at the workbench"):
        client.show(array(2))
    server.paused = False
    with engine.reserve(), pytest.raises(AodlabError, match="measurement"):
        client.show(array(2))
    assert engine.latest is None and client.show(array(2)).wait(30)


def test_bad_clients_disturb_neither_the_light_nor_a_good_one(engine, server, client, monkeypatch):
    monkeypatch.setattr(wire, "PATIENCE", 0.5)
    ticket = client.submit(WAITING)
    silent = [Raw(server.port, None) for _ in range(2 * servers.MOST_CONNECTIONS)]
    assert remote.connect(port=server.port).ping()  # the silent ones make room
    for raw in silent:
        raw.close()
    stranger, slow, vanishing, long = Raw(server.port, None), Raw(server.port), Raw(server.port), Raw(server.port)
    stranger.socket.sendall(b"GET / HTTP/1.1\r\n")
    slow.socket.sendall(b'{"action": "call", "name": "blank"')
    vanishing.socket.sendall(b'{"action": "call", "name": "wait"}\n')
    vanishing.close()
    assert "8,000,000 bytes, which is the limit" in long.ask(" " * wire.LONGEST_LINE + " ")
    assert stranger.is_hung_up_on() and slow.is_hung_up_on()
    for features in ("", " pyon_v2"):
        raw = Raw(server.port, features)
        for line, words in (
            ("[" * 100_000, "deep"),
            ('{"action": "call", "name": "show", "args": [open("made", "w")]}', "cannot be read"),
            ("\udcff".encode(errors="surrogateescape").decode("latin-1"), "cannot be read"),
            ('{"action": "call", "name": "__init__"}', "no verb"),
            ("[]", "A request is a dict"),
        ):
            assert words in raw.ask(line)
        assert '"ret": true' in raw.ask('{"action": "call", "name": "ping"}')
        raw.close()
    until(lambda: len(server.clients) == 1)
    assert engine.latest.state == ticket.state == "playing"


def test_connections_and_names_have_limits(server, client, monkeypatch):
    others = [Raw(server.port) for _ in range(servers.MOST_CONNECTIONS - 1)]
    with pytest.raises(AodlabError, match="too many connections"):
        remote.connect(port=server.port)
    monkeypatch.setattr(methods, "MOST_NAMES", 2)
    for name in "aab":
        client.store(name, array(1))
    with pytest.raises(AodlabError, match="limits are 2 stored names"):
        client.store("c", array(1))
    client.forget("a")
    client.store("c", array(1))
    server.close()
    assert all(raw.is_hung_up_on() for raw in others) and server.engine.stats.running


def test_no_one_is_let_in_by_accident(engine, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("aodlab.remote.access.listen", lambda *_: pytest.fail("it went on to listen"))
        for keys, words in (
            ({"host": "*"}, "anyone on the network"),
            ({"host": ["127.0.0.1", "0.0.0.0"]}, "anyone on the network"),
            ({"host": ""}, "must be a host"),
            ({"host": "*", "allow": []}, "must be a host"),
            ({"allow": "127.0.1"}, "allow takes"),
        ):
            with pytest.raises(AodlabError, match=words):
                remote.serve(engine, port=0, **keys)
    with remote.serve(engine, port=0, allow="127.0.0.2/31") as server:
        assert Raw(server.port, None, "127.0.0.4").is_hung_up_on()
        assert "true" in Raw(server.port, source="127.0.0.3").ask('{"action": "call", "name": "ping"}')
        with remote.serve(engine, port=server.port):  # the cell is run again
            assert server.wait(0) and remote.connect(port=server.port).ping()


def test_with_tls_only_a_known_certificate_is_let_in(engine, tmp_path):
    def made(name):
        authority = trustme.CA()
        own = authority.issue_cert("lab")
        for ending, content in (
            ("pem", own.cert_chain_pems[0]),
            ("key", own.private_key_pem),
            ("ca", authority.cert_pem),
        ):
            content.write_to_path(tmp_path / f"{name}.{ending}")
        return tmp_path / f"{name}.pem", tmp_path / f"{name}.key"

    with remote.serve(engine, port=0, tls=(*made("server"), made("artiq") and tmp_path / "artiq.ca")) as server:
        for tls in (None, (*made("stranger"), tmp_path / "server.ca")):
            with pytest.raises(AodlabError, match="did not let this client in"):
                remote.connect(port=server.port, tls=tls)
        known = tmp_path / "artiq.pem", tmp_path / "artiq.key", tmp_path / "server.ca"
        assert remote.connect(port=server.port, tls=known).show(array(2)).wait(30)


SERVING = """
import aodlab.engine.player
from aodlab.cli import main
close = aodlab.engine.player.Player.close
def told(player, *reason):
    lit, device = player.tap(1000).any(), player.card._device
    close(player, *reason)
    if lit:
        print("lit, and then", "running" if device.running else "stopped")
aodlab.engine.player.Player.close = told
main()
"""


@pytest.mark.parametrize("ending", ["signal", "terminate"])
def test_the_command_serves_logs_and_leaves_the_output_at_zero(ending):
    words = [sys.executable, "-c", SERVING, "serve", "--bind", "127.0.0.2", "-p", "0"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        client = remote.connect("127.0.0.2", int(process.stdout.readline().split()[-1]))
        client.store("home\nINFO", array(2))
        client.play("home\nINFO").wait(30)
        process.send_signal(signal.SIGTERM) if ending == "signal" else client.call("terminate")
        output, log = process.communicate(timeout=60)
    assert process.returncode == 0 and output == "lit, and then stopped\n" and "play 'home\\nINFO': ok" in log


def test_the_command_names_its_own_flags():
    done = command("serve", "--no-localhost-bind", "-p", "0")
    assert done.returncode == 2 and "must be a host" in done.stderr
