"""What differs between Linux and Windows behaves alike on both. `make test-windows` runs this file under Wine."""

import ctypes
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from helpers import ROOT, array, run_command, start_python, wait_for_output, wait_until

from aodlab import AodlabError, AodlabWarning, Bench, Engine, Pattern, Sequence, ms, remote
from aodlab.base import files, platform
from aodlab.core import _native
from aodlab.engine.engine import player_of
from aodlab.hardware.realtime import RealTime
from aodlab.procedures.journal import open_journal

windows_only = pytest.mark.skipif(not platform.IS_WINDOWS, reason="needs Windows, or `make test-windows`")


@pytest.mark.linux
def test_every_module_and_the_help_load_without_the_names_that_windows_lacks():
    code = """
        import importlib, os, pkgutil, select, signal, socket, sys, time

        def import_all():
            import aodlab
            for module in pkgutil.walk_packages(aodlab.__path__, "aodlab."):
                if "labscript" not in module.name and "__main__" not in module.name:
                    importlib.import_module(module.name)

        import_all()  # Other libraries choose their POSIX code now, and are not imported again.
        for name in [name for name in sys.modules if name.startswith("aodlab") and "_native" not in name]:
            del sys.modules[name]
        lacking = {
            signal: "SIGHUP SIGKILL SIGALRM SIGPIPE SIGQUIT SIGUSR1 SIGCHLD alarm setitimer pthread_kill",
            os: "fork nice getuid geteuid killpg setsid uname sysconf fdatasync O_CLOEXEC O_NONBLOCK SCHED_FIFO "
            "sched_getaffinity sched_setaffinity sched_setscheduler",
            select: "poll epoll POLLRDHUP",
            socket: "AF_UNIX MSG_DONTWAIT SO_REUSEPORT",
            time: "clock_gettime",
        }
        for module, names in lacking.items():
            for name in names.split():
                delattr(module, name)
        sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "termios"]))
        import_all()
        sys.argv = ["aodlab", "--help"]
        importlib.import_module("aodlab.cli").main()
    """
    assert "serve" in wait_for_output(start_python(code))


def test_the_core_offers_each_kernel_that_the_processor_can_run():
    features = np._core._multiarray_umath.__cpu_features__
    needs = {"avx512": ("AVX512F", "AVX512DQ", "AVX512VL"), "avx2": ("AVX2", "FMA3"), "baseline": ()}
    expected = [kernel for kernel, names in needs.items() if all(features.get(name) for name in names)]
    assert [kernel for kernel in _native.kernels() if kernel != "wide"] == expected


def test_the_core_and_python_share_a_clock(engine):
    stream = player_of(engine).stream
    before = time.perf_counter()
    ticket = engine.submit(Sequence.start(array(2)).hold(1 * ms))
    assert ticket.wait(30)
    assert 0 < stream.latency < time.perf_counter() - before


@windows_only
def test_windows_pins_and_prioritises_the_streaming_thread(bench):
    all_access = 0x1FFFFF
    time_critical = 15
    kernel = ctypes.WinDLL("kernel32")
    kernel.OpenThread.restype = ctypes.c_void_p
    core = psutil.Process().cpu_affinity()[-1]
    with Engine(bench(f"[realtime]\ncores = [{core}]\npriority = 50")) as engine:
        thread = ctypes.c_void_p(kernel.OpenThread(all_access, False, player_of(engine).stream.thread_id()))
        assert kernel.GetThreadPriority(thread) == time_critical
        previous_mask = kernel.SetThreadAffinityMask(thread, ctypes.c_size_t(1 << core))
        assert previous_mask == 1 << core
        kernel.CloseHandle(thread)


@windows_only
def test_what_windows_cannot_do_is_refused_by_name():
    with pytest.raises(AodlabError, match="Windows has no GPUDirect RDMA"):
        Bench.load(ROOT / "docs" / "benches" / "paper.toml")
    with pytest.warns(AodlabWarning, match="Windows cannot lock.* Leave out realtime.lock_memory"):
        RealTime(lock_memory=True).apply([])
    with pytest.warns(AodlabWarning, match="only the first 64 cores"):
        RealTime(cores=(64,)).apply([threading.get_native_id()])


def test_a_closed_connection_is_noticed_and_nothing_is_read():
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.create_connection(listener.getsockname()) as client:
        connection, _ = listener.accept()
        with connection:
            platform.enable_keepalive(connection)
            assert not platform.is_disconnected(connection)
            client.sendall(b"ab")
            assert connection.recv(1) == b"a"
            assert not platform.is_disconnected(connection)
            assert connection.recv(1) == b"b"
            client.close()
            wait_until(lambda: platform.is_disconnected(connection))


def test_a_file_is_replaced_although_a_reader_has_it_open_for_a_moment(tmp_path):
    file = files.write_bytes(tmp_path / "Übung µ.json", b"old")
    with ThreadPoolExecutor(1) as pool:
        with file.open("rb") as reader:
            writing = pool.submit(files.write_bytes, file, b"new")
            time.sleep(0.2)
            assert reader.read() == b"old"
        writing.result()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]


@windows_only
def test_a_file_that_stays_open_is_kept_and_the_error_says_why(tmp_path):
    file = array(2).save(tmp_path / "pattern.json")
    with file.open("rb"), pytest.raises(AodlabError, match="open in another program"):
        array(3).save(file)
    assert list(tmp_path.iterdir()) == [file]
    assert Pattern.load(file) == array(2)


def test_a_journal_can_be_removed_while_its_run_still_holds_it(tmp_path):
    with open_journal(tmp_path / "run.journal", {}, 1) as journal:
        journal.append([1.0])
        journal.remove()
        assert not (tmp_path / "run.journal").exists()


def test_a_process_is_watched_until_it_ends():
    with start_python("input()", stdin=subprocess.PIPE) as process:
        is_running = platform.watch_process(process.pid)
        assert is_running()
        process.kill()
        wait_until(lambda: not is_running())


def test_a_command_takes_over_with_its_arguments_and_exit_status():
    code = """
        import sys
        from aodlab.base.platform import hand_over_to
        hand_over_to([sys.executable, "-c", "import sys; print(sys.argv[1:]); sys.exit(7)", "My Documents"])
    """
    process = start_python(code)
    assert process.communicate()[0] == "['My Documents']\n"
    assert process.returncode == 7


def test_the_server_plays_for_a_client_and_stops_when_asked():
    command = [sys.executable, "-m", "aodlab", "serve", "-q", "-p", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            with remote.connect(port=int(server.stdout.readline().split()[-1])) as client:
                assert client.submit(Sequence.start(array(2)).hold(1 * ms)).wait(30)
                assert client.pattern().x.frequency.tolist() == array(2).x.frequency.tolist()
                client.call("terminate")
            assert server.wait(60) == 0
        finally:
            server.kill()


@windows_only
def test_the_doctor_gives_no_advice_for_linux():
    output = run_command("doctor").stdout
    assert "spcm_win64.dll" in output
    assert "not available on Windows" in output
    assert not [word for word in ("/etc/", "isolcpus", "ernel module", "IOMMU") if word in output]


@pytest.mark.notebooks
def test_cancelling_a_run_interrupts_its_notebook_and_keeps_its_report(engine, tmp_path, monkeypatch):
    import nbformat

    from aodlab.reports.launcher import RunProcess
    from aodlab.reports.pages import read_outcome

    cell = """
import pathlib, time
try:
    pathlib.Path("started").touch()
    while True:
        time.sleep(0.01)
except KeyboardInterrupt:
    pathlib.Path("interrupted").touch()
    raise
"""
    monkeypatch.chdir(tmp_path)
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell)]), "endless.ipynb")
    cancel = threading.Event()
    run = RunProcess(engine, "endless.ipynb", {}, cancel)
    try:
        wait_until(lambda: run.has_ended or (tmp_path / "started").exists(), 300)
    finally:
        cancel.set()
    wait_until(lambda: run.has_ended, 300)
    last_line = run.finish()
    assert (tmp_path / "interrupted").exists(), last_line
    assert read_outcome(run.folder)["verdict"] == "error"
    assert (run.folder / "report.html").is_file()
