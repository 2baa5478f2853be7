#include "periods.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "phases.hpp"

namespace aod {
namespace {

constexpr double rounding = 4e-6;      // Hz: what arithmetic may have left on a frequency that was meant to be exact
constexpr double unseen_drift = 1e-6;  // turns; about half an LSB for fifty tones
constexpr int64_t shortest_copied = 2048;
constexpr int64_t longest_copied = 1 << 22;
constexpr double longest_copied_time = 5e-3;  // seconds
constexpr int64_t least_repeats = 4;
constexpr double most_lattice_places = 8192;

// The least q for which q x is within q times `error` of a whole number, by continued fractions; or 0.
int64_t denominator(double x, double error, int64_t most) {
    double before = 0;
    double q = 1;
    double rest = x - std::floor(x);
    while (std::abs(wrapped(q * x)) > q * error) {
        const double term = std::floor(1 / rest);
        rest = 1 / rest - term;
        before = std::exchange(q, term * q + before);
        if (!(q <= double(most))) return 0;
    }
    return int64_t(q);
}

std::optional<int64_t> exact_period(const Frequencies (&tones)[2], const LoopLimits& limits, int64_t longest) {
    int64_t samples = limits.granule;
    for (const Frequencies& axis : tones)
        for (const double frequency : axis) {
            const double seconds = double(samples) / limits.rate;
            samples *= denominator(wrapped(frequency * seconds), rounding * seconds, longest / samples);
            if (samples == 0) return {};
        }
    return (limits.shortest + samples - 1) / samples * samples;
}

// One axis's tones, and how they are rounded to whole cycles in a loop.
class Rounder {
public:
    Rounder(const Frequencies& tones, bool keep_even) : tones_(tones) {
        if (keep_even && tones.size() > 2) find_lattice();
    }

    bool fits(double seconds, double tolerance) const {
        const double allowed = tolerance * seconds;
        if (places_ == 0) {
            const auto close = [&](double frequency) { return std::abs(wrapped(frequency * seconds)) <= allowed; };
            return std::all_of(tones_.begin(), tones_.end(), close);
        }
        const double at_the_ends = 0.5 * places_ * std::abs(wrapped(step_ * seconds));
        const bool stay_apart = step_ * seconds >= 0.5;
        return at_the_ends <= allowed && stay_apart && at_the_ends + std::abs(middle_error(seconds)) <= allowed;
    }

    Frequencies detuning(double seconds) const {
        Frequencies found;
        for (const double frequency : tones_) {
            double excess = wrapped(frequency * seconds);
            if (places_ > 0) {
                const double from_middle = std::round((frequency - lowest_) / step_) - 0.5 * places_;
                const double on_lattice = middle_error(seconds) + from_middle * wrapped(step_ * seconds);
                excess += std::round(on_lattice - excess);
            }
            found.push_back(-excess / seconds);
        }
        return found;
    }

private:
    const Frequencies& tones_;
    double lowest_ = 0;
    double step_ = 0;
    double places_ = 0;  // steps from the lowest tone to the highest; none if they lie on no lattice

    // In cycles, once the first tone is rounded so as to share the error between both ends.
    double middle_error(double seconds) const {
        return wrapped(lowest_ * seconds + 0.5 * places_ * wrapped(step_ * seconds));
    }

    void find_lattice() {
        Frequencies sorted = tones_;
        std::sort(sorted.begin(), sorted.end());
        double gap = INFINITY;
        for (size_t i = 1; i < sorted.size(); i++) gap = std::min(gap, sorted[i] - sorted[i - 1]);
        const double width = sorted.back() - sorted.front();
        const double places = std::round(width / gap);
        if (!(gap > same_frequency_tolerance && places <= most_lattice_places)) return;
        lowest_ = sorted.front();
        step_ = width / places;
        const auto on_it = [&](double f) {
            return std::abs(wrapped((f - lowest_) / step_)) * step_ <= same_frequency_tolerance;
        };
        if (std::all_of(sorted.begin(), sorted.end(), on_it)) places_ = places;
    }
};

std::optional<Fit> search(const Frequencies (&tones)[2], const LoopLimits& limits, bool keep_even) {
    const Rounder x(tones[0], keep_even);
    const Rounder y(tones[1], keep_even);
    const double tolerance =
        limits.tolerance - (keep_even ? std::min(same_frequency_tolerance, 0.5 * limits.tolerance) : 0);
    const int64_t first = (limits.shortest + loop_granule - 1) / loop_granule * loop_granule;
    for (int64_t samples = first; samples <= limits.longest; samples += loop_granule) {
        const double seconds = double(samples) / limits.rate;
        if (x.fits(seconds, tolerance) && y.fits(seconds, tolerance))
            return Fit{samples, {x.detuning(seconds), y.detuning(seconds)}};
    }
    return {};
}

Fit unmoved(const Frequencies (&tones)[2], int64_t samples) {
    return {samples, {Frequencies(tones[0].size()), Frequencies(tones[1].size())}};
}

}  // namespace

std::optional<Fit> fit_loop(const Frequencies (&tones)[2], const LoopLimits& limits) {
    if (const auto samples = exact_period(tones, limits, limits.longest_exact)) return unmoved(tones, *samples);
    if (limits.tolerance > 0)
        if (auto fit = search(tones, limits, true)) return fit;
    if (const auto samples = exact_period(tones, limits, limits.longest)) return unmoved(tones, *samples);
    return limits.tolerance > 0 ? search(tones, limits, false) : std::nullopt;
}

int64_t longest_period(double rate) {
    return std::min(longest_copied, int64_t(longest_copied_time * rate) + 2 * shortest_copied);
}

void find_period(Segment& segment, double rate, double tolerance) {
    const int64_t room = longest_period(rate);
    const bool open_ended = segment.waits() || segment.samples == Segment::for_ever;
    const int64_t longest = open_ended ? room : std::min(room, segment.samples / least_repeats);
    if (longest < shortest_copied || !segment.still() || segment.flags & Segment::steer) return;
    auto& [x, y] = segment.axis;
    const bool dark = silenced(segment.flags & Segment::raw, {x.level(0), y.level(0)}, {x.count, y.count});
    Frequencies lit[2];
    for (int a = 0; a < 2 && !dark; a++)
        for (int i = 0; i < segment.axis[a].count; i++)
            if (segment.axis[a].level(0)[i] > 0) lit[a].push_back(segment.axis[a].frequency(0)[i]);
    const auto fit = fit_loop(lit, {rate, tolerance, shortest_copied, longest, longest, 1});
    if (!fit) return;

    const double seconds = double(fit->samples) / rate;
    double drift = 1e-12;  // turns in each period; at least what this very sum may round by
    for (int a = 0; a < 2 && !dark; a++) {
        Tones& t = segment.axis[a];
        const double* moved = fit->detuning[a].data();
        for (int i = 0; i < t.count; i++) {
            if (t.level(0)[i] <= 0) continue;
            t.row(Tones::detuning)[i] = *moved;
            t.detuned |= *moved != 0;
            const double cycles = (t.frequency(0)[i] + *moved++) * seconds;
            drift = std::max(drift, std::abs(wrapped(cycles)) + 0x1p-52 * cycles);
        }
    }
    segment.period = fit->samples;
    segment.periods_in_phase = int64_t(unseen_drift / drift);
    segment.silent = lit[0].empty() && lit[1].empty();
}

}  // namespace aod
