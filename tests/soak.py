"""A long run with patterns changing all the time: python tests/soak.py MINUTES. Fails unless memory stays flat and
the output, phases included, is still that of the reference at the end."""

import sys
import time
from fractions import Fraction

import numpy as np
from helpers import RATE, assert_close, exact, rippled

from aodlab import Engine, Pattern, Sequence, Tones, us
from aodlab.base.platform import resident_megabytes

KEEPER = 101_234_567.891  # a y tone that plays throughout, so that its phase is known from the sample count alone


def pattern(random, tones, phases=False):
    x = Tones(random.uniform(82e6, 120e6, tones), random.uniform(0, 0.02 / tones, tones))
    return Pattern(Pattern(x).with_phases("narahashi" if phases else None).x, Tones(KEEPER, 1.0))


def soak(seconds):
    random, calibrations, sizes, requests = np.random.default_rng(0), [rippled(), rippled((79e6, 123e6))], [], 0
    with Engine(calibration=calibrations[0], threads=2) as engine:
        first, start = engine.show(pattern(random, 3)), time.monotonic()
        first.wait()
        while (elapsed := time.monotonic() - start) < seconds:
            here = pattern(random, int(random.integers(1, 100)))
            sequence = Sequence.start(here).move(here.shifted(random.uniform(-1e6, 1e6)), random.uniform(20, 2000) * us)
            ticket = engine.submit(sequence.ramp(pattern(random, 20), 50 * us).hold(random.uniform(1, 500) * us))
            requests += 1
            if requests % 8 == 0:
                ticket.wait()
            if requests % 100 == 0:
                engine.show(here)
                engine.calibration = calibrations[requests // 100 % 2]
            if elapsed > len(sizes) * seconds / 10:
                sizes.append(round(resident_megabytes(), 1))
        home = pattern(random, 50, phases=True)
        last = Sequence.start(home).move(home.shifted(1e6), 50 * us)
        found = engine.record(last)
        turns = float(Fraction(KEEPER) * (engine.latest.first_sample - first.first_sample) / Fraction(RATE) % 1)
        known = Pattern(home.x, Tones(KEEPER, 1.0, 2 * np.pi * turns))
        wanted = exact(Sequence.start(known).move(home.shifted(1e6), 50 * us), engine.calibration)
        print(
            f"{requests:,} sequences, {engine.stats.samples:.3g} samples, largest error "
            f"{np.abs(found - wanted).max():.1f} LSB, MB: {sizes}"
        )
    assert_close(found, wanted)
    assert max(sizes[len(sizes) // 2 :]) - sizes[len(sizes) // 2] < 5


if __name__ == "__main__":
    soak(60 * float(sys.argv[1]))
