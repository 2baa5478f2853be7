// Segments as the loop plays them. They are prepared on the caller's thread and never change afterwards.
#pragma once

#include "synthesiser.hpp"

namespace aod {

// Turns, brought to between -1/2 and 1/2. Adding the constant pushes the fraction out of a double.
AOD_INLINE double wrapped(double turns) {
    constexpr double rounder = 0x1.8p52;
    return turns - ((turns + rounder) - rounder);
}

// What a segment's phases ask for. phases.hpp has the rule that obeys them.
enum class PhaseRule {
    carry,           // none are given, so new tones take Narahashi's
    set,             // start from them, whatever is playing
    wanted,          // start from them, unless they are playing already
    fresh_only,      // new tones take them
    steered,         // new tones take them, and playing tones are steered to them
    pinned,          // new and dark tones take them just as they are, so that each lap of a loop is like the last
    steered_exactly  // for the same end, playing tones are steered to them just as they are
};

// Tone by tone, as Python holds it: series in u, in Hz and as efficiency or power fraction.
struct TonesView {
    int tones = 0;
    int frequency_terms = 1;
    int level_terms = 1;
    const double* frequency = nullptr;
    const double* level = nullptr;
    const double* phase = nullptr;  // radians; Narahashi's if absent
    const double* detuning = nullptr;
    PhaseRule rule = PhaseRule::carry;
};

// One axis of a segment, row by row. Terms that are zero for every tone are left out.
struct Tones {
    int count = 0;
    int frequency_terms = 0;
    int level_terms = 0;
    PhaseRule rule = PhaseRule::carry;
    bool keeps_shape = true;  // the tones only shift and stretch together, which leaves the envelope as it is
    bool detuned = false;     // to fit a loop; the rule for phases knows each tone by the frequency asked for
    std::vector<double> rows;
    std::vector<int> order;  // by frequency at the start

    // In turns, turns, Hz, efficiency, power fraction and Hz; then the terms of the two series.
    enum Row { given_phase, advance, end_frequency, end_level, still_power, detuning, series };
    double* row(int index) { return rows.data() + index * count; }
    const double* row(int index) const { return rows.data() + index * count; }
    const double* frequency(int term) const { return row(series + term); }
    const double* level(int term) const { return row(series + frequency_terms + term); }
    double frequency_at(int tone, double u) const;
    double level_at(int tone, double u) const;
    double slope_at(int tone, double u) const;  // of the frequency, in Hz for a unit of u

    // Makes them still tones without phases. It allocates nothing if the vectors have room.
    void stand_at(int tones, const double* frequencies, const double* levels);
};

struct Segment {
    enum Flags { raw = 1, until_trigger = 2, steer = 4 };
    static constexpr int64_t for_ever = int64_t(1) << 62;

    int64_t samples = for_ever;
    int flags = raw;
    int index = 0;            // in the sequence that the user wrote
    uint64_t powers_for = 0;  // the model for which a still segment's powers are stored
    Tones axis[2];
    int64_t period = 0;            // samples after which it repeats, if that is soon
    int64_t periods_in_phase = 0;  // for which a copy stays true
    bool silent = false;           // known only with the period

    bool still() const;
    bool waits() const { return flags & until_trigger; }
    // Writes each tone's phase advance over the first `elapsed` samples, exact to 1e-15 turns after any time.
    void turns_after(int a, int64_t elapsed, double rate, double* turns) const;
};

struct Program {
    double rate = 0;
    double frequency_tolerance = 0;  // Hz by which a still tone may be moved to fit a period
    bool steers_hold = false;        // by steering to its best phases, without waiting to hear it clip
    std::vector<Segment> segments;
    Segment last;  // the state at the end, to be held

    // A segment of no samples is a jump: it is not played, but if it comes last it is what is held.
    void add(int index, int64_t samples, int flags, const TonesView (&view)[2], const Model* model);
    void finish(const Model* model);
    size_t bytes() const;
};

Model make_model(double low, double high, int axes, int points, const double* alpha, const double* beta,
                 const double (&coupling)[3], double smooth_sweep, double rate);

// The inverse model in float64. Writes each axis's power fractions at u, and returns L.
double invert(const Model& model, const Segment& segment, double u, double* const (&power)[2]);

}  // namespace aod
