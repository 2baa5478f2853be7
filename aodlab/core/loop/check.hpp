// Whether a program may play.
#pragma once

#include <optional>

#include "segment.hpp"

namespace aod {

struct Limits {
    double low, high;  // Hz
    double power;      // fraction of full scale
};

struct Refusal {
    enum class Kind { frequency, negative, unreachable, power, beat };

    Kind kind;
    int axis, tone;
    double u;
    double value;   // Hz, level, L or power fraction
    int other = 0;  // the second tone of a beat
    int segment = 0;
    double frequency[2] = {};  // of the two tones of a beat
};

struct Verdict {
    std::optional<Refusal> refusal;  // the first segment that breaks a limit at any instant, and its worst instant
    bool may_clip = false;           // false if no phases at all could make it clip
};

// Checks the segments from `first` on, and the hold that follows them.
Verdict check(const Program& program, size_t first, const Model* model, const Limits& limits);

}  // namespace aod
