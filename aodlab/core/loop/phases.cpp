#include "phases.hpp"

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstring>
#include <limits>
#include <numbers>
#include <numeric>

#include "merging.hpp"

namespace aod {
namespace {

constexpr double radians_per_turn = 2 * std::numbers::pi;
constexpr double phase_rounding = 1e-9;       // Phases that differ by fewer turns than this are equal.
constexpr double alignment_tolerance = 3e-3;  // A tone fits a phase relation within this many turns, about a degree.
constexpr double min_resultant = 1e-6;        // Unit vectors whose sum is shorter than this have no mean direction.
constexpr int no_match = -1;
constexpr double never_lit = std::numeric_limits<double>::infinity();  // As a dark time.
// Tones that merge in fewer seconds than this are not steered, which would detune them by hundreds of kHz. The next
// join puts them in quadrature instead.
constexpr double min_merging_time = 1e-6;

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

// Returns whether any tone's level polynomial is not zero. If `nonzero` is not null, it receives that for each tone.
bool find_nonzero_levels(const SegmentAxis& tones, bool* nonzero) {
    bool any = false;
    for (int i = 0; i < tones.count; i++) {
        bool is_nonzero = tones.level(0)[i] > 0;
        for (int k = 1; k < tones.level_terms && !is_nonzero; k++) is_nonzero = tones.level(k)[i] != 0;
        any |= is_nonzero;
        if (nonzero)
            nonzero[i] = is_nonzero;
        else if (any)
            break;
    }
    return any;
}

// Returns whether each tone of `next` simply follows the earlier tone with its index, which is the usual case.
bool follows_in_place(const AxisState& before, const SegmentAxis& next, const bool* audible) {
    if (before.count != next.count || before.absent > 0) return false;
    const double* start = next.frequency(0);
    bool in_place = true;
    for (int i = 0; i < next.count; i++) {
        // If a tone goes dark, another of the same frequency may take over from it.
        const bool goes_dark = before.lit(i) && !audible[i];
        in_place &= same_frequency(start[i], before.frequency[i]) && !goes_dark;
    }
    return in_place;
}

// Writes, for each tone of `next`, the index of the earlier tone at its frequency, or no_match. Where several tones
// have the same frequency, lit tones are paired first, and then those whose phases are remembered.
void match_by_frequency(const AxisState& before, const SegmentAxis& next, const Entry& entry, int* earlier) {
    enum Round { both_lit, returning, remembered, any };
    const double* start = next.frequency(0);
    const bool in_place = follows_in_place(before, next, entry.audible);
    for (int i = 0; i < next.count; i++) earlier[i] = in_place ? i : no_match;
    if (in_place) return;
    bool taken[max_remembered];
    std::fill_n(taken, before.total(), false);
    const auto below = [&](int i, double frequency) { return start[i] < frequency; };
    for (const Round round : {both_lit, returning, remembered, any})
        for (int old = 0; old < before.total(); old++) {
            const bool is_remembered = before.keeps_phase(old);
            const bool takes_part = round == any        ? !is_remembered && old < before.count
                                    : round == both_lit ? before.lit(old)
                                                        : is_remembered;
            if (taken[old] || !takes_part) continue;
            const double frequency = before.frequency[old];
            auto candidate =
                std::lower_bound(next.order.begin(), next.order.end(), frequency - same_frequency_tolerance, below);
            for (; candidate != next.order.end() && !taken[old] && same_frequency(start[*candidate], frequency);
                 ++candidate) {
                const int i = *candidate;
                const bool suits_round = round == both_lit ? entry.lit[i] : round != returning || entry.audible[i];
                if (earlier[i] != no_match || !suits_round) continue;
                earlier[i] = old;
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
        find_audible(next, a, entry_.audible);
        match_by_frequency(before_, tones_, entry_, earlier_);
        for (int i = 0; i < tones_.count; i++) {
            // A dark tone that moves cannot carry the phase, which belongs to the frequency at which it went dark.
            const bool can_carry_phase = entry_.audible[i] || tones_.is_stationary(i);
            entry_.kept[i] = earlier_[i] != no_match && before_.keeps_phase(earlier_[i]) && can_carry_phase;
        }
        list_absent_tones(next.flags & Segment::blank);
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
        std::fill_n(entry_.dark_time, tones_.count, never_lit);
        std::copy_n(given_, tones_.count, entry_.phase);
        std::copy_n(given_, tones_.count, entry_.assigned_phase);
        entry_.has_phase_relation = true;
    }

    // Continues every tone that can be continued, and finds phases for the rest.
    void continue_tones() {
        const bool pinned = tones_.rule == PhaseRule::pinned;
        entry_.has_phase_relation = before_.has_phase_relation && !pinned;
        if (keeps_indices()) match_by_index();
        // The anchors are the tones that continue under parts 1 and 2 of the rule. The free tones are aligned with
        // them.
        for (int i = 0; i < tones_.count; i++) {
            const bool was_absent = earlier_[i] >= before_.count;
            if (was_absent) entry_.has_phase_relation = false;
        }
        bool anchor[max_tones];
        bool has_anchors = false;
        bool has_free_tones = false;
        for (int i = 0; i < tones_.count; i++) {
            anchor[i] = entry_.kept[i] || lit_on_both_sides(earlier_[i], i);
            entry_.dark_time[i] = entry_.kept[i] ? before_.dark_time[earlier_[i]] : never_lit;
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

    // Remembers the earlier tones that keep their phases, but that no tone of this segment carries on.
    void list_absent_tones(bool forgets_all) {
        entry_.absent = 0;
        if (forgets_all) return;
        bool is_carried_on[max_remembered];
        std::fill_n(is_carried_on, before_.total(), false);
        for (int i = 0; i < tones_.count; i++)
            if (entry_.kept[i]) is_carried_on[earlier_[i]] = true;
        for (int old = 0; old < before_.total() && entry_.absent < max_tones; old++) {
            if (is_carried_on[old] || !before_.keeps_phase(old)) continue;
            const int i = tones_.count + entry_.absent;
            entry_.source[i] = old;
            entry_.phase[i] = before_.phase[old];
            entry_.assigned_phase[i] = before_.assigned_phase[old];
            entry_.dark_time[i] = before_.dark_time[old];
            entry_.absent_frequency[entry_.absent++] = before_.frequency[old];
        }
    }

    // Returns whether there are as many tones as before, and every tone that stays lit has the same index as before.
    bool keeps_indices() const {
        if (before_.count != tones_.count) return false;
        for (int i = 0; i < tones_.count; i++)
            if (lit_on_both_sides(earlier_[i], i) && earlier_[i] != i) return false;
        return true;
    }

    // Matches each tone that is not kept with the earlier one of its index. The phase relation survives only if all
    // tones do that, and jump equally.
    void match_by_index() {
        const auto jump = [&](int i) { return tones_.frequency(0)[i] - before_.frequency[i]; };
        for (int i = 0; i < tones_.count; i++) {
            if (!entry_.kept[i]) earlier_[i] = i;
            entry_.has_phase_relation &= earlier_[i] == i && same_frequency(jump(i), jump(0));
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

// Does what an AxisJoiner would for tones that are all lit on both sides of the join, but much faster. Returns false,
// and does nothing, unless they are the same tones in the same order.
bool continue_in_place(const AxisState& before, const SegmentAxis& tones, Entry& entry) {
    const int n = tones.count;
    if (before.count != n || before.absent > 0) return false;
    const double* start = tones.frequency(0);
    const bool are_identical = n == 0 || std::memcmp(start, before.frequency, n * sizeof(double)) == 0;
    if (!are_identical && !std::equal(start, start + n, before.frequency, same_frequency)) return false;
    std::iota(entry.source, entry.source + n, 0);
    for (bool* flags : {entry.lit, entry.audible, entry.kept}) std::fill_n(flags, n, true);
    std::copy_n(before.phase, n, entry.phase);
    std::copy_n(before.assigned_phase, n, entry.assigned_phase);
    std::fill_n(entry.dark_time, n, 0.);
    entry.absent = 0;
    entry.has_phase_relation = before.has_phase_relation && tones.rule != PhaseRule::pinned;
    entry.interferes = false;
    return true;
}

// Applies every part of the rule except steering to one axis. Unless `may_restart`, given phases restart no tone.
void join_axis(const AxisState& before, const Segment& next, int a, bool may_restart, Entry& entry) {
    const SegmentAxis& tones = next.axis[a];
    AxisJoiner joiner(before, next, a, entry);
    const bool has_merged_tones = !tones.merged_tones.empty();
    const bool may_interfere = has_merged_tones && next.flags & Segment::raw && !tones.merges;
    const bool starts_to_interfere = may_interfere && !before.interferes;
    const bool restarts =
        may_restart && (tones.rule == PhaseRule::set || starts_to_interfere || !joiner.were_given_same_phases());
    if (restarts)
        joiner.start_fresh();
    else
        joiner.continue_tones();
    entry.interferes = may_interfere && (restarts || before.interferes);
    if (has_merged_tones && !entry.interferes) divide_phases(tones, entry.kept, entry.phase);
}

// Sets the steering that takes the tones to exactly their given phases. Unlike steer_to(), it does not align them.
void steer_exactly(const SegmentAxis& tones, Entry& entry) {
    const double* target = tones.row(SegmentAxis::given_phase);
    for (int i = 0; i < tones.count; i++) entry.steering[i] = wrap_turns(target[i] - entry.phase[i]);
    steer_tracks_together(tones, entry.steering);
    std::copy_n(target, tones.count, entry.assigned_phase);
    entry.has_phase_relation = true;
    entry.steers = true;
}

// Returns whether the tones of an axis are steered into quadrature during the segment.
bool steers_to_merge(const Segment& segment, int a, double rate) {
    return segment.axis[a].merges && double(segment.samples) >= min_merging_time * rate;
}

}  // namespace

ToneState& ToneState::operator=(const ToneState& other) {
    if (this == &other) return *this;
    raw = other.raw;
    balance = other.balance;
    all_lit = other.all_lit;
    markers = other.markers;
    for (int a = 0; a < 2; a++) {
        const AxisState& from = other.axis[a];
        axis[a].count = from.count;
        axis[a].absent = from.absent;
        axis[a].has_phase_relation = from.has_phase_relation;
        axis[a].interferes = from.interferes;
        std::copy_n(from.frequency, from.total(), axis[a].frequency);
        std::copy_n(from.level, from.total(), axis[a].level);
        std::copy_n(from.phase, from.total(), axis[a].phase);
        std::copy_n(from.assigned_phase, from.total(), axis[a].assigned_phase);
        std::copy_n(from.dark_time, from.total(), axis[a].dark_time);
    }
    return *this;
}

void ToneState::forget_dark_tones() {
    for (AxisState& tones : axis) {
        tones.absent = 0;
        for (int i = 0; i < tones.count; i++)
            if (!tones.lit(i)) tones.dark_time[i] = never_lit;
    }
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

void find_audible(const Segment& segment, int a, bool* audible) {
    const SegmentAxis& other = segment.axis[1 - a];
    find_nonzero_levels(segment.axis[a], audible);
    const bool needs_other_axis = !(segment.flags & Segment::raw) && (a == 1 || other.count > 0);
    if (needs_other_axis && !find_nonzero_levels(other, nullptr)) std::fill_n(audible, segment.axis[a].count, false);
}

int64_t entry_steering_samples(const Segment& segment, double rate) {
    const bool merges = steers_to_merge(segment, 0, rate) || steers_to_merge(segment, 1, rate);
    return merges || segment.flags & Segment::steer ? segment.samples : steering_samples(rate);
}

void join(const ToneState& before, const Segment& next, double rate, bool later_pass, Entry (&entries)[2]) {
    const bool is_steering_segment = next.flags & Segment::steer;
    const bool time_to_steer = next.is_trigger_wait() || next.samples >= steering_samples(rate);
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = next.axis[a];
        Entry& entry = entries[a];
        const bool has_new_phases = tones.rule == PhaseRule::set || tones.rule == PhaseRule::wanted;
        const bool may_restart = has_new_phases && !is_steering_segment && !later_pass;
        const bool is_simple = before.all_lit && next.stays_lit && !may_restart;
        if (!(is_simple && continue_in_place(before.axis[a], tones, entry)))
            join_axis(before.axis[a], next, a, may_restart, entry);

        entry.steers = false;
        // A trimmed pattern has the rule `steered`, since its trim is valid only with the phases for which it was
        // measured.
        const bool trim_needs_them = tones.rule == PhaseRule::steered && tones.moves_rigidly && time_to_steer;
        if (steers_to_merge(next, a, rate)) {
            steer_into_quadrature(tones, entry.phase, entry.steering);
            entry.has_phase_relation = false;
            entry.steers = true;
        } else if (tones.rule == PhaseRule::steered_exactly) {
            steer_exactly(tones, entry);
        } else if ((is_steering_segment || trim_needs_them) && !has_given_phases(entry, tones)) {
            steer_to(tones, entry.phase, tones.row(SegmentAxis::given_phase), entry);
        }
    }
}

bool has_given_phases(const Entry& entry, const SegmentAxis& tones) {
    const double* given = tones.row(SegmentAxis::given_phase);
    return entry.has_phase_relation && std::equal(given, given + tones.count, entry.assigned_phase, same_phase);
}

void steer_to(const SegmentAxis& tones, const double* present, const double* target, Entry& entry) {
    align(tones, entry.lit, present, target, entry.steering);
    for (int i = 0; i < tones.count; i++) entry.steering[i] = wrap_turns(entry.steering[i] - present[i]);
    steer_tracks_together(tones, entry.steering);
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
