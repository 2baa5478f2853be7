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
// 1. A tone that is lit on both sides of the join, at the same frequency, continues. So does a tone that has been dark
//    for less than phase_memory, even if it has been absent from the segments in between. Only phases that the user
//    gave for this very segment override that (PhaseRule::set, and PhaseRule::wanted unless they are playing already).
// 2. If there are as many tones as before and none has changed its index, then any other lit tone, whose frequency has
//    jumped, continues from the earlier tone with its index.
// 3. Every other tone is free. If the continuing tones still have their phase relation, a dark tone keeps its place in
//    that relation. The remaining tones take the given phases, aligned with the continuing tones.
// 4. A playing tone reaches another phase only by steering, which is a slight, smooth detuning.
// 5. Tones that share a frequency count as one tone, which is their sum; see merging.hpp. The exception is raw tones
//    that the user has given phases, which interfere as those phases dictate.
#pragma once

#include "segment.hpp"

namespace aod {

constexpr double same_frequency_tolerance = 1;  // Frequencies that differ by no more than this many Hz count as equal.
constexpr double steering_time = 200e-6;        // Steering takes this many seconds, except in a steering segment.

constexpr double phase_memory = 50e-6;         // A tone keeps its phase if it is dark for fewer seconds than this.
constexpr int max_remembered = 2 * max_tones;  // The tones of a segment, and as many absent ones.

// The tones of one axis at one instant. The arrays hold the segment's tones, and after them the *absent* tones, which
// are not in the segment but were lit so recently that their phases are remembered.
struct AxisState {
    int count = 0;
    int absent = 0;
    bool has_phase_relation = true;         // `phase` has the same phase relation as `assigned_phase`.
    bool interferes = false;                // The exception in part 5 of the rule applies.
    double frequency[max_remembered];       // In Hz.
    double level[max_remembered];           // It is zero for a tone that makes no sound.
    double phase[max_remembered];           // In turns.
    double assigned_phase[max_remembered];  // The given phase that the tone last started from or was steered to.
    double dark_time[max_remembered];       // The seconds since the tone was last lit.

    int total() const { return count + absent; }
    bool lit(int tone) const { return level[tone] > 0; }
    bool keeps_phase(int tone) const { return dark_time[tone] < phase_memory; }
};

// The tones of both axes at one instant, which is all that the rule needs to know of the past. By default it is
// silence. The arrays are large, so they are not initialised, and copying a state copies only the tones in use.
struct ToneState {
    bool raw = true;
    double balance = 0;
    bool all_lit = false;  // If this is set, every tone that is not absent is lit.
    int markers = 0;       // The levels of the marker lines.
    AxisState axis[2];

    ToneState() {}
    ToneState(const ToneState& other) { *this = other; }
    ToneState& operator=(const ToneState& other);

    // Forgets the phases of the dark tones, as a hold of phase_memory does.
    void forget_dark_tones();
};

// How the tones of one axis enter a segment, as the rule has decided. The longer arrays are laid out as in AxisState.
struct Entry {
    static constexpr int fresh = -1;  // As a source, it means that the tone continues no earlier one.

    int absent = 0;
    int source[max_remembered];             // The index of the earlier tone that this one continues.
    double phase[max_remembered];           // The phase at the segment's start, in turns.
    double assigned_phase[max_remembered];  // As in AxisState.
    double dark_time[max_remembered];       // As in AxisState, at the segment's start.
    double absent_frequency[max_tones];     // In Hz, for the absent tones alone.
    bool lit[max_tones];                    // The tone is lit at the segment's start.
    bool audible[max_tones];                // The tone is lit at some time in the segment.
    bool kept[max_tones];                   // The tone continues under part 1 of the rule.
    double steering[max_tones];             // The turns that steering adds. They are valid only if `steers` is set.
    bool has_phase_relation = true;         // As in AxisState, once any steering is complete.
    bool interferes = false;                // As in AxisState.
    bool steers = false;
};

// Returns whether two phases, in turns, are equal apart from rounding and whole turns.
bool same_phase(double a, double b);

// Returns steering_time in samples.
int64_t steering_samples(double rate);

// Returns whether the model silences both axes, which it does when all the tones of either one are dark.
bool is_silenced(bool raw, const double* const (&level)[2], const int (&count)[2]);

// Writes whether each tone of an axis is lit at any time in the segment.
void find_audible(const Segment& segment, int a, bool* audible);

// Returns the samples that the steering takes which join() has decided on for a segment.
int64_t entry_steering_samples(const Segment& segment, double rate);

// Applies the rule where `next` follows the state `before`, and writes the outcome for each axis to `entries`. With
// `later_pass`, given phases do not restart the tones, because they were applied when the first pass or lap began.
void join(const ToneState& before, const Segment& next, double rate, bool later_pass, Entry (&entries)[2]);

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
