// Segments and programs, in the form in which the core plays them. A program is built on the caller's thread and never
// changes afterwards, so the streaming thread can read it without a lock.
//
// Within a segment, each tone's frequency and level are polynomials in u, which runs from 0 at the segment's start to
// 1 at its end. Phases are in turns (one turn is 2 pi radians), and `a` is always an axis: 0 for x and 1 for y.
#pragma once

#include "synthesiser.hpp"

namespace aod {

// Returns `turns` minus the nearest whole number, which lies between -1/2 and 1/2.
AOD_INLINE double wrap_turns(double turns) {
    // A double this large has no bits left for a fraction, so adding and subtracting it rounds to a whole number.
    constexpr double rounder = 0x1.8p52;
    return turns - ((turns + rounder) - rounder);
}

// Evaluates a polynomial at u. Its coefficients lie `stride` doubles apart, with the constant term first.
inline double evaluate_series(const double* coefficients, int stride, int terms, double u) {
    double sum = coefficients[(terms - 1) * stride];
    for (int k = terms - 2; k >= 0; k--) sum = sum * u + coefficients[k * stride];
    return sum;
}

// How the phases that are given with a segment are to be used. phases.hpp describes how they are applied.
enum class PhaseRule {
    carry,           // No phases are given. Playing tones continue, and new tones take Narahashi phases.
    set,             // All tones start from the given phases, whatever is playing.
    wanted,          // As `set`, except that the tones continue if they were already given these same phases.
    fresh_only,      // Playing tones continue, and new tones take the given phases.
    steered,         // New tones take the given phases, and playing tones are steered to them.
    pinned,          // New and dark tones take the given phases without alignment, so that all laps are identical.
    steered_exactly  // Playing tones are steered to the given phases without alignment, for the same purpose.
};

// One axis of a segment in Python's arrays, which have a row of coefficients for each tone. It owns no memory.
struct AxisView {
    int tones = 0;
    int frequency_terms = 1;
    int level_terms = 1;
    const double* frequency = nullptr;  // In Hz.
    const double* level = nullptr;      // As an efficiency, or in a raw segment as a power fraction.
    const double* phase = nullptr;      // In radians. If it is null, Narahashi phases are used.
    const double* detuning = nullptr;   // In Hz. If it is null, the core chooses the detuning.
    PhaseRule rule = PhaseRule::carry;
};

// One axis of a segment, as a table with a column for each tone. The highest terms of a polynomial are left out if
// they are zero for every tone.
struct SegmentAxis {
    // The rows of the table.
    enum Row {
        given_phase,    // The phase that was given, or else the Narahashi phase, in turns.
        advance,        // The phase gained over the whole segment, in turns.
        end_frequency,  // The frequency at u = 1, in Hz.
        end_level,      // The level at u = 1.
        still_power,    // The power fraction in a still segment; see Segment::powers_model_id.
        detuning,       // In Hz. It is added when the tone plays, but ignored when tones are matched by frequency.
        series          // From here on come the terms of the frequency, and then those of the level.
    };

    int count = 0;  // The number of tones.
    int frequency_terms = 0;
    int level_terms = 0;
    PhaseRule rule = PhaseRule::carry;
    bool moves_rigidly = true;  // The tones only shift and stretch together, which keeps their phase relation.
    bool detuned = false;       // The `detuning` row is in use.
    std::vector<double> rows;
    std::vector<int> order;  // The tones' indices, sorted by start frequency.

    double* row(int index) { return rows.data() + index * count; }
    const double* row(int index) const { return rows.data() + index * count; }

    // These return the row with every tone's coefficient of u^term.
    const double* frequency(int term) const { return row(series + term); }
    const double* level(int term) const { return row(series + frequency_terms + term); }

    double frequency_at(int tone, double u) const {
        return evaluate_series(frequency(0) + tone, count, frequency_terms, u);
    }
    double level_at(int tone, double u) const { return evaluate_series(level(0) + tone, count, level_terms, u); }
    // Returns the derivative of the tone's frequency with respect to u, in Hz.
    double slope_at(int tone, double u) const;

    // Replaces the tones by still ones with Narahashi phases. It does not allocate if the vectors have the capacity.
    void assign_still(int tones, const double* frequencies, const double* levels);
};

// A stretch of time in which each tone's frequency and level follow a polynomial. By default it is endless silence.
struct Segment {
    enum Flags {
        raw = 1,            // The levels are power fractions, and the model is bypassed.
        until_trigger = 2,  // After its samples, the segment goes on until a trigger arrives.
        steer = 4,          // The tones are steered to the given phases over the whole segment.
        steer_to_best = 8   // The segment is still and would clip, so it starts with Cursor::steer_to_best_phases().
    };
    static constexpr int64_t unbounded = int64_t(1) << 62;  // The length of a hold, in samples.

    int64_t samples = unbounded;
    int flags = raw;
    int index = 0;                 // The segment's position in the sequence that the user wrote.
    uint64_t powers_model_id = 0;  // The model with which the `still_power` rows were computed, or 0 if they were not.
    SegmentAxis axis[2];

    // find_period() sets these for a still segment that is worth caching.
    int64_t period = 0;              // The number of samples after which the waveform repeats, or 0 if none was found.
    int64_t max_cached_periods = 0;  // A cached period may be repeated this often before its phases drift too far.
    bool silent = false;             // The segment has a period and no lit tone.

    // Returns whether every frequency and level is constant.
    bool is_still() const;
    bool is_trigger_wait() const { return flags & until_trigger; }
    // Writes each tone's phase advance over the first `elapsed` samples to `turns`, leaving out whole turns. The
    // result is exact to 1e-15 turns, however long the time.
    void compute_advance(int a, int64_t elapsed, double rate, double* turns) const;
};

// A sequence, converted for one sample rate. To build one, call add() for each segment and then finish().
struct Program {
    double rate = 0;                 // In samples per second.
    double frequency_tolerance = 0;  // A still tone may be detuned by this many Hz to fit a period.
    bool steers_hold = false;        // ProgramIterator steers the hold to its best phases, whether or not it clips.
    std::vector<Segment> segments;
    Segment final_hold;  // The still segment that plays after the others, until another request begins.

    // Appends a segment. One with no samples is a jump: it is not played, but if it comes last, it is what is held.
    void add(int index, int64_t samples, int flags, const AxisView (&view)[2], const Model* model);
    // Makes the final hold from the end of the last segment.
    void finish(const Model* model);
    // Returns roughly how much memory the segments take.
    size_t bytes() const;
};

}  // namespace aod
