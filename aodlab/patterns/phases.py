"""Start phases that keep the crest factor and the intermodulation low."""

from functools import lru_cache

import numpy as np

from aodlab.base.types import Floats

_ON_LATTICE = 100.0  # Hz
_FINEST_BIN = 2e4  # Hz
_MOST_BINS = 2000
_GRID = 32768  # the longest envelope used, in points
_WORK = 1.5e6  # envelope points evaluated, summed over all starts; bounds the time taken


def narahashi(frequency: Floats) -> Floats:
    """φ_k = π (k − 1)(k − 2) / (N − 1), with k = 1…N in order of frequency."""
    k = 1 + np.argsort(np.argsort(frequency, kind="stable"))
    return np.asarray(np.pi * (k - 1) * (k - 2) / max(len(k) - 1, 1) % (2 * np.pi))


def optimised(frequency: Floats, efficiency: Floats) -> Floats:
    """Phases that minimise the mean of |A|⁴, for the envelope A of tones with these powers.

    That mean is the power in the tones' beats, which drives both the ghosts and the peaks.
    """
    phase = narahashi(frequency)
    lit = efficiency > 0
    if lit.sum() > 2 and np.ptp(frequency[lit]) > 0:
        bins = _bins(frequency[lit] - frequency[lit].min())
        share = np.round(efficiency[lit] / efficiency[lit].sum(), 9)
        phase[lit] = _optimised(bins.tobytes(), share.tobytes())
    return phase


def clear_optimised_cache() -> None:
    """Empty the cache, so that the search can be timed."""
    _optimised.cache_clear()


def _bins(offset: Floats) -> np.typing.NDArray[np.int64]:
    """Whole-number frequencies with the same coincidences among their differences: exact for any lattice."""
    hertz = np.rint(offset)
    gaps = np.diff(np.unique(hertz))
    for divisor in range(1, 65):
        steps = round(offset.max() * divisor / gaps.min()) if gaps.size else 1
        if steps > _GRID / 4:
            break
        place = offset / offset.max() * steps
        if np.abs(place - np.rint(place)).max() * offset.max() / steps < _ON_LATTICE:
            return np.asarray(np.rint(place), np.int64)
    # No lattice: beats within this resolution of each other add up over the microseconds that light takes part.
    return np.asarray(np.rint(offset / max(offset.max() / _MOST_BINS, _FINEST_BIN)), np.int64)


@lru_cache(maxsize=128)
def _optimised(places: bytes, shares: bytes) -> Floats:
    from scipy import fft, optimize
    from threadpoolctl import threadpool_limits

    bins, amplitude = np.frombuffer(places, np.int64), np.sqrt(np.frombuffer(shares))
    size = fft.next_fast_len(2 * int(bins.max()) + 2)

    def cost(phase: Floats) -> tuple[float, Floats]:
        tone = amplitude * np.exp(1j * phase)
        spectrum = np.zeros(size, complex)
        np.add.at(spectrum, bins, tone)
        envelope = fft.ifft(spectrum, norm="forward")
        power = envelope.real**2 + envelope.imag**2
        pull = fft.fft(power * envelope, norm="forward")[bins]
        return float(power @ power) / size, 4 * (tone.conj() * pull).imag

    random, best, work = np.random.default_rng(0), None, 0.0
    start = narahashi(bins.astype(float))
    with threadpool_limits(1):
        while work < _WORK:
            found = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 200})
            work += (found.nfev + 5) * (size + 700)
            if best is None or found.fun < best.fun:
                best = found
            # Alternate between fresh starts and jolts to the best so far.
            start = best.x + random.normal(0, random.choice([0.8, 10]), len(bins))
    assert best is not None
    return np.asarray(best.x % (2 * np.pi))
