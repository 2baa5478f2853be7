// Segments and programs, in the form in which the core plays them. A program is built on the caller's thread and never
// changes afterwards, so the streaming thread can read it without a lock.
//
// Within a segment, each tone's frequency and level are polynomials in u, which runs from 0 at the segment's start to
// 1 at its end. Phases are in turns (one turn is 2 pi radians), and `a` is always an axis: 0 for x and 1 for y.
#pragma once

#include <optional>

#include "markers.hpp"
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

// A tone that shares its frequency with another at the start or the end of a segment; see merging.hpp. Each of the
// three sets that it belongs to is labelled with the index of one of its tones.
struct MergedTone {
    int tone;
    int start_group;  // The tones that start at the same frequency.
    int track;        // The tones that have the same frequency throughout.
    int end_group;    // The tones that end at the same frequency.
    double offset;    // The turns by which it starts ahead of the sum of its start group.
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
    bool merges = false;        // Lit tones arrive at one frequency by different tracks.
    std::vector<MergedTone> merged_tones;
    // In a scaled segment, each tone's level is a constant weight times the sum of the levels, which is this series.
    std::vector<float> weights;
    double level_sum[max_terms] = {};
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

    bool is_stationary(int tone) const {
        for (int k = 1; k < frequency_terms; k++)
            if (frequency(k)[tone] != 0) return false;
        return true;
    }

    // Replaces the tones by still ones with Narahashi phases. It does not allocate if the vectors have the capacity.
    void assign_still(int tones, const double* frequencies, const double* levels);
};

// A stretch of time in which each tone's frequency and level follow a polynomial. By default it is endless silence.
struct Segment {
    enum Flags {
        raw = 1,            // The levels are power fractions, and the model is bypassed.
        until_trigger = 2,  // After its samples, the segment goes on until a trigger arrives.
        steer = 4,          // The tones are steered to the given phases over the whole segment.
        steer_to_best = 8,  // The segment is still and would clip, so it starts with Cursor::steer_to_best_phases().
        blank = 16          // The segment is a blank, so the markers go low and no tone's phase is remembered.
    };
    static constexpr int64_t unbounded = int64_t(1) << 62;  // The length of a hold, in samples.

    int64_t samples = unbounded;
    int flags = raw;
    int index = 0;                 // The segment's position in the sequence that the user wrote.
    uint64_t powers_model_id = 0;  // The model with which the `still_power` rows were computed, or 0 if they were not.
    SegmentAxis axis[2];
    MarkerChange markers{};  // It applies when the segment follows the one that is stored before it.

    bool is_scaled = false;  // Only the overall light changes; see scaled_run.hpp.
    bool stays_lit = false;  // If this is set, every tone is lit at both ends, and no two share a frequency.

    // find_period() sets these for a still segment that is worth caching.
    int64_t period = 0;              // The number of samples after which the waveform repeats, or 0 if none was found.
    int64_t max_cached_periods = 0;  // A cached period may be repeated this often before its phases drift too far.
    bool silent = false;             // The segment has a period and no lit tone.

    // The balance at the segment's start and at its end; see axis_load(). It is zero in a raw segment.
    double balance[2] = {};

    double balance_at(double u) const { return balance[0] + (balance[1] - balance[0]) * u; }
    // Returns whether every frequency and level is constant, and the balance too.
    bool is_still() const;
    bool is_trigger_wait() const { return flags & until_trigger; }
    // Writes each tone's phase advance over the first `elapsed` samples to `turns`, leaving out whole turns. The
    // result is exact to 1e-15 turns, however long the time.
    void compute_advance(int a, int64_t elapsed, double rate, double* turns) const;
};

constexpr int max_repeat_depth = 8;
constexpr int64_t max_repeat_count = 1'000'000'000;

// Consecutive segments of a program that play several times over. Each time is a *pass*.
//
// A cycle of a modulation need not be a whole number of samples. So that its frequency is exact, some of its passes
// are *long*, which means that their last segment has one more sample. They are spread evenly among the others.
struct Repeat {
    size_t first = 0, last = 0;  // The indices of its first and last segments.
    int64_t count = 1;
    int64_t long_passes = 0;
    int64_t pass_samples = 0;  // The length of a pass that is not long, with any repeats within it.
    MarkerChange markers;      // It applies from one pass to the next.
    Segment longer_last;       // The last segment of a long pass.

    int64_t long_passes_before(int64_t pass) const { return (pass * long_passes + count / 2) / count; }
    bool is_long(int64_t pass) const {
        return long_passes > 0 && long_passes_before(pass + 1) > long_passes_before(pass);
    }
    // Returns the samples from the start of one pass to the start of another.
    int64_t samples_between(int64_t from, int64_t to) const {
        return (to - from) * pass_samples + long_passes_before(to) - long_passes_before(from);
    }
};

// A sequence, converted for one sample rate. A ProgramBuilder makes one.
struct Program {
    double rate = 0;           // In samples per second.
    bool steers_hold = false;  // ProgramIterator steers the hold to its best phases, whether or not it clips.
    std::vector<Segment> segments;
    std::vector<Repeat> repeats;  // They are in the order in which they begin, and they may be nested.
    MarkerChange final_markers;   // It applies at the end of each lap.
    Segment final_hold;           // The still segment that plays after the others, until another request begins.

    // Returns roughly how much memory the segments take.
    size_t bytes() const;
};

// Builds a program. Call the methods in the order of the sequence, and then finish().
class ProgramBuilder {
public:
    // A still tone may be detuned by `frequency_tolerance` Hz to fit a period.
    ProgramBuilder(Program& program, const Model* model, double frequency_tolerance)
        : program_(program), model_(model), frequency_tolerance_(frequency_tolerance) {}

    // Appends a segment. One with no samples is a jump: it is not played, but if it comes last, it is what is held.
    void add(int index, int64_t samples, int flags, const AxisView (&view)[2], const double (&balance)[2] = {0, 0});
    void change_markers(MarkerChange change);
    void begin_repeat(int64_t count, int64_t long_passes);
    // Ends the innermost repeat, which must contain a segment that is not a jump.
    void end_repeat();
    // Makes the final hold from the end of the last segment.
    void finish();

private:
    struct OpenRepeat {
        size_t repeat;
        MarkerChange leading;  // The changes between the repeat's start and its first segment.
    };

    void prepare(Segment& segment) const;

    Program& program_;
    const Model* model_;
    const double frequency_tolerance_;
    std::optional<Segment> jump_;  // The latest segment, if it is a jump.
    MarkerChange pending_;         // The changes since the latest segment that is not a jump.
    std::vector<OpenRepeat> open_;
};

}  // namespace aod
