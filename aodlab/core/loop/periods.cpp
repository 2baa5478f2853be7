#include "periods.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <limits>
#include <utility>

#include "phases.hpp"

namespace aod {
namespace {

constexpr int search_stride = 32;  // Only multiples of this many samples are tried for a detuned loop.
// Arithmetic may have left an error of this many Hz on a frequency that was meant to be exact.
constexpr double frequency_rounding = 4e-6;
// A cached period may drift from the true phases by this many turns, which is about half an LSB for fifty tones.
constexpr double max_drift = 1e-6;
// These bound the length of a cached period, in samples and in seconds.
constexpr int64_t min_cached_period = 2048;
constexpr int64_t max_cached_period = 1 << 22;
constexpr double max_cached_time = 5e-3;
// A segment of fixed length is cached only if it has room for this many periods.
constexpr int64_t min_repeats = 4;
// Tones that are spread over more steps than this are not treated as a lattice.
constexpr double max_lattice_steps = 8192;

// Returns the denominator q of a fraction that is within `error` of x, or 0 if q would exceed `max_denominator`. It
// takes the first convergent of x's continued fraction that is close enough.
int64_t find_denominator(double x, double error, int64_t max_denominator) {
    double previous_q = 0;
    double q = 1;
    double rest = x - std::floor(x);
    while (std::abs(wrap_turns(q * x)) > q * error) {
        const double term = std::floor(1 / rest);
        rest = 1 / rest - term;
        previous_q = std::exchange(q, term * q + previous_q);
        if (!(q <= double(max_denominator))) return 0;
    }
    return int64_t(q);
}

// Returns a number of samples, at least limits.shortest, in which every tone makes a whole number of cycles without
// detuning. Returns nothing if the tones' common period is longer than `longest`.
std::optional<int64_t> find_exact_period(const Frequencies (&tones)[2], const LoopLimits& limits, int64_t longest) {
    int64_t samples = limits.granule;
    for (const Frequencies& axis : tones)
        for (const double frequency : axis) {
            samples = extend_period(samples, frequency, limits.rate, longest);
            if (samples == 0) return {};
        }
    return (limits.shortest + samples - 1) / samples * samples;
}

// Rounds the frequencies of one axis to whole numbers of cycles in a loop. With `keep_even`, tones that lie on an
// evenly spaced lattice are rounded together, by rounding the lattice's spacing and its lowest frequency.
class CycleRounder {
public:
    CycleRounder(const Frequencies& tones, bool keep_even) : tones_(tones), sorted_(tones) {
        std::sort(sorted_.begin(), sorted_.end());
        if (keep_even && tones.size() > 2) find_lattice();
    }

    // Returns whether no tone has to move by more than `tolerance` Hz in a loop that lasts `seconds`.
    bool fits(double seconds, double tolerance) const {
        const double allowed = tolerance * seconds;
        if (lattice_steps_ == 0) {
            const auto is_close = [&](double frequency) {
                return std::abs(wrap_turns(frequency * seconds)) <= allowed;
            };
            return std::all_of(tones_.begin(), tones_.end(), is_close) && keeps_tones_apart(seconds);
        }
        const double end_error = 0.5 * lattice_steps_ * std::abs(wrap_turns(step_ * seconds));
        const bool stay_apart = step_ * seconds >= 0.5;
        return end_error <= allowed && stay_apart && end_error + std::abs(middle_error(seconds)) <= allowed;
    }

    // Returns what has to be added to each frequency for a loop that lasts `seconds`, in Hz.
    Frequencies detuning(double seconds) const {
        Frequencies shifts;
        for (const double frequency : tones_) {
            double excess = wrap_turns(frequency * seconds);
            if (lattice_steps_ > 0) {
                const double from_middle = std::round((frequency - lowest_) / step_) - 0.5 * lattice_steps_;
                const double on_lattice = middle_error(seconds) + from_middle * wrap_turns(step_ * seconds);
                excess += std::round(on_lattice - excess);
            }
            shifts.push_back(-excess / seconds);
        }
        return shifts;
    }

private:
    const Frequencies& tones_;
    Frequencies sorted_;
    double lowest_ = 0;
    double step_ = 0;           // The lattice's spacing, in Hz.
    double lattice_steps_ = 0;  // The steps from the lowest tone to the highest, or 0 if they lie on no lattice.

    // Returns the rounding error at the lattice's middle, in cycles. The lowest tone is rounded in the way that shares
    // the error evenly between the two ends.
    double middle_error(double seconds) const {
        return wrap_turns(lowest_ * seconds + 0.5 * lattice_steps_ * wrap_turns(step_ * seconds));
    }

    // Returns whether distinct tones make different numbers of cycles. Two tones on one frequency add in amplitude,
    // and so could have twice the power that was asked for.
    bool keeps_tones_apart(double seconds) const {
        const auto would_merge = [&](double lower, double higher) {
            const bool are_distinct = higher - lower > same_frequency_tolerance;
            return are_distinct && std::nearbyint(lower * seconds) == std::nearbyint(higher * seconds);
        };
        return std::adjacent_find(sorted_.begin(), sorted_.end(), would_merge) == sorted_.end();
    }

    void find_lattice() {
        double gap = INFINITY;
        for (size_t i = 1; i < sorted_.size(); i++) gap = std::min(gap, sorted_[i] - sorted_[i - 1]);
        const double width = sorted_.back() - sorted_.front();
        const double steps = std::round(width / gap);
        if (!(gap > same_frequency_tolerance && steps <= max_lattice_steps)) return;
        lowest_ = sorted_.front();
        step_ = width / steps;
        const auto is_on_lattice = [&](double f) {
            return std::abs(wrap_turns((f - lowest_) / step_)) * step_ <= same_frequency_tolerance;
        };
        if (std::all_of(sorted_.begin(), sorted_.end(), is_on_lattice)) lattice_steps_ = steps;
    }
};

// Returns the shortest loop for which the detuning is within the tolerance, by trying each length in turn.
std::optional<LoopFit> find_detuned_loop(const Frequencies (&tones)[2], const LoopLimits& limits, bool keep_even) {
    const CycleRounder x(tones[0], keep_even);
    const CycleRounder y(tones[1], keep_even);
    // A tone may lie slightly off its lattice, so part of the tolerance is set aside for that.
    const double reserve = keep_even ? std::min(same_frequency_tolerance, 0.5 * limits.tolerance) : 0;
    const double tolerance = limits.tolerance - reserve;
    const int64_t stride = std::lcm(limits.granule, search_stride);
    const int64_t first = (limits.shortest + stride - 1) / stride * stride;
    for (int64_t samples = first; samples <= limits.longest; samples += stride) {
        const double seconds = double(samples) / limits.rate;
        if (x.fits(seconds, tolerance) && y.fits(seconds, tolerance))
            return LoopFit{samples, {x.detuning(seconds), y.detuning(seconds)}};
    }
    return {};
}

LoopFit without_detuning(const Frequencies (&tones)[2], int64_t samples) {
    return {samples, {Frequencies(tones[0].size()), Frequencies(tones[1].size())}};
}

}  // namespace

int64_t extend_period(int64_t samples, double frequency, double rate, int64_t longest) {
    const double seconds = double(samples) / rate;
    return samples * find_denominator(wrap_turns(frequency * seconds), frequency_rounding * seconds, longest / samples);
}

std::optional<LoopFit> fit_loop(const Frequencies (&tones)[2], const LoopLimits& limits) {
    // The order of preference is: short and exact, detuned but evenly spaced, long and exact, and detuned tone by tone.
    if (const auto samples = find_exact_period(tones, limits, limits.longest_exact))
        return without_detuning(tones, *samples);
    if (limits.tolerance > 0)
        if (auto fit = find_detuned_loop(tones, limits, true)) return fit;
    if (const auto samples = find_exact_period(tones, limits, limits.longest)) return without_detuning(tones, *samples);
    return limits.tolerance > 0 ? find_detuned_loop(tones, limits, false) : std::nullopt;
}

int64_t max_cached_samples(double rate) {
    return std::min(max_cached_period, int64_t(max_cached_time * rate) + 2 * min_cached_period);
}

void find_period(Segment& segment, double rate, double tolerance) {
    const int64_t capacity = max_cached_samples(rate);
    const bool open_ended = segment.is_trigger_wait() || segment.samples == Segment::unbounded;
    const int64_t longest = open_ended ? capacity : std::min(capacity, segment.samples / min_repeats);
    if (longest < min_cached_period || !segment.is_still() || segment.flags & Segment::steer) return;
    auto& [x, y] = segment.axis;
    const bool dark = is_silenced(segment.flags & Segment::raw, {x.level(0), y.level(0)}, {x.count, y.count});
    Frequencies lit[2];
    if (!dark) {
        for (int a = 0; a < 2; a++)
            for (int i = 0; i < segment.axis[a].count; i++)
                if (segment.axis[a].level(0)[i] > 0) lit[a].push_back(segment.axis[a].frequency(0)[i]);
    }
    const auto fit = fit_loop(lit, {rate, tolerance, min_cached_period, longest, longest, 1});
    if (!fit) return;

    // Store the detuning, and find the largest phase error that one period leaves, in turns.
    constexpr double min_drift = 1e-12;
    constexpr double epsilon = std::numeric_limits<double>::epsilon();  // It covers the rounding of `cycles` itself.
    const double seconds = double(fit->samples) / rate;
    double drift = min_drift;
    for (int a = 0; a < 2; a++) {
        if (lit[a].empty()) continue;
        SegmentAxis& tones = segment.axis[a];
        size_t lit_index = 0;
        for (int i = 0; i < tones.count; i++) {
            if (tones.level(0)[i] <= 0) continue;
            const double detuning = fit->detuning[a][lit_index++];
            tones.row(SegmentAxis::detuning)[i] = detuning;
            if (detuning != 0) tones.detuned = true;
            const double cycles = (tones.frequency(0)[i] + detuning) * seconds;
            drift = std::max(drift, std::abs(wrap_turns(cycles)) + epsilon * cycles);
        }
    }
    segment.period = fit->samples;
    segment.max_cached_periods = int64_t(max_drift / drift);
    segment.silent = lit[0].empty() && lit[1].empty();
}

}  // namespace aod
