// After how many samples still tones repeat: when every one of them has made a whole number of cycles.
#pragma once

#include <optional>

#include "segment.hpp"

namespace aod {

constexpr int loop_granule = 32;  // samples; a card's segments are multiples of it

using Frequencies = std::vector<double>;  // Hz, of one axis's lit tones

struct LoopLimits {
    double rate;
    double tolerance;  // Hz by which a tone may be moved
    int64_t shortest;
    int64_t longest_exact;  // up to this length, a loop that moves no tone is better than a shorter one
    int64_t longest;
    int granule;
};

struct Fit {
    int64_t samples;
    Frequencies detuning[2];  // to be added to each tone
};

// The shortest loop within the tolerance. Evenly spaced tones stay even, since rounding them one by one would
// scramble their phases within the loop and so raise the peaks.
std::optional<Fit> fit_loop(const Frequencies (&tones)[2], const LoopLimits& limits);

// The most samples of a hold that the stream keeps, to copy from.
int64_t longest_period(double rate);

// Finds the period of a still segment that is long enough to gain by being copied, and detunes it if that takes it.
void find_period(Segment& segment, double rate, double tolerance);

}  // namespace aod
