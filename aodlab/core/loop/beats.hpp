// The check for slow beats. Tones that are close in frequency stay in phase for a long time, and meanwhile their power
// is well above its mean. If that lasts longer than the power guard allows, the guard would attenuate them, so such a
// segment is refused beforehand even though its mean power is within the limit.
#pragma once

#include "check.hpp"

namespace aod {

// Bounds that hold throughout a segment. They let most segments pass without a search.
struct BeatBounds {
    double max_power;  // An upper bound on the axis's mean power fraction.
    double min_gap;    // A lower bound on the distance between any two of its tones, in Hz.
};

// Returns a refusal if tones of axis `a` beat too slowly anywhere in the segment. `model` is null for a raw segment.
std::optional<Refusal> find_slow_beat(const Segment& segment, int a, const Model* model, double power_limit,
                                      double rate, BeatBounds bounds);

}  // namespace aod
