// The rule for phases. It holds wherever one segment follows another: within a sequence, between requests, from lap
// to lap and into the hold. Nothing else in aodlab decides a phase.
//
// 1. A tone that is lit on both sides of the join, at the same frequency, continues. Only phases that the user gave
//    for this very segment override that (PhaseRule::set, and PhaseRule::wanted unless they are playing already).
// 2. If there are as many tones as before and none has changed places, a lit tone that has jumped continues from
//    the tone with its index.
// 3. Every other tone is free. Beside continuing tones whose shape is intact, a dark one keeps its place in that
//    shape. The rest take the given phases, or Narahashi's, delayed and turned to suit the continuing tones.
// 4. A playing tone reaches another phase only by steering: a slight, smooth detuning.
#pragma once

#include "segment.hpp"

namespace aod {

constexpr double same_frequency_tolerance = 1;  // Hz
constexpr double steering_time = 200e-6;        // seconds, where the user has not chosen it

// One axis at one instant.
struct AxisState {
    int count = 0;
    bool intact = true;  // the phases are the labels, but for a delay and a common phase
    double frequency[max_tones];
    double level[max_tones];  // zero for a tone that makes no sound
    double phase[max_tones];  // turns
    double label[max_tones];  // the phase that the tone was last given

    bool lit(int tone) const { return level[tone] > 0; }
};

// Both axes at one instant: all that the rule needs to know of the past.
struct ToneState {
    bool raw = true;
    AxisState axis[2];

    ToneState() {}
    ToneState(const ToneState& other) { *this = other; }
    ToneState& operator=(const ToneState& other);  // copies only the tones in use
};

// How one axis enters a segment.
struct Entry {
    static constexpr int fresh = -1;

    int source[max_tones];  // the earlier tone that each one continues
    bool lit[max_tones];    // at the start
    bool kept[max_tones];   // it continues under part 1 of the rule
    double phase[max_tones];
    double label[max_tones];
    double steering[max_tones];  // turns to be gained
    bool intact = true;          // once any steering is done
    bool steers = false;
};

bool same_label(double a, double b);
int64_t steering_samples(double rate);

// Under the model, one dark axis silences the other as well.
bool silenced(bool raw, const double* const (&level)[2], const int (&count)[2]);

// On a later lap, the phases that began the first one are playing already.
void join(const ToneState& before, const Segment& next, double rate, bool later_lap, Entry (&entries)[2]);

// Whether the tones are on their way to the given phases or have them, with the shape intact.
bool has_given_phases(const Entry& entry, const Tones& tones);

// Sets the steering that takes tones from `present` to `target`, by the shortest way that keeps the target's shape.
void steer_to(const Tones& tones, const double* present, const double* target, Entry& entry);

// Narahashi's phases for lit tones on an even lattice, which may have gaps. False if they lie on none.
bool lattice_phases(const Tones& tones, const bool* lit, double* phase);

// Whether `next` starts with just those tones lit that the still segment `from` has lit.
bool starts_from(const Segment& from, const Segment& next);

}  // namespace aod
