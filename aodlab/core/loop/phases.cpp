#include "phases.hpp"

#include <algorithm>
#include <cmath>
#include <complex>
#include <limits>
#include <numbers>

namespace aod {
namespace {

constexpr double turn = 2 * std::numbers::pi;
constexpr double label_rounding = 1e-9;  // turns
constexpr double good_fit = 3e-3;        // turns: about a degree
constexpr int no_match = -1;

bool same_frequency(double a, double b) { return std::abs(a - b) <= same_frequency_tolerance; }

void find_lit(const Segment& segment, int a, bool* lit) {
    const Tones(&axis)[2] = segment.axis;
    const bool raw = segment.flags & Segment::raw;
    const bool dark = silenced(raw, {axis[0].level(0), axis[1].level(0)}, {axis[0].count, axis[1].count});
    for (int i = 0; i < axis[a].count; i++) lit[i] = !dark && axis[a].level(0)[i] > 0;
}

// For each tone of `next`, the earlier tone at its frequency. Among twins, lit tones pair up first.
void match(const AxisState& before, const Tones& next, const bool* lit, int* earlier) {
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
            auto at =
                std::lower_bound(next.order.begin(), next.order.end(), frequency - same_frequency_tolerance, below);
            for (; at != next.order.end() && !taken[old] && same_frequency(start[*at], frequency); ++at) {
                taken[old] = earlier[*at] == no_match && (lit[*at] || !only_lit);
                if (taken[old]) earlier[*at] = old;
            }
        }
}

// The least distance in Hz between chosen neighbours that are not twins; infinite if there are none.
double least_gap(const Tones& tones, const bool* chosen) {
    double least = std::numeric_limits<double>::infinity();
    double below = -least;
    for (const int i : tones.order) {
        if (!chosen[i]) continue;
        const double gap = tones.frequency(0)[i] - below;
        if (gap > same_frequency_tolerance) least = std::min(least, gap);
        below = tones.frequency(0)[i];
    }
    return least;
}

// The mean of angles, in turns.
class MeanTurn {
public:
    void add(double turns) { sum_ += std::polar(1., turn * wrapped(turns)); }
    double value() const { return std::abs(sum_) > 1e-6 ? std::arg(sum_) / turn : 0; }

private:
    std::complex<double> sum_;
};

// A delay and a common phase leave a waveform's shape alone. Writes `target` with those that bring it closest to
// the present phases of the chosen tones.
void align(const Tones& tones, const bool* chosen, const double* present, const double* target, double* aligned) {
    const double* frequency = tones.frequency(0);
    const double gap = least_gap(tones, chosen);
    const auto ahead = [&](int i) { return present[i] - target[i]; };
    MeanTurn step;
    int below = no_match;
    for (const int i : tones.order) {
        if (!chosen[i]) continue;
        const bool neighbours = below != no_match && same_frequency(frequency[i] - frequency[below], gap);
        if (neighbours) step.add(ahead(i) - ahead(below));
        below = i;
    }
    const double delay = step.value() / gap;
    const auto delayed = [&](int i) { return delay * (frequency[i] - frequency[tones.order[0]]); };
    MeanTurn common;
    for (int i = 0; i < tones.count; i++)
        if (chosen[i]) common.add(ahead(i) - delayed(i));
    const double offset = common.value();
    for (int i = 0; i < tones.count; i++) aligned[i] = wrapped(target[i] + delayed(i) + offset);
}

// One axis's way through the rule.
class Joiner {
public:
    Joiner(const AxisState& before, const Segment& next, int a, Entry& entry)
        : before_(before), tones_(next.axis[a]), given_(tones_.row(Tones::given_phase)), entry_(entry) {
        find_lit(next, a, entry_.lit);
        match(before_, tones_, entry_.lit, earlier_);
        for (int i = 0; i < tones_.count; i++) entry_.kept[i] = lit_on_both_sides(earlier_[i], i);
    }

    // Whether the given phases are the ones that the playing tones were given.
    bool carries_on() const {
        bool any = false;
        for (int i = 0; i < tones_.count; i++) {
            if (!entry_.kept[i]) continue;
            if (!same_label(before_.label[earlier_[i]], given_[i])) return false;
            any = true;
        }
        return any;
    }

    void start_afresh() {
        std::fill_n(entry_.source, tones_.count, Entry::fresh);
        std::fill_n(entry_.kept, tones_.count, false);
        std::copy_n(given_, tones_.count, entry_.phase);
        std::copy_n(given_, tones_.count, entry_.label);
        entry_.intact = true;
    }

    void continue_tones() {
        const bool pinned = tones_.rule == PhaseRule::pinned;
        entry_.intact = before_.intact && !pinned;
        if (keeps_indices()) match_jumps();
        bool anchor[max_tones];
        int anchors = 0;
        int free_tones = 0;
        for (int i = 0; i < tones_.count; i++) {
            anchor[i] = lit_on_both_sides(earlier_[i], i);
            const bool continues = anchor[i] || (earlier_[i] != no_match && entry_.intact);
            entry_.source[i] = continues ? earlier_[i] : Entry::fresh;
            entry_.phase[i] = continues ? before_.phase[earlier_[i]] : given_[i];
            entry_.label[i] = continues ? before_.label[earlier_[i]] : given_[i];
            anchors += anchor[i];
            free_tones += !continues;
        }
        if (anchors == 0) return start_afresh();
        if (free_tones > 0 && !pinned) fit_free_tones(anchor);
    }

private:
    const AxisState& before_;
    const Tones& tones_;
    const double* given_;
    Entry& entry_;
    int earlier_[max_tones];

    bool lit_on_both_sides(int old, int i) const { return old != no_match && before_.lit(old) && entry_.lit[i]; }

    bool keeps_indices() const {
        if (before_.count != tones_.count) return false;
        for (int i = 0; i < tones_.count; i++)
            if (entry_.kept[i] && earlier_[i] != i) return false;
        return true;
    }

    // The shape survives only a jump of all tones together.
    void match_jumps() {
        const auto jump = [&](int i) { return tones_.frequency(0)[i] - before_.frequency[i]; };
        for (int i = 0; i < tones_.count; i++) {
            earlier_[i] = i;
            entry_.intact &= same_frequency(jump(i), jump(0));
        }
    }

    void fit_free_tones(const bool* anchor) {
        double aligned[max_tones];
        align(tones_, anchor, entry_.phase, given_, aligned);
        for (int i = 0; i < tones_.count; i++) {
            if (entry_.source[i] == Entry::fresh) entry_.phase[i] = aligned[i];
            const bool fits = std::abs(wrapped(entry_.phase[i] - aligned[i])) < good_fit;
            entry_.intact &= fits && same_label(entry_.label[i], given_[i]);
        }
    }
};

// Unlike steer_to, it takes no shorter way by a delay or a common phase.
void steer_home(const Tones& tones, Entry& entry) {
    const double* home = tones.row(Tones::given_phase);
    for (int i = 0; i < tones.count; i++) entry.steering[i] = wrapped(home[i] - entry.phase[i]);
    std::copy_n(home, tones.count, entry.label);
    entry.intact = true;
    entry.steers = true;
}

}  // namespace

ToneState& ToneState::operator=(const ToneState& other) {
    raw = other.raw;
    for (int a = 0; a < 2 && this != &other; a++) {
        const AxisState& from = other.axis[a];
        axis[a].count = from.count;
        axis[a].intact = from.intact;
        std::copy_n(from.frequency, from.count, axis[a].frequency);
        std::copy_n(from.level, from.count, axis[a].level);
        std::copy_n(from.phase, from.count, axis[a].phase);
        std::copy_n(from.label, from.count, axis[a].label);
    }
    return *this;
}

bool same_label(double a, double b) { return std::abs(wrapped(a - b)) < label_rounding; }

int64_t steering_samples(double rate) { return std::llround(steering_time * rate); }

bool silenced(bool raw, const double* const (&level)[2], const int (&count)[2]) {
    const auto dark = [&](int a) {
        return std::none_of(level[a], level[a] + count[a], [](double x) { return x > 0; });
    };
    const bool has_y = count[1] > 0;
    return !raw && (dark(0) || (has_y && dark(1)));
}

void join(const ToneState& before, const Segment& next, double rate, bool later_lap, Entry (&entries)[2]) {
    const bool steering_step = next.flags & Segment::steer;
    const bool time_to_steer = next.waits() || next.samples >= steering_samples(rate);
    for (int a = 0; a < 2; a++) {
        const Tones& tones = next.axis[a];
        Entry& entry = entries[a];
        Joiner joiner(before.axis[a], next, a, entry);
        const bool new_phases =
            tones.rule == PhaseRule::set || (tones.rule == PhaseRule::wanted && !joiner.carries_on());
        if (new_phases && !steering_step && !later_lap)
            joiner.start_afresh();
        else
            joiner.continue_tones();

        entry.steers = false;
        const bool trim_needs_them = tones.rule == PhaseRule::steered && tones.keeps_shape && time_to_steer;
        if (tones.rule == PhaseRule::steered_exactly)
            steer_home(tones, entry);
        else if ((steering_step || trim_needs_them) && !has_given_phases(entry, tones))
            steer_to(tones, entry.phase, tones.row(Tones::given_phase), entry);
    }
}

bool has_given_phases(const Entry& entry, const Tones& tones) {
    const double* given = tones.row(Tones::given_phase);
    return entry.intact && std::equal(given, given + tones.count, entry.label, same_label);
}

void steer_to(const Tones& tones, const double* present, const double* target, Entry& entry) {
    align(tones, entry.lit, present, target, entry.steering);
    for (int i = 0; i < tones.count; i++) entry.steering[i] = wrapped(entry.steering[i] - present[i]);
    std::copy_n(target, tones.count, entry.label);
    entry.intact = true;
    entry.steers = true;
}

bool lattice_phases(const Tones& tones, const bool* lit, double* phase) {
    const double gap = least_gap(tones, lit);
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
        phase[i] = wrapped(0.5 * place * (place - 1) / steps);
    }
    return true;
}

bool starts_from(const Segment& from, const Segment& next) {
    for (int a = 0; a < 2; a++) {
        double lit_frequencies[2][max_tones];
        int count[2] = {};
        for (const int side : {0, 1}) {
            const Segment& segment = side ? next : from;
            bool lit[max_tones];
            find_lit(segment, a, lit);
            for (const int i : segment.axis[a].order)
                if (lit[i]) lit_frequencies[side][count[side]++] = segment.axis[a].frequency(0)[i];
        }
        const auto& [first, second] = lit_frequencies;
        if (!std::equal(first, first + count[0], second, second + count[1], same_frequency)) return false;
    }
    return true;
}

}  // namespace aod
