// The rule that gives each tone its phase at a join, where one segment follows another: within a sequence, between
// requests, from lap to lap, and into a hold.
//
// The rule's inputs are the tones that are playing, and the next segment's given phases and PhaseRule. Those two are
// chosen elsewhere. aodlab/patterns computes Narahashi and optimised phases and sets the PhaseRule, aodlab/engine
// chooses them for glides, lead-ins and the loops of replay mode, and segment.cpp fills in Narahashi phases where none
// are given. Cursor::steer_to_best_phases() also chooses phases, for a hold that clips.
//
// Two sets of phases have the same *phase relation* if they differ only by a delay and a common phase. The waveform
// then has the same envelope, and so the same crest factor. To *align* phases is to add the delay and the common phase
// that bring them closest to the phases that are playing.
//
// 1. A tone that is lit on both sides of the join, at the same frequency, continues. Only phases that the user gave
//    for this very segment override that (PhaseRule::set, and PhaseRule::wanted unless they are playing already).
// 2. If there are as many tones as before and none has changed its index, then a lit tone whose frequency has jumped
//    continues from the earlier tone with its index.
// 3. Every other tone is free. If the continuing tones still have their phase relation, a dark tone keeps its place in
//    that relation. The remaining tones take the given phases, aligned with the continuing tones.
// 4. A playing tone reaches another phase only by steering, which is a slight, smooth detuning.
#pragma once

#include "segment.hpp"

namespace aod {

constexpr double same_frequency_tolerance = 1;  // Frequencies that differ by no more than this many Hz count as equal.
constexpr double steering_time = 200e-6;        // Steering takes this many seconds, except in a steering segment.

// The tones of one axis at one instant.
struct AxisState {
    int count = 0;
    bool has_phase_relation = true;    // `phase` has the same phase relation as `assigned_phase`.
    double frequency[max_tones];       // In Hz.
    double level[max_tones];           // It is zero for a tone that makes no sound.
    double phase[max_tones];           // In turns.
    double assigned_phase[max_tones];  // The given phase that the tone last started from or was steered to.

    bool lit(int tone) const { return level[tone] > 0; }
};

// The tones of both axes at one instant, which is all that the rule needs to know of the past. By default it is
// silence. The arrays are large, so they are not initialised, and copying a state copies only the tones in use.
struct ToneState {
    bool raw = true;
    AxisState axis[2];

    ToneState() {}
    ToneState(const ToneState& other) { *this = other; }
    ToneState& operator=(const ToneState& other);
};

// How the tones of one axis enter a segment, as the rule has decided.
struct Entry {
    static constexpr int fresh = -1;  // As a source, it means that the tone continues no earlier one.

    int source[max_tones];             // The index of the earlier tone that this one continues.
    bool lit[max_tones];               // The tone is lit at the segment's start.
    bool kept[max_tones];              // The tone continues under part 1 of the rule.
    double phase[max_tones];           // The phase at the segment's start, in turns.
    double assigned_phase[max_tones];  // As in AxisState.
    double steering[max_tones];        // The turns that steering adds. They are valid only if `steers` is set.
    bool has_phase_relation = true;    // As in AxisState, once any steering is complete.
    bool steers = false;
};

// Returns whether two phases, in turns, are equal apart from rounding and whole turns.
bool same_phase(double a, double b);

// Returns steering_time in samples.
int64_t steering_samples(double rate);

// Returns whether the model silences both axes, which it does when all the tones of either one are dark.
bool is_silenced(bool raw, const double* const (&level)[2], const int (&count)[2]);

// Applies the rule where `next` follows the state `before`, and writes the outcome for each axis to `entries`. With
// `later_lap`, given phases do not restart the tones, because they were applied when the first lap began.
void join(const ToneState& before, const Segment& next, double rate, bool later_lap, Entry (&entries)[2]);

// Returns whether the tones have the phase relation of the given phases, or are being steered to it.
bool has_given_phases(const Entry& entry, const SegmentAxis& tones);

// Sets the steering that takes the tones from the phases `present` to the phase relation of `target`. The target is
// aligned first, so that the tones take the shortest way.
void steer_to(const SegmentAxis& tones, const double* present, const double* target, Entry& entry);

// Writes Narahashi phases for lit tones that lie on an evenly spaced lattice, which may have gaps. Returns false if
// they do not lie on one.
bool compute_lattice_phases(const SegmentAxis& tones, const bool* lit, double* phase);

// Returns whether the lit tones at the start of `next` have the same frequencies as those of the still segment `from`.
bool starts_from(const Segment& from, const Segment& next);

}  // namespace aod
