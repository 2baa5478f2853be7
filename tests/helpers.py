"""What many tests share: made-up calibrations, independent expected values, tolerances, and subprocesses."""

import itertools
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np

from aodlab import Calibration, MHz, Pattern
from aodlab.engine.player import PlayOptions
from aodlab.synthesis.reference import waveform

ROOT = Path(__file__).parent.parent
FORMATS = ROOT / "tests" / "formats"
CASES = ROOT / "tests" / "cases"
RATE = 700e6
BAND = (80 * MHz, 122 * MHz)
FULL_SCALE = 32767
COUPLING = (0.94, 108.02 * MHz, 102.2 * MHz)  # ξ0, ξx and ξy


def curves(frequency, axis, band=BAND):
    """Return made-up values of α and β, with ripples that differ between the axes."""
    x = (frequency - band[0]) / (band[1] - band[0])
    alpha = 0.93 - 0.5 * (x - 0.5) ** 2 + 0.02 * np.sin(17 * x + axis)
    beta = 0.8 + 0.05 * np.cos(23 * x + 2 * axis)
    return alpha, beta


def rippled_calibration(band=BAND, axes=2):
    """Return a calibration with the made-up curves, and with coupling if it has two axes."""
    frequency = np.linspace(*band, 400)
    if axes == 1:
        return Calibration.from_curves(frequency, *curves(frequency, 0, band))
    coupling = (COUPLING[0], *np.interp(COUPLING[1:], BAND, band))
    return Calibration.from_curves(frequency, *curves(frequency, 0, band), *curves(frequency, 1, band), coupling)


def uncoupled_calibration():
    """Return the rippled calibration without coupling, so that every spot can have exactly the light asked for."""
    return rippled_calibration().with_coupling((0.0, *COUPLING[1:]))


def array(n=10, efficiency=0.3):
    """Return a grid of n × n spots around 100 MHz."""
    return Pattern.grid(n, n, spacing=30 * MHz / n, center=100 * MHz, efficiency=efficiency)


def forward_model(tables, frequencies, powers):
    """Return each spot's efficiency from a calibration's stored tables, by the paper's equations 3 to 5.

    `frequencies` and `powers` have one array for each axis. The result is indexed by x tone and then by y tone.
    """
    efficiencies = []
    for axis_name, frequency, power in zip("xy", frequencies, powers, strict=False):
        alpha = np.interp(frequency, tables.frequency, tables[f"alpha_{axis_name}"])
        beta = np.interp(frequency, tables.frequency, tables[f"beta_{axis_name}"])
        s = np.sum(power / beta)
        efficiencies.append(alpha * power / beta / s * np.sin(np.pi / 2 * np.sqrt(s)) ** 2)
    if len(efficiencies) == 1:
        return efficiencies[0]
    band_width = float(tables.frequency[-1] - tables.frequency[0])
    u = (frequencies[0] - float(tables.xi_x)) / band_width
    v = (frequencies[1] - float(tables.xi_y)) / band_width
    return np.outer(*efficiencies) * (1 - float(tables.xi0) * np.outer(u, v) ** 2) ** 2


def reference_samples(segments, calibration, rate=RATE):
    """Return the float64 reference waveform, saturated at full scale but not rounded."""
    model = None if calibration is None else calibration.model
    return np.clip(waveform(segments, model, rate), -FULL_SCALE, FULL_SCALE)


def assert_close(actual, expected, still=False):
    """Assert that samples match the reference within the tolerances that every back end must meet.

    A still pattern may be off by 4 LSB. Anything else may be off by 32 LSB, and its rms error must be at least 70 dB
    below the signal or at most 1 LSB.
    """
    assert actual.shape == expected.shape
    assert actual.dtype == np.int16
    error = actual - expected
    assert np.abs(error).max() <= (4 if still else 32)
    if not still:
        rms_error = np.sqrt(np.mean(error**2, axis=0))
        rms_signal = np.sqrt(np.mean(expected**2, axis=0))
        assert (rms_error <= np.maximum(1, rms_signal * 10 ** (-70 / 20))).all(), (rms_error, rms_signal)


def strongest_frequency(column, rate=RATE):
    """Return the frequency of the strongest tone in one channel's samples."""
    spectrum = np.abs(np.fft.rfft(column * np.hanning(len(column))))
    return spectrum.argmax() * rate / len(column)


def submit_and_record(engine, sequence, samples, timeout=None):
    """Submit a sequence, and have its first samples recorded in ``request_of(ticket).recording``.

    Unlike ``engine.record``, this returns at once, and the recording may run on past the sequence's end.
    """
    return engine._enqueue(sequence, False, PlayOptions(record=samples), timeout)


def wait_until(condition, seconds=60):
    """Wait until a function returns something true, and fail if it does not in time."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"the condition was still false after {seconds} s"
        time.sleep(0.005)


def start_python(code, *arguments, **options):
    """Start a new interpreter that runs the code, and return its process."""
    command_line = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(command_line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def wait_for_output(process):
    """Wait for a process, assert that it succeeded, and return its output."""
    output, _ = process.communicate(timeout=200)
    assert process.returncode == 0, output
    return output


def run_command(*words, **options):
    """Run the ``aodlab`` command with these arguments, and return the completed process."""
    return subprocess.run(
        [sys.executable, "-m", "aodlab", *map(str, words)], capture_output=True, text=True, timeout=390, **options
    )


def interrupt_at(event_number, function):
    """Call a function with Ctrl-C arriving at one of the points where Python looks for it, and tell whether it did.

    Python handles a signal when a Python function starts, and when a C function returns.
    """
    events = itertools.count()

    def profiler(frame, event, argument):
        # Python's own Condition.wait() does not survive an interruption while it releases or retakes its lock.
        if frame.f_code.co_name in ("_release_save", "_acquire_restore"):
            return
        if event in ("call", "c_return") and next(events) == event_number:
            raise KeyboardInterrupt

    try:
        sys.setprofile(profiler)
        try:
            function()
        finally:
            sys.setprofile(None)
    except KeyboardInterrupt:
        return True
    return False
