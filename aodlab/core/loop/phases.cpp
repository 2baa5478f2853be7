#include "phases.hpp"

#include <algorithm>
#include <cmath>
#include <complex>
#include <limits>
#include <numbers>

namespace aod {
namespace {

constexpr double radians_per_turn = 2 * std::numbers::pi;
constexpr double phase_rounding = 1e-9;       // Phases that differ by fewer turns than this are equal.
constexpr double alignment_tolerance = 3e-3;  // A tone fits a phase relation within this many turns, about a degree.
constexpr double min_resultant = 1e-6;        // Unit vectors whose sum is shorter than this have no mean direction.
constexpr int no_match = -1;

bool same_frequency(double a, double b) { return std::abs(a - b) <= same_frequency_tolerance; }

// Writes whether each tone of an axis makes any sound at the segment's start.
void find_lit(const Segment& segment, int a, bool* lit) {
    const SegmentAxis(&axis)[2] = segment.axis;
    const bool raw = segment.flags & Segment::raw;
    const bool dark = is_silenced(raw, {axis[0].level(0), axis[1].level(0)}, {axis[0].count, axis[1].count});
    for (int i = 0; i < axis[a].count; i++) lit[i] = !dark && axis[a].level(0)[i] > 0;
}

// Writes the start frequencies of an axis's lit tones in ascending order, and returns the end of what it wrote.
double* list_lit_frequencies(const Segment& segment, int a, double* frequencies) {
    bool lit[max_tones];
    find_lit(segment, a, lit);
    for (const int i : segment.axis[a].order)
        if (lit[i]) *frequencies++ = segment.axis[a].frequency(0)[i];
    return frequencies;
}

// Writes, for each tone of `next`, the index of the earlier tone at its frequency, or no_match. Where several tones
// have the same frequency, lit tones are paired first.
void match_by_frequency(const AxisState& before, const SegmentAxis& next, const bool* lit, int* earlier) {
    const double* start = next.frequency(0);
    const bool in_place =
        before.count == next.count && std::equal(start, start + next.count, before.frequency, same_frequency);
    for (int i = 0; i < next.count; i++) earlier[i] = in_place ? i : no_match;
    if (in_place) return;
    bool taken[max_tones];
    std::fill_n(taken, before.count, false);
    const auto below = [&](int i, double frequency) { return start[i] < frequency; };
    for (const bool only_lit : {true, false})
        for (int old = 0; old < before.count; old++) {
            if (taken[old] || (only_lit && !before.lit(old))) continue;
            const double frequency = before.frequency[old];
            auto candidate =
                std::lower_bound(next.order.begin(), next.order.end(), frequency - same_frequency_tolerance, below);
            for (; candidate != next.order.end() && !taken[old] && same_frequency(start[*candidate], frequency);
                 ++candidate) {
                const bool is_eligible = earlier[*candidate] == no_match && (lit[*candidate] || !only_lit);
                if (!is_eligible) continue;
                earlier[*candidate] = old;
                taken[old] = true;
            }
        }
}

// Returns the smallest distance in Hz between chosen tones of different frequencies, or infinity if there are no two.
double smallest_gap(const SegmentAxis& tones, const bool* chosen) {
    double smallest = std::numeric_limits<double>::infinity();
    double below = -smallest;
    for (const int i : tones.order) {
        if (!chosen[i]) continue;
        const double gap = tones.frequency(0)[i] - below;
        if (gap > same_frequency_tolerance) smallest = std::min(smallest, gap);
        below = tones.frequency(0)[i];
    }
    return smallest;
}

// The mean direction of a set of angles, in turns.
class CircularMean {
public:
    void add(double turns) { sum_ += std::polar(1., radians_per_turn * wrap_turns(turns)); }
    double value() const { return std::abs(sum_) > min_resultant ? std::arg(sum_) / radians_per_turn : 0; }

private:
    std::complex<double> sum_;
};

// Writes `target` to `aligned`, with the delay and the common phase added that bring it closest to the `present` phases
// of the chosen tones. A delay adds a phase that is proportional to the frequency, so it is estimated from the phase
// steps between the closest neighbours.
void align(const SegmentAxis& tones, const bool* chosen, const double* present, const double* target, double* aligned) {
    const double* frequency = tones.frequency(0);
    const double gap = smallest_gap(tones, chosen);
    const auto phase_lead = [&](int i) { return present[i] - target[i]; };
    CircularMean step;
    int below = no_match;
    for (const int i : tones.order) {
        if (!chosen[i]) continue;
        const bool neighbours = below != no_match && same_frequency(frequency[i] - frequency[below], gap);
        if (neighbours) step.add(phase_lead(i) - phase_lead(below));
        below = i;
    }
    const double delay = step.value() / gap;
    const auto delay_phase = [&](int i) { return delay * (frequency[i] - frequency[tones.order[0]]); };
    CircularMean common;
    for (int i = 0; i < tones.count; i++)
        if (chosen[i]) common.add(phase_lead(i) - delay_phase(i));
    const double offset = common.value();
    for (int i = 0; i < tones.count; i++) aligned[i] = wrap_turns(target[i] + delay_phase(i) + offset);
}

// Applies parts 1 to 3 of the rule to one axis. After constructing it, call start_fresh() or continue_tones().
class AxisJoiner {
public:
    AxisJoiner(const AxisState& before, const Segment& next, int a, Entry& entry)
        : before_(before), tones_(next.axis[a]), given_(tones_.row(SegmentAxis::given_phase)), entry_(entry) {
        find_lit(next, a, entry_.lit);
        match_by_frequency(before_, tones_, entry_.lit, earlier_);
        for (int i = 0; i < tones_.count; i++) entry_.kept[i] = lit_on_both_sides(earlier_[i], i);
    }

    // Returns whether some tones are kept, and all of those were already assigned the phases that are given now.
    bool were_given_same_phases() const {
        bool any = false;
        for (int i = 0; i < tones_.count; i++) {
            if (!entry_.kept[i]) continue;
            if (!same_phase(before_.assigned_phase[earlier_[i]], given_[i])) return false;
            any = true;
        }
        return any;
    }

    // Starts every tone from its given phase.
    void start_fresh() {
        std::fill_n(entry_.source, tones_.count, Entry::fresh);
        std::fill_n(entry_.kept, tones_.count, false);
        std::copy_n(given_, tones_.count, entry_.phase);
        std::copy_n(given_, tones_.count, entry_.assigned_phase);
        entry_.has_phase_relation = true;
    }

    // Continues every tone that can be continued, and finds phases for the rest.
    void continue_tones() {
        const bool pinned = tones_.rule == PhaseRule::pinned;
        entry_.has_phase_relation = before_.has_phase_relation && !pinned;
        if (keeps_indices()) match_by_index();
        // The anchors are the tones that are lit on both sides of the join. The free tones are aligned with them.
        bool anchor[max_tones];
        bool has_anchors = false;
        bool has_free_tones = false;
        for (int i = 0; i < tones_.count; i++) {
            anchor[i] = lit_on_both_sides(earlier_[i], i);
            const bool continues = anchor[i] || (earlier_[i] != no_match && entry_.has_phase_relation);
            entry_.source[i] = continues ? earlier_[i] : Entry::fresh;
            entry_.phase[i] = continues ? before_.phase[earlier_[i]] : given_[i];
            entry_.assigned_phase[i] = continues ? before_.assigned_phase[earlier_[i]] : given_[i];
            if (anchor[i]) has_anchors = true;
            if (!continues) has_free_tones = true;
        }
        if (!has_anchors)
            start_fresh();
        else if (has_free_tones && !pinned)
            align_free_tones(anchor);
    }

private:
    const AxisState& before_;
    const SegmentAxis& tones_;
    const double* given_;
    Entry& entry_;
    int earlier_[max_tones];  // For each tone, the index of the earlier tone that it matches, or no_match.

    bool lit_on_both_sides(int old, int i) const { return old != no_match && before_.lit(old) && entry_.lit[i]; }

    // Returns whether there are as many tones as before, and every kept tone has the same index as before.
    bool keeps_indices() const {
        if (before_.count != tones_.count) return false;
        for (int i = 0; i < tones_.count; i++)
            if (entry_.kept[i] && earlier_[i] != i) return false;
        return true;
    }

    // Matches each tone with the earlier one of its index. The phase relation survives only if all of them jump
    // equally.
    void match_by_index() {
        const auto jump = [&](int i) { return tones_.frequency(0)[i] - before_.frequency[i]; };
        for (int i = 0; i < tones_.count; i++) {
            earlier_[i] = i;
            entry_.has_phase_relation &= same_frequency(jump(i), jump(0));
        }
    }

    // Gives the fresh tones their given phases, aligned with the anchors. The phase relation survives only if the
    // continuing tones fit those aligned phases too.
    void align_free_tones(const bool* anchor) {
        double aligned[max_tones];
        align(tones_, anchor, entry_.phase, given_, aligned);
        for (int i = 0; i < tones_.count; i++) {
            if (entry_.source[i] == Entry::fresh) entry_.phase[i] = aligned[i];
            const bool fits = std::abs(wrap_turns(entry_.phase[i] - aligned[i])) < alignment_tolerance;
            entry_.has_phase_relation &= fits && same_phase(entry_.assigned_phase[i], given_[i]);
        }
    }
};

// Sets the steering that takes the tones to exactly their given phases. Unlike steer_to(), it does not align them.
void steer_exactly(const SegmentAxis& tones, Entry& entry) {
    const double* target = tones.row(SegmentAxis::given_phase);
    for (int i = 0; i < tones.count; i++) entry.steering[i] = wrap_turns(target[i] - entry.phase[i]);
    std::copy_n(target, tones.count, entry.assigned_phase);
    entry.has_phase_relation = true;
    entry.steers = true;
}

}  // namespace

ToneState& ToneState::operator=(const ToneState& other) {
    if (this == &other) return *this;
    raw = other.raw;
    for (int a = 0; a < 2; a++) {
        const AxisState& from = other.axis[a];
        axis[a].count = from.count;
        axis[a].has_phase_relation = from.has_phase_relation;
        std::copy_n(from.frequency, from.count, axis[a].frequency);
        std::copy_n(from.level, from.count, axis[a].level);
        std::copy_n(from.phase, from.count, axis[a].phase);
        std::copy_n(from.assigned_phase, from.count, axis[a].assigned_phase);
    }
    return *this;
}

bool same_phase(double a, double b) { return std::abs(wrap_turns(a - b)) < phase_rounding; }

int64_t steering_samples(double rate) { return std::llround(steering_time * rate); }

bool is_silenced(bool raw, const double* const (&level)[2], const int (&count)[2]) {
    const auto dark = [&](int a) {
        return std::none_of(level[a], level[a] + count[a], [](double x) { return x > 0; });
    };
    const bool has_y = count[1] > 0;
    return !raw && (dark(0) || (has_y && dark(1)));
}

void join(const ToneState& before, const Segment& next, double rate, bool later_lap, Entry (&entries)[2]) {
    const bool is_steering_segment = next.flags & Segment::steer;
    const bool time_to_steer = next.is_trigger_wait() || next.samples >= steering_samples(rate);
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = next.axis[a];
        Entry& entry = entries[a];
        AxisJoiner joiner(before.axis[a], next, a, entry);
        const bool new_phases =
            tones.rule == PhaseRule::set || (tones.rule == PhaseRule::wanted && !joiner.were_given_same_phases());
        if (new_phases && !is_steering_segment && !later_lap)
            joiner.start_fresh();
        else
            joiner.continue_tones();

        entry.steers = false;
        // A trimmed pattern has the rule `steered`, since its trim is valid only with the phases for which it was
        // measured.
        const bool trim_needs_them = tones.rule == PhaseRule::steered && tones.moves_rigidly && time_to_steer;
        if (tones.rule == PhaseRule::steered_exactly)
            steer_exactly(tones, entry);
        else if ((is_steering_segment || trim_needs_them) && !has_given_phases(entry, tones))
            steer_to(tones, entry.phase, tones.row(SegmentAxis::given_phase), entry);
    }
}

bool has_given_phases(const Entry& entry, const SegmentAxis& tones) {
    const double* given = tones.row(SegmentAxis::given_phase);
    return entry.has_phase_relation && std::equal(given, given + tones.count, entry.assigned_phase, same_phase);
}

void steer_to(const SegmentAxis& tones, const double* present, const double* target, Entry& entry) {
    align(tones, entry.lit, present, target, entry.steering);
    for (int i = 0; i < tones.count; i++) entry.steering[i] = wrap_turns(entry.steering[i] - present[i]);
    std::copy_n(target, tones.count, entry.assigned_phase);
    entry.has_phase_relation = true;
    entry.steers = true;
}

bool compute_lattice_phases(const SegmentAxis& tones, const bool* lit, double* phase) {
    const double gap = smallest_gap(tones, lit);
    if (!std::isfinite(gap)) return false;
    const double* frequency = tones.frequency(0);
    const auto is_lit = [&](int i) { return lit[i]; };
    const double lowest = frequency[*std::find_if(tones.order.begin(), tones.order.end(), is_lit)];
    const double highest = frequency[*std::find_if(tones.order.rbegin(), tones.order.rend(), is_lit)];
    const double steps = std::round((highest - lowest) / gap);
    const double step = (highest - lowest) / steps;
    for (int i = 0; i < tones.count; i++) {
        const double place = std::round((frequency[i] - lowest) / step);
        if (lit[i] && !same_frequency(frequency[i], lowest + place * step)) return false;
        phase[i] = wrap_turns(0.5 * place * (place - 1) / steps);
    }
    return true;
}

bool starts_from(const Segment& from, const Segment& next) {
    for (int a = 0; a < 2; a++) {
        double from_frequencies[max_tones];
        double next_frequencies[max_tones];
        const double* from_end = list_lit_frequencies(from, a, from_frequencies);
        const double* next_end = list_lit_frequencies(next, a, next_frequencies);
        if (!std::equal(std::cbegin(from_frequencies), from_end, std::cbegin(next_frequencies), next_end,
                        same_frequency))
            return false;
    }
    return true;
}

}  // namespace aod
