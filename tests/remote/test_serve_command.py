"""Tests of the command ``aodlab serve``. Every address that it listens on is a loopback address."""

import ast
import re
import shlex
import signal
import socket
import subprocess
import sys

import pytest
from helpers import ROOT, array, rippled_calibration, run_command

from aodlab import AodlabError, remote
from aodlab.cli.serve import serve as serve_command
from aodlab.simulation.card import SimulatedCard

BENCH_TEXT = '[card]\ntype = "simulated"\n[aod]\nband = [80e6, 122e6]\n'

# This runs the command line, and prints whether closing the player stopped a card that was playing.
SERVE_SCRIPT = """
import aodlab.engine.player
from aodlab.cli import main
close = aodlab.engine.player.Player.close
def close_and_report(player, *reason):
    lit = player.tap(1000).any()
    device = player.card._device
    close(player, *reason)
    if lit:
        print("lit, and then", "running" if device.running else "stopped")
aodlab.engine.player.Player.close = close_and_report
main()
"""


@pytest.mark.parametrize("ending", ["signal", "terminate"])
def test_the_command_serves_logs_and_leaves_the_output_at_zero(ending):
    arguments = [sys.executable, "-c", SERVE_SCRIPT, "serve", "--bind", "127.0.0.2", "-p", "0"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        client = remote.connect("127.0.0.2", int(process.stdout.readline().split()[-1]))
        client.store("home\nINFO", array(2))
        client.play("home\nINFO").wait(30)
        if ending == "signal":
            process.send_signal(signal.SIGTERM)
        else:
            client.call("terminate")
        output, log = process.communicate(timeout=60)
    assert process.returncode == 0 and output == "lit, and then stopped\n" and "play 'home\\nINFO': ok" in log


def test_the_command_needs_an_address_to_listen_on():
    process = run_command("serve", "--no-localhost-bind", "-p", "0")
    assert process.returncode == 2 and "must be a host" in process.stderr


def test_the_command_names_its_own_options_when_it_refuses_an_unprotected_address(monkeypatch):
    monkeypatch.setattr("aodlab.remote.access.listen", lambda *_: pytest.fail("it went on to listen"))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    with pytest.raises(AodlabError, match="On 0.0.0.0, anyone.* Pass --allow for the hosts.*, or --ssl for client"):
        serve_command(bind=["*"], port=0, quiet=1)


def has_ipv6_loopback():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


NEEDS_IPV6 = pytest.mark.skipif(not has_ipv6_loopback(), reason="this computer has no IPv6 loopback address")


@pytest.fixture
def card_must_stay_closed(monkeypatch):
    """Fail if the card is opened, and treat 127.0.0.2 as an address of the network."""
    monkeypatch.setattr(SimulatedCard, "open", lambda _: pytest.fail("the card was opened"))
    monkeypatch.setattr("aodlab.remote.access.is_loopback", lambda address: address != "127.0.0.2")
    monkeypatch.setattr(signal, "signal", lambda *_: None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"port": 70_000}, "port"),
        ({"bind": ["127.0.0.2"]}, "anyone on the network"),
        ({"no_localhost_bind": True}, "must be a host"),
        ({"allow": ["127.0.1"]}, "allow takes"),
        ({"ssl": ("no.pem", "no.key", "no.ca")}, "cannot be used"),
        ({"calibration": "missing.nc"}, "missing.nc"),
        ({"bench": "bench.toml", "calibration": "other_band.nc"}, "band|MHz"),
    ],
)
def test_a_bad_argument_is_refused_before_the_card_is_opened(
    options, message, card_must_stay_closed, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bench.toml").write_text(BENCH_TEXT)
    rippled_calibration(band=(150e6, 190e6)).save("other_band.nc")
    with pytest.raises(AodlabError, match=message):
        serve_command(**{"port": 0, "quiet": 1} | options)


@pytest.mark.parametrize("address", ["127.0.0.1", pytest.param("::1", marks=NEEDS_IPV6)])
def test_a_second_server_on_the_port_is_refused_before_the_card_is_opened(address, engine, card_must_stay_closed):
    with remote.serve(engine, port=0, host=address) as first:
        with pytest.raises(AodlabError, match=f"Cannot listen on {address}, port {first.port}"):
            serve_command(port=first.port, quiet=1)
        assert remote.connect(address, first.port).ping()


# This runs the command line as if every address but the two usual ones were on the network.
NETWORK_SCRIPT = """
from aodlab.cli import main
from aodlab.remote import access
access.is_loopback = lambda address: address in ("127.0.0.1", "::1")
main()
"""


def entries_of_the_manual():
    """Return the manual's entries for the device database, with the lab's addresses turned into loopback ones."""
    text = (ROOT / "docs" / "remote.md").read_text().replace("192.168.1.", "127.0.0.")
    return [ast.literal_eval(code) for code in re.findall(r'(?ms)^device_db\["aods"\] = (.*?)^```', text)]


def is_greeted(source, address, port):
    """Return whether the server answers the greeting of a client at the address `source`."""
    with socket.create_connection((address, port), 30, (source, 0)) as connection:
        try:
            connection.sendall(b"ARTIQ pc_rpc\n")
            return b"aodlab" in connection.recv(1000)
        except ConnectionError:
            return False


@pytest.mark.parametrize(
    ("entry_index", "manager", "master", "stranger"),
    [
        (0, "127.0.0.1", "127.0.0.1", None),
        pytest.param(0, "::1", "::1", None, marks=NEEDS_IPV6),
        (1, "127.0.0.20", "127.0.0.10", "127.0.0.99"),
    ],
)
def test_the_manuals_artiq_entries_serve_the_manager_and_the_master(entry_index, manager, master, stranger, tmp_path):
    (tmp_path / "bench.toml").write_text(BENCH_TEXT)
    rippled_calibration().save(tmp_path / "calibration.nc")
    entry = entries_of_the_manual()[entry_index] | {"port": 0}
    assert entry["host"] in ("localhost", manager)
    # artiq_ctlmgr fills in the entry's own keys and its address, and splits the result as a shell would.
    program, *words = shlex.split(entry["command"].format(name="aods", bind=manager, **entry))
    assert program == "aodlab"
    assert {words[index + 1] for index, word in enumerate(words) if word == "--bind"} == {manager}

    arguments = [sys.executable, "-c", NETWORK_SCRIPT, *words]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, cwd=tmp_path) as process:
        try:
            port = int(process.stdout.readline().split()[-1])
            assert is_greeted(manager, manager, port) and is_greeted(master, manager, port)
            assert stranger is None or not is_greeted(stranger, manager, port)
        finally:
            process.terminate()
    assert process.returncode == 0
