"""Expected values from outside the code under test, and the tolerances that every back end is held to."""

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
COUPLING = (0.94, 108.02 * MHz, 102.2 * MHz)


def curves(frequency, axis, band=(80 * MHz, 122 * MHz)):
    """A made-up α and β."""
    x = (frequency - band[0]) / (band[1] - band[0])
    return 0.93 - 0.5 * (x - 0.5) ** 2 + 0.02 * np.sin(17 * x + axis), 0.8 + 0.05 * np.cos(23 * x + 2 * axis)


def rippled(band=(80 * MHz, 122 * MHz), axes=2):
    frequency = np.linspace(*band, 400)
    if axes == 1:
        return Calibration.from_curves(frequency, *curves(frequency, 0, band))
    coupling = (COUPLING[0], *np.interp(COUPLING[1:], (80 * MHz, 122 * MHz), band))
    return Calibration.from_curves(frequency, *curves(frequency, 0, band), *curves(frequency, 1, band), coupling)


def uncoupled():
    """Without the cross-axis term, every spot can have exactly its light."""
    return rippled().with_coupling((0.0, *COUPLING[1:]))


def array(n=10, efficiency=0.3):
    return Pattern.grid(n, n, spacing=30 * MHz / n, center=100 * MHz, efficiency=efficiency)


def forward(tables, frequencies, powers):
    """The paper's equations 3 to 5, written out: each spot's efficiency [i, j] from a calibration's stored tables."""
    light = []
    for name, f, p in zip("xy", frequencies, powers, strict=False):
        alpha, beta = (np.interp(f, tables.frequency, tables[f"{curve}_{name}"]) for curve in ("alpha", "beta"))
        s = np.sum(p / beta)
        light.append(alpha * p / beta / s * np.sin(np.pi / 2 * np.sqrt(s)) ** 2)
    if len(light) == 1:
        return light[0]
    span = float(tables.frequency[-1] - tables.frequency[0])
    u, v = (frequencies[0] - float(tables.xi_x)) / span, (frequencies[1] - float(tables.xi_y)) / span
    return np.outer(*light) * (1 - float(tables.xi0) * np.outer(u, v) ** 2) ** 2


def exact(segments, calibration, rate=RATE):
    return np.clip(waveform(segments, calibration and calibration.model, rate), -32767, 32767)


def assert_close(found, wanted, still=False):
    """4 LSB for a still pattern; otherwise 32 LSB, and 70 dB below the signal or under 1 LSB rms."""
    assert found.shape == wanted.shape and found.dtype == np.int16
    error = found - wanted
    assert np.abs(error).max() <= (4 if still else 32)
    if not still:
        rms, signal = np.sqrt(np.mean(error**2, axis=0)), np.sqrt(np.mean(wanted**2, axis=0))
        assert (rms <= np.maximum(1, signal * 10 ** (-70 / 20))).all(), (rms, signal)


def strongest(column, rate=RATE):
    """The frequency of the strongest tone."""
    spectrum = np.abs(np.fft.rfft(column * np.hanning(len(column))))
    return spectrum.argmax() * rate / len(column)


def recorded(engine, sequence, samples, timeout=None):
    """Submits a sequence. The ticket's `request.recording` fills with that many samples from its start."""
    return engine._enqueue(sequence, False, PlayOptions(record=samples), timeout)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def python(code, *arguments, **options):
    """Starts a fresh interpreter."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def finished(process):
    output = process.communicate(timeout=200)[0]
    assert process.returncode == 0, output
    return output


def command(*words, **options):
    return subprocess.run(
        [sys.executable, "-m", "aodlab", *map(str, words)], capture_output=True, text=True, timeout=390, **options
    )
