// Finds the number of samples after which still tones repeat, which they do when each has made a whole number of
// cycles. If there is no such length within the limits, the tones are detuned slightly to make one. Replay mode uses
// the length for its loops, and stream mode for the PeriodCache.
#pragma once

#include <optional>

#include "segment.hpp"

namespace aod {

// The frequencies of one axis's lit tones, in Hz.
using Frequencies = std::vector<double>;

// What fit_loop() may choose. The lengths are in samples.
struct LoopLimits {
    double rate;
    double tolerance;  // A tone may be detuned by this many Hz.
    int64_t shortest;
    int64_t longest_exact;  // Up to this length, a loop without detuning is preferred to a shorter one with it.
    int64_t longest;
    int granule;  // A loop's length is a multiple of this.
};

struct LoopFit {
    int64_t samples;
    Frequencies detuning[2];  // What has to be added to each tone's frequency.
};

// Returns the shortest loop within the limits, or nothing if there is none. Evenly spaced tones stay evenly spaced if
// possible, because rounding them one by one would scramble their phases within the loop and raise the crest factor.
std::optional<LoopFit> fit_loop(const Frequencies (&tones)[2], const LoopLimits& limits);

// Returns the least multiple of `samples` in which a tone makes whole cycles, or 0 if that is more than `longest`.
int64_t extend_period(int64_t samples, double frequency, double rate, int64_t longest);

// Returns the length of the longest period that the PeriodCache stores, in samples.
int64_t max_cached_samples(double rate);

// Sets the period of a still segment that is long enough to gain from caching. It detunes the tones by up to
// `tolerance` Hz if necessary. Any other segment is left as it is.
void find_period(Segment& segment, double rate, double tolerance);

}  // namespace aod
