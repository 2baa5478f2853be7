// Checks, before a program plays, that it stays within the band, the model's reach and the rf power limit at every
// instant. The result holds only numbers; Python writes the error message from them.
#pragma once

#include <optional>

#include "segment.hpp"

namespace aod {

// What the bench allows on each axis.
struct OutputLimits {
    double low, high;  // The edges of the band, in Hz.
    double power;      // The largest power fraction.
};

// Where and how a program breaks a limit.
struct Refusal {
    enum class Kind {
        frequency,    // A tone leaves the band. The value is its frequency in Hz.
        negative,     // A tone's level falls below zero. The value is that level.
        unreachable,  // The AODs cannot give that much light. The value is the total load L.
        power,        // An axis's mean power is above the limit. The value is its power fraction.
        beat,         // Two tones beat too slowly. The value is the axis's power fraction during the beat.
        interference  // Tones of one frequency interfere. The value is their power over the power that was asked for.
    };

    Kind kind;
    int axis, tone;
    double u;  // The instant, as a fraction of the segment.
    double value;
    int other = 0;             // The second tone of a beat, or the number of tones that interfere.
    int segment = 0;           // The segment's index in the user's sequence.
    double frequency[2] = {};  // The frequencies of the two tones of a beat, in Hz.
};

struct CheckResult {
    std::optional<Refusal> refusal;  // It describes the first segment that breaks a limit.
    bool may_clip = false;           // It is false only if no choice of phases could make the program clip.
};

// Checks the segments from index `first` on, and the final hold.
CheckResult check_program(const Program& program, size_t first, const Model* model, const OutputLimits& limits);

}  // namespace aod
