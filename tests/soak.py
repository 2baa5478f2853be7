"""A long run in stream mode with patterns that change all the time. Start it with: python tests/soak.py MINUTES

It fails if the memory in use grows, or if at the end the output, including its phases, differs from the reference.
"""

import sys
import time
from fractions import Fraction

import numpy as np
from helpers import RATE, assert_close, reference_samples, rippled_calibration

from aodlab import Engine, Pattern, Sequence, Tones, us
from aodlab.base.platform import resident_megabytes

# This y tone plays throughout, so its phase follows from the number of samples alone.
PILOT_FREQUENCY = 101_234_567.891
MEMORY_READINGS = 10
MAX_GROWTH_MB = 5


def random_pattern(rng, tone_count, phases=None):
    x = Tones(rng.uniform(82e6, 120e6, tone_count), rng.uniform(0, 0.02 / tone_count, tone_count))
    return Pattern(Pattern(x).with_phases(phases).x, Tones(PILOT_FREQUENCY, 1.0))


def soak(seconds):
    rng = np.random.default_rng(0)
    calibrations = [rippled_calibration(), rippled_calibration((79e6, 123e6))]
    megabytes = []
    requests = 0
    with Engine(calibration=calibrations[0], threads=2) as engine:
        first_ticket = engine.show(random_pattern(rng, 3))
        start_time = time.monotonic()
        first_ticket.wait()
        while (elapsed := time.monotonic() - start_time) < seconds:
            start = random_pattern(rng, int(rng.integers(1, 100)))
            sequence = Sequence.start(start).move(start.shifted(rng.uniform(-1e6, 1e6)), rng.uniform(20, 2000) * us)
            ticket = engine.submit(sequence.ramp(random_pattern(rng, 20), 50 * us).hold(rng.uniform(1, 500) * us))
            requests += 1
            if requests % 8 == 0:
                ticket.wait()
            if requests % 100 == 0:
                engine.show(start)
                engine.calibration = calibrations[(requests // 100) % 2]
            if elapsed > len(megabytes) * seconds / MEMORY_READINGS:
                megabytes.append(round(resident_megabytes(), 1))

        start = random_pattern(rng, 50, phases="narahashi")
        target = start.shifted(1e6)
        actual = engine.record(Sequence.start(start).move(target, 50 * us))
        elapsed_samples = engine.latest.first_sample - first_ticket.first_sample
        pilot_turns = float((Fraction(PILOT_FREQUENCY) * elapsed_samples / Fraction(RATE)) % 1)
        expected_start = Pattern(start.x, Tones(PILOT_FREQUENCY, 1.0, 2 * np.pi * pilot_turns))
        expected = reference_samples(Sequence.start(expected_start).move(target, 50 * us), engine.calibration)
        print(
            f"{requests:,} sequences, {engine.stats.samples:.3g} samples, largest error "
            f"{np.abs(actual - expected).max():.1f} LSB, MB: {megabytes}"
        )
    assert_close(actual, expected)
    second_half = megabytes[len(megabytes) // 2 :]
    assert max(second_half) - second_half[0] < MAX_GROWTH_MB


if __name__ == "__main__":
    soak(60 * float(sys.argv[1]))
