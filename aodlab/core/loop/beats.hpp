// Finds tones that beat so slowly that the guard would have to turn them down, though their mean power is allowed.
#pragma once

#include "check.hpp"

namespace aod {

// `most_power` bounds the axis's mean power over the segment, and `least_gap` the Hz between its tones from below.
struct BeatBounds {
    double most_power, least_gap;
};

// `model` is absent for a raw segment.
std::optional<Refusal> find_slow_beat(const Segment& segment, int a, const Model* model, double power_limit,
                                      double rate, BeatBounds bounds);

}  // namespace aod
