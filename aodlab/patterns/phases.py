"""Start phases that keep the crest factor and the intermodulation low."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats

# Tones on a common frequency lattice are given that lattice's indices as their FFT bins.
_LATTICE_TOLERANCE = 100.0  # Hz
_MAX_LATTICE_STEPS = 8192  # from the lowest tone to the highest; this limits the length of the FFT
_MAX_GAP_DIVISOR = 64  # The lattice's step may be this much finer than the smallest gap between tones.

# Other tones are rounded to bins.
_MIN_BIN_WIDTH = 2e4  # Hz
_MAX_BINS = 2000

# The search is limited by work and not by time, so that its result is reproducible. The unit is one point of an
# envelope. The overheads are counted for each evaluation of the cost, and in evaluations for each start.
_WORK_BUDGET = 1.5e6
_EVALUATION_OVERHEAD = 700
_START_OVERHEAD = 5

# Each new start adds noise of one of these sizes to the best phases so far. The small one explores their
# neighbourhood, and the large one amounts to a random start.
_PERTURBATIONS = (0.8, 10)  # radians


def narahashi(frequency: Floats) -> Floats:
    """Return the Narahashi phases φ_k = π (k − 1)(k − 2) / (N − 1), with k = 1…N in order of frequency."""
    k = 1 + np.argsort(np.argsort(frequency, kind="stable"))
    return np.asarray(np.pi * (k - 1) * (k - 2) / max(len(k) - 1, 1) % (2 * np.pi))


def optimised(frequency: Floats, efficiency: Floats) -> Floats:
    """Return phases that minimise the mean of |A|⁴, where A is the envelope of tones with these powers.

    That mean measures the power in the tones' beats, which causes both the ghosts and the peaks. Dark tones get their
    Narahashi phases.
    """
    phase = narahashi(frequency)
    lit = efficiency > 0
    if lit.sum() > 2 and np.ptp(frequency[lit]) > 0:
        bins = _frequency_bins(frequency[lit] - frequency[lit].min())
        # The shares are rounded so that a pattern at another brightness finds the same entry in the cache.
        shares = np.round(efficiency[lit] / efficiency[lit].sum(), 9)
        phase[lit] = _search_phases(bins.tobytes(), shares.tobytes())
    return phase


def clear_optimised_cache() -> None:
    """Empty the cache, so that the search can be timed."""
    _search_phases.cache_clear()


def _frequency_bins(offset: Floats) -> NDArray[np.int64]:
    """Map each tone's offset from the lowest frequency to an integer FFT bin.

    Pairs of tones that have the same beat frequency get the same difference of bins. This is exact for tones on a
    lattice.
    """
    span = offset.max()
    gaps = np.diff(np.unique(np.rint(offset)))
    for divisor in range(1, _MAX_GAP_DIVISOR + 1):
        steps = round(span * divisor / gaps.min()) if gaps.size else 1
        if steps > _MAX_LATTICE_STEPS:
            break
        position = offset / span * steps
        largest_error = np.abs(position - np.rint(position)).max() * span / steps
        if largest_error < _LATTICE_TOLERANCE:
            return np.asarray(np.rint(position), np.int64)
    # There is no lattice. Beats that differ by less than a bin stay in phase for the microseconds in which the sound
    # interacts with the light, so they count as equal.
    bin_width = max(span / _MAX_BINS, _MIN_BIN_WIDTH)
    return np.asarray(np.rint(offset / bin_width), np.int64)


@lru_cache(maxsize=128)
def _search_phases(bin_bytes: bytes, share_bytes: bytes) -> Floats:
    """Minimise the mean of |A|⁴ from several starts. The arrays are passed as bytes so that they can key the cache."""
    from scipy import fft, optimize
    from threadpoolctl import threadpool_limits

    bins = np.frombuffer(bin_bytes, np.int64)
    amplitude = np.sqrt(np.frombuffer(share_bytes))
    size = fft.next_fast_len(2 * int(bins.max()) + 2)

    def cost_and_gradient(phase: Floats) -> tuple[float, Floats]:
        phasors = amplitude * np.exp(1j * phase)
        spectrum = np.zeros(size, complex)
        np.add.at(spectrum, bins, phasors)
        envelope = fft.ifft(spectrum, norm="forward")
        power = envelope.real**2 + envelope.imag**2
        third_order = fft.fft(power * envelope, norm="forward")[bins]
        cost = float(power @ power) / size
        gradient = 4 * (phasors.conj() * third_order).imag
        return cost, gradient

    random = np.random.default_rng(0)
    best = None
    work = 0.0
    start = narahashi(bins.astype(float))
    with threadpool_limits(1):
        while work < _WORK_BUDGET:
            result = optimize.minimize(cost_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxiter": 200})
            work += (result.nfev + _START_OVERHEAD) * (size + _EVALUATION_OVERHEAD)
            if best is None or result.fun < best.fun:
                best = result
            start = best.x + random.normal(0, random.choice(_PERTURBATIONS), len(bins))
    assert best is not None
    return np.asarray(best.x % (2 * np.pi))
