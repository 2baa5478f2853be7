// Each check first tries a cheap bound that can only overestimate, which accepts most segments at once. If the bound
// exceeds the limit, the segment is searched, finely enough to visit each interval of the calibration tables.
#include "check.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>

#include "beats.hpp"
#include "inverse_model.hpp"
#include "merging.hpp"

namespace aod {
namespace {

using Kind = Refusal::Kind;

// Rounding may add this much to a value that is exactly at its limit: as a fraction, and for a frequency in Hz.
constexpr double relative_tolerance = 1e-9;
constexpr double frequency_tolerance = 1e-3;
// A scan with this many steps is fine enough to separate the maxima of a quintic.
constexpr int polynomial_steps = 64;
constexpr int golden_iterations = 20;
// Steering detunes a tone by at most this many turns per segment length. That is half a turn times 15/8, the steepest
// slope of the minimum-jerk profile.
constexpr double max_steering_detuning = 0.9375;

struct Maximum {
    double u, value;
};

// Returns the maximum of f between two values of u, where f must have only one.
template <class F>
Maximum golden_section_search(F f, double from, double to) {
    constexpr double golden = std::numbers::phi - 1;
    const auto at = [&](double u) { return Maximum{u, f(u)}; };
    Maximum inner = at(from + golden * (to - from));
    for (int iteration = 0; iteration < golden_iterations; iteration++) {
        Maximum other = at(from + to - inner.u);
        if (other.value > inner.value) std::swap(inner, other);
        if (other.u < inner.u)
            from = other.u;
        else
            to = other.u;
    }
    return inner;
}

// Returns the maximum of f on [0, 1]. It scans f, and then refines each local maximum that could be the largest. With
// no steps, f is taken to be constant.
template <class F>
Maximum maximise(F f, int steps) {
    if (steps == 0) return {0, f(0)};
    std::vector<double> y(steps + 1);
    for (int k = 0; k <= steps; k++) y[k] = f(double(k) / steps);
    const int top = int(std::max_element(y.begin(), y.end()) - y.begin());
    Maximum best{double(top) / steps, y[top]};
    for (int k = 0; k <= steps; k++) {
        const double left = y[k > 0 ? k - 1 : 1];
        const double right = y[k < steps ? k + 1 : k - 1];
        const bool is_local_maximum = !(y[k] < left || y[k] < right);
        const double highest_possible = 2 * y[k] - std::min(left, right);
        const bool cannot_improve = highest_possible <= best.value + relative_tolerance * std::abs(best.value) / 8;
        if (!is_local_maximum || cannot_improve) continue;
        const Maximum found = golden_section_search(f, std::max(0., (k - 1.) / steps), std::min(1., (k + 1.) / steps));
        if (found.value > best.value) best = found;
    }
    return best;
}

// Converts the polynomials of `count` tones to the Bernstein basis, and calls visit(b) for each term, with b[i] the
// coefficient of tone i. On [0, 1], a polynomial stays between its smallest and its largest Bernstein coefficient.
template <class Visit>
void for_each_bernstein_row(const double* rows, int count, int terms, Visit visit) {
    for (int j = 0; j < terms; j++) {
        double b[max_tones];
        double weight = 1;
        std::copy_n(rows, count, b);
        for (int k = 1; k <= j; k++) {
            weight *= double(j - k + 1) / (terms - k);
            for (int i = 0; i < count; i++) b[i] += weight * rows[k * count + i];
        }
        visit(b);
    }
}

// For each tone, bounds between which its polynomial stays throughout the segment.
struct PolynomialBounds {
    double lower[max_tones], upper[max_tones];

    PolynomialBounds(const double* rows, int count, int terms) {
        std::copy_n(rows, count, lower);
        std::copy_n(rows, count, upper);
        for_each_bernstein_row(rows, count, terms, [&](const double* b) {
            for (int i = 0; i < count; i++) {
                lower[i] = std::min(lower[i], b[i]);
                upper[i] = std::max(upper[i], b[i]);
            }
        });
    }
};

// Returns a lower bound on the distance between any two tones, in Hz. It is negative if they may cross.
double gap_bound(const SegmentAxis& tones) {
    double gap = INFINITY;
    for_each_bernstein_row(tones.frequency(0), tones.count, tones.frequency_terms, [&](const double* b) {
        for (int rank = 1; rank < tones.count; rank++)
            gap = std::min(gap, b[tones.order[rank]] - b[tones.order[rank - 1]]);
    });
    return gap;
}

// Checks one segment against the limits.
class SegmentChecker {
public:
    SegmentChecker(const Segment& segment, const Model* model, const OutputLimits& limits, double rate)
        : segment_(segment),
          model_(segment.flags & Segment::raw ? nullptr : model),
          limits_(limits),
          rate_(rate),
          frequency_bounds_{bound_frequency(0), bound_frequency(1)},
          level_bounds_{bound_level(0), bound_level(1)} {
        if (model_) {
            limits_.low = std::max(limits.low, model->low);
            limits_.high = std::min(limits.high, model->high);
        }
        if (segment_.flags & Segment::steer) steering_margin_ = max_steering_detuning * rate / double(segment_.samples);
    }

    // Returns the first violation that it finds. It checks single tones, then the mean power, and then beats.
    std::optional<Refusal> run() {
        for (int a = 0; a < 2; a++)
            for (int i = 0; i < segment_.axis[a].count; i++)
                if (auto refusal = check_tone(a, i)) return refusal;
        for (int a = 0; a < 2; a++) {
            if (segment_.axis[a].merged_tones.empty() || may_interfere(segment_, a)) continue;
            if (const auto found = find_interference(segment_.axis[a]))
                return Refusal{Kind::interference, a, found->tone, found->u, found->power_ratio, found->tones};
        }
        if (auto refusal = model_ ? check_with_model() : check_raw_power()) return refusal;
        for (int a = 0; a < 2; a++) {
            if (peak_power_bound(a) <= limits_.power || segment_.axis[a].count < 2) continue;
            const BeatBounds bounds{std::min(max_power_[a], limits_.power), gap_bound(segment_.axis[a])};
            if (auto refusal = find_slow_beat(segment_, a, model_, limits_.power, rate_, bounds)) return refusal;
        }
        return {};
    }

    // Returns whether some choice of phases could make the segment clip. It must be called after run().
    bool may_clip() const { return peak_power_bound(0) > 1 || peak_power_bound(1) > 1; }

private:
    const Segment& segment_;
    const Model* model_;  // It is null for a raw segment.
    OutputLimits limits_;
    const double rate_;
    const PolynomialBounds frequency_bounds_[2], level_bounds_[2];
    double steering_margin_ = 0;  // Steering may move a tone by this many Hz.
    double max_power_[2] = {};    // An upper bound on each axis's mean power fraction, which run() sets.

    PolynomialBounds bound_frequency(int a) const {
        return {segment_.axis[a].frequency(0), segment_.axis[a].count, segment_.axis[a].frequency_terms};
    }
    PolynomialBounds bound_level(int a) const {
        return {segment_.axis[a].level(0), segment_.axis[a].count, segment_.axis[a].level_terms};
    }

    // Returns an upper bound on the power fraction at an instant when all of an axis's tones are in phase.
    double peak_power_bound(int a) const { return segment_.axis[a].count * max_power_[a]; }

    // Checks that a tone stays within the band, and that its level is never negative.
    std::optional<Refusal> check_tone(int a, int i) const {
        const SegmentAxis& tones = segment_.axis[a];
        const double highest = limits_.high + frequency_tolerance;
        const double lowest = limits_.low - frequency_tolerance;
        const double lowest_level = -relative_tolerance * level_bounds_[a].upper[i];
        // Each test is written so that a NaN fails it.
        if (!(frequency_bounds_[a].upper[i] + steering_margin_ <= highest)) {
            const Maximum worst =
                maximise([&](double u) { return tones.frequency_at(i, u) + steering_margin_; }, polynomial_steps);
            if (!(worst.value <= highest)) return Refusal{Kind::frequency, a, i, worst.u, worst.value};
        }
        if (!(frequency_bounds_[a].lower[i] - steering_margin_ >= lowest)) {
            const Maximum worst =
                maximise([&](double u) { return steering_margin_ - tones.frequency_at(i, u); }, polynomial_steps);
            if (!(-worst.value >= lowest)) return Refusal{Kind::frequency, a, i, worst.u, -worst.value};
        }
        if (!(level_bounds_[a].lower[i] >= lowest_level)) {
            const Maximum worst = maximise([&](double u) { return -tones.level_at(i, u); }, polynomial_steps);
            if (!(-worst.value >= lowest_level)) return Refusal{Kind::negative, a, i, worst.u, -worst.value};
        }
        return {};
    }

    // Returns a refusal that names the axis's strongest tone at the worst instant.
    Refusal make_refusal(Kind kind, int a, Maximum worst) const {
        const SegmentAxis& tones = segment_.axis[a];
        int strongest = 0;
        for (int i = 1; i < tones.count; i++)
            if (tones.level_at(i, worst.u) > tones.level_at(strongest, worst.u)) strongest = i;
        return {kind, a, strongest, worst.u, worst.value};
    }

    std::optional<Refusal> check_raw_power() {
        for (int a = 0; a < 2; a++) {
            const SegmentAxis& tones = segment_.axis[a];
            max_power_[a] = std::accumulate(level_bounds_[a].upper, level_bounds_[a].upper + tones.count, 0.);
            if (max_power_[a] <= limits_.power) continue;
            double sum[max_terms] = {};
            for (int k = 0; k < tones.level_terms; k++)
                sum[k] = std::accumulate(tones.level(k), tones.level(k) + tones.count, 0.);
            const Maximum worst = maximise([&](double u) { return horner(sum, u); }, polynomial_steps);
            if (!(worst.value <= limits_.power * (1 + relative_tolerance))) return make_refusal(Kind::power, a, worst);
        }
        return {};
    }

    // Returns a frequency's position in the calibrated band, from 0 to 1.
    double position(double frequency) const {
        return std::clamp((frequency - model_->low) / (model_->high - model_->low), 0., 1.);
    }

    // Returns the largest distance from the axis's xi of any position between `low` and `high`.
    double distance(int a, double low, double high) const {
        return std::max(model_->xi[a] - low, high - model_->xi[a]);
    }

    // Returns a lower bound on alpha between the positions `low` and `high`.
    double min_alpha(int a, double low, double high) const {
        const auto zone = [&](double x) {
            return model_->min_alpha[a].begin() + std::min(int(x * Model::zones), Model::zones - 1);
        };
        return *std::min_element(zone(low), zone(high) + 1);
    }

    // Returns an upper bound on the total load L. It takes every tone at its highest level, and at the place along its
    // path where the AODs are least efficient.
    double load_bound() const {
        const int axes = model_->constants.axes;
        double max_distance[2] = {};
        for (int a = 0; a < axes; a++) {
            const int n = segment_.axis[a].count;
            if (n == 0) continue;
            const double lowest = *std::min_element(frequency_bounds_[a].lower, frequency_bounds_[a].lower + n);
            const double highest = *std::max_element(frequency_bounds_[a].upper, frequency_bounds_[a].upper + n);
            max_distance[a] = distance(a, position(lowest), position(highest));
        }
        double loads = 1;
        for (int a = 0; a < axes; a++) {
            double sum = 0;
            for (int i = 0; i < segment_.axis[a].count; i++) {
                const double low = position(frequency_bounds_[a].lower[i]);
                const double high = position(frequency_bounds_[a].upper[i]);
                const double uv = distance(a, low, high) * max_distance[1 - a];
                const double coupling_root = 1 - std::max(0., model_->xi0) * uv * uv;
                const double max_level = std::max(0., level_bounds_[a].upper[i]);
                sum += tone_load(max_level, coupling_root * coupling_root, min_alpha(a, low, high));
            }
            loads *= sum;
        }
        if (axes == 1) return loads;
        const double max_coupling_gain = 1 - std::min(0., model_->xi0) * std::pow(max_distance[0] * max_distance[1], 2);
        return std::sqrt(loads) * max_coupling_gain;
    }

    // Returns how many steps a scan needs so that even the fastest tone visits every cell of the calibration tables.
    int search_steps() const {
        constexpr int min_steps = 32;
        constexpr double max_steps = 1e6;
        if (segment_.is_still()) return 0;
        double speed = 0;  // In Hz per unit of u.
        for (const SegmentAxis& tones : segment_.axis) {
            std::vector<double> slope;
            for (int k = 1; k < tones.frequency_terms; k++)
                for (int i = 0; i < tones.count; i++) slope.push_back(k * tones.frequency(k)[i]);
            if (slope.empty()) continue;
            const PolynomialBounds slope_bounds(slope.data(), tones.count, tones.frequency_terms - 1);
            for (int i = 0; i < tones.count; i++)
                speed = std::max({speed, slope_bounds.upper[i], -slope_bounds.lower[i]});
        }
        const double cells_crossed = speed / (model_->high - model_->low) * model_->constants.cells;
        return min_steps + int(std::min(max_steps, cells_crossed));
    }

    // Checks that the AODs can reach the efficiencies, and that the power they need for that is within the limit.
    std::optional<Refusal> check_with_model() {
        const double bound = load_bound();
        double power[2][max_tones];
        const auto load = [&](double u) { return invert_model(*model_, segment_, u, {power[0], power[1]}); };
        if (!(bound <= 1)) {
            const Maximum worst = maximise(load, search_steps());
            if (!(worst.value <= 1 + relative_tolerance)) return make_refusal(Kind::unreachable, 0, worst);
        }
        for (int a = 0; a < model_->constants.axes; a++) {
            // An axis's load rises with L, and is monotonic in the balance.
            const auto load_with = [&](double balance) { return axis_load(a, bound, balance, model_->ceiling); };
            const double max_load = std::max(load_with(segment_.balance[0]), load_with(segment_.balance[1]));
            max_power_[a] = std::pow(saturation_gain(max_load), 2) * model_->max_beta[a];
            if (max_power_[a] <= limits_.power) continue;
            const auto sum = [&](double u) {
                load(u);
                return std::accumulate(power[a], power[a] + segment_.axis[a].count, 0.);
            };
            const Maximum worst = maximise(sum, search_steps());
            if (!(worst.value <= limits_.power * (1 + relative_tolerance))) return make_refusal(Kind::power, a, worst);
        }
        return {};
    }
};

}  // namespace

CheckResult check_program(const Program& program, size_t first, const Model* model, const OutputLimits& limits) {
    CheckResult result;
    for (size_t index = first; index <= program.segments.size() && !result.refusal; index++) {
        const bool is_hold = index == program.segments.size();
        const Segment& segment = is_hold ? program.final_hold : program.segments[index];
        SegmentChecker segment_check(segment, model, limits, program.rate);
        result.refusal = segment_check.run();
        result.may_clip |= segment_check.may_clip();
        if (!result.refusal) continue;
        result.refusal->segment = segment.index;
        if (is_hold) result.refusal->u = 1;
    }
    return result;
}

}  // namespace aod
