// Checks every instant of a program. Bounds that cannot fall short pass most segments at once; the rest are
// searched, finely enough to visit each interval of the calibration tables.
#include "check.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>

#include "beats.hpp"

namespace aod {
namespace {

using Kind = Refusal::Kind;

constexpr double slack = 1e-9;        // relative; what rounding may add to a value that is exactly at its limit
constexpr double hertz_slack = 1e-3;  // the same for a frequency
constexpr int polynomial_steps = 64;  // of a scan, enough to part the summits of a quintic
constexpr int golden_rounds = 20;
constexpr double most_detuning = 0.9375;  // turns over the segment's length, when steering by half a turn

struct Peak {
    double u, value;
};

// A golden-section search for the summit between two values of u.
template <class F>
Peak climb(F f, double from, double to) {
    constexpr double golden = std::numbers::phi - 1;
    const auto at = [&](double u) { return Peak{u, f(u)}; };
    Peak inner = at(from + golden * (to - from));
    for (int round = 0; round < golden_rounds; round++) {
        Peak other = at(from + to - inner.u);
        if (other.value > inner.value) std::swap(inner, other);
        if (other.u < inner.u)
            from = other.u;
        else
            to = other.u;
    }
    return inner;
}

// The largest value of f on [0, 1]: a scan, and a search around each summit that could be it.
template <class F>
Peak maximise(F f, int steps) {
    if (steps == 0) return {0, f(0)};
    std::vector<double> y(steps + 1);
    for (int k = 0; k <= steps; k++) y[k] = f(double(k) / steps);
    const int top = int(std::max_element(y.begin(), y.end()) - y.begin());
    Peak best{double(top) / steps, y[top]};
    for (int k = 0; k <= steps; k++) {
        const double left = y[k > 0 ? k - 1 : 1];
        const double right = y[k < steps ? k + 1 : k - 1];
        const bool summit = !(y[k] < left || y[k] < right);
        const double highest_possible = 2 * y[k] - std::min(left, right);
        if (!summit || highest_possible <= best.value + slack * std::abs(best.value) / 8) continue;
        const Peak found = climb(f, std::max(0., (k - 1.) / steps), std::min(1., (k + 1.) / steps));
        if (found.value > best.value) best = found;
    }
    return best;
}

// Calls visit(coefficients) for each of the tones' Bernstein coefficients. A polynomial on [0, 1] stays between the
// least and the most of them.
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

struct Hull {
    double least[max_tones], most[max_tones];

    Hull(const double* rows, int count, int terms) {
        std::copy_n(rows, count, least);
        std::copy_n(rows, count, most);
        for_each_bernstein_row(rows, count, terms, [&](const double* b) {
            for (int i = 0; i < count; i++) {
                least[i] = std::min(least[i], b[i]);
                most[i] = std::max(most[i], b[i]);
            }
        });
    }
};

// No two tones ever come closer than this many Hz. It is negative if they may cross.
double gap_bound(const Tones& t) {
    double least = INFINITY;
    for_each_bernstein_row(t.frequency(0), t.count, t.frequency_terms, [&](const double* b) {
        for (int rank = 1; rank < t.count; rank++) least = std::min(least, b[t.order[rank]] - b[t.order[rank - 1]]);
    });
    return least;
}

class SegmentCheck {
public:
    SegmentCheck(const Segment& segment, const Model* model, const Limits& limits, double rate)
        : s_(segment),
          model_(segment.flags & Segment::raw ? nullptr : model),
          limits_(limits),
          rate_(rate),
          frequency_{frequency_hull(0), frequency_hull(1)},
          level_{level_hull(0), level_hull(1)} {
        if (model_) {
            limits_.low = std::max(limits.low, model->low);
            limits_.high = std::min(limits.high, model->high);
        }
        if (s_.flags & Segment::steer) margin_ = most_detuning * rate / double(s_.samples);
    }

    std::optional<Refusal> run() {
        for (int a = 0; a < 2; a++)
            for (int i = 0; i < s_.axis[a].count; i++)
                if (auto refusal = check_tone(a, i)) return refusal;
        if (auto refusal = model_ ? check_light() : check_raw_power()) return refusal;
        for (int a = 0; a < 2; a++) {
            if (peak_power_bound(a) <= limits_.power || s_.axis[a].count < 2) continue;
            const BeatBounds bounds{std::min(most_power_[a], limits_.power), gap_bound(s_.axis[a])};
            if (auto refusal = find_slow_beat(s_, a, model_, limits_.power, rate_, bounds)) return refusal;
        }
        return {};
    }

    bool may_clip() const { return peak_power_bound(0) > 1 || peak_power_bound(1) > 1; }

private:
    const Segment& s_;
    const Model* model_;
    Limits limits_;
    const double rate_;
    const Hull frequency_[2], level_[2];
    double margin_ = 0;          // Hz
    double most_power_[2] = {};  // a bound on each axis's mean power, known once run() has checked that

    Hull frequency_hull(int a) const { return {s_.axis[a].frequency(0), s_.axis[a].count, s_.axis[a].frequency_terms}; }
    Hull level_hull(int a) const { return {s_.axis[a].level(0), s_.axis[a].count, s_.axis[a].level_terms}; }

    // With all tones in phase.
    double peak_power_bound(int a) const { return s_.axis[a].count * most_power_[a]; }

    std::optional<Refusal> check_tone(int a, int i) const {
        const Tones& t = s_.axis[a];
        const double highest = limits_.high + hertz_slack;
        const double lowest = limits_.low - hertz_slack;
        const double darkest = -slack * level_[a].most[i];
        // Each test is written so that a NaN fails it.
        if (!(frequency_[a].most[i] + margin_ <= highest)) {
            const Peak p = maximise([&](double u) { return t.frequency_at(i, u) + margin_; }, polynomial_steps);
            if (!(p.value <= highest)) return Refusal{Kind::frequency, a, i, p.u, p.value};
        }
        if (!(frequency_[a].least[i] - margin_ >= lowest)) {
            const Peak p = maximise([&](double u) { return margin_ - t.frequency_at(i, u); }, polynomial_steps);
            if (!(-p.value >= lowest)) return Refusal{Kind::frequency, a, i, p.u, -p.value};
        }
        if (!(level_[a].least[i] >= darkest)) {
            const Peak p = maximise([&](double u) { return -t.level_at(i, u); }, polynomial_steps);
            if (!(-p.value >= darkest)) return Refusal{Kind::negative, a, i, p.u, -p.value};
        }
        return {};
    }

    Refusal blame(Kind kind, int a, Peak p) const {
        const Tones& t = s_.axis[a];
        int strongest = 0;
        for (int i = 1; i < t.count; i++)
            if (t.level_at(i, p.u) > t.level_at(strongest, p.u)) strongest = i;
        return {kind, a, strongest, p.u, p.value};
    }

    std::optional<Refusal> check_raw_power() {
        for (int a = 0; a < 2; a++) {
            const Tones& t = s_.axis[a];
            most_power_[a] = std::accumulate(level_[a].most, level_[a].most + t.count, 0.);
            if (most_power_[a] <= limits_.power) continue;
            double sum[max_terms] = {};
            for (int k = 0; k < t.level_terms; k++) sum[k] = std::accumulate(t.level(k), t.level(k) + t.count, 0.);
            const Peak p = maximise([&](double u) { return horner(sum, u); }, polynomial_steps);
            if (!(p.value <= limits_.power * (1 + slack))) return blame(Kind::power, a, p);
        }
        return {};
    }

    double position(double frequency) const {
        return std::clamp((frequency - model_->low) / (model_->high - model_->low), 0., 1.);
    }

    // How far from xi an axis's tones get between two positions.
    double distance(int a, double low, double high) const {
        return std::max(model_->xi[a] - low, high - model_->xi[a]);
    }

    double least_alpha(int a, double low, double high) const {
        const auto zone = [&](double x) {
            return model_->least_alpha[a].begin() + std::min(int(x * Model::zones), Model::zones - 1);
        };
        return *std::min_element(zone(low), zone(high) + 1);
    }

    // L with every tone at its brightest, and where the AODs are at their worst along its path.
    double load_bound() const {
        const int axes = model_->constants.axes;
        double far[2] = {};
        for (int a = 0; a < axes; a++) {
            const int n = s_.axis[a].count;
            if (n == 0) continue;
            const double lowest = *std::min_element(frequency_[a].least, frequency_[a].least + n);
            const double highest = *std::max_element(frequency_[a].most, frequency_[a].most + n);
            far[a] = distance(a, position(lowest), position(highest));
        }
        double loads = 1;
        for (int a = 0; a < axes; a++) {
            double sum = 0;
            for (int i = 0; i < s_.axis[a].count; i++) {
                const double low = position(frequency_[a].least[i]);
                const double high = position(frequency_[a].most[i]);
                const double uv = distance(a, low, high) * far[1 - a];
                const double xi = 1 - std::max(0., model_->xi0) * uv * uv;
                sum += tone_load(std::max(0., level_[a].most[i]), xi * xi, least_alpha(a, low, high));
            }
            loads *= sum;
        }
        if (axes == 1) return loads;
        const double most_gain_from_coupling = 1 - std::min(0., model_->xi0) * std::pow(far[0] * far[1], 2);
        return std::sqrt(loads) * most_gain_from_coupling;
    }

    int search_steps() const {
        constexpr int least_steps = 32;
        constexpr double most_steps = 1e6;
        if (s_.still()) return 0;
        double speed = 0;  // Hz for a unit of u
        for (const Tones& t : s_.axis) {
            std::vector<double> slope;
            for (int k = 1; k < t.frequency_terms; k++)
                for (int i = 0; i < t.count; i++) slope.push_back(k * t.frequency(k)[i]);
            if (slope.empty()) continue;
            const Hull hull(slope.data(), t.count, t.frequency_terms - 1);
            for (int i = 0; i < t.count; i++) speed = std::max({speed, hull.most[i], -hull.least[i]});
        }
        const double cells_crossed = speed / (model_->high - model_->low) * model_->constants.cells;
        return least_steps + int(std::min(most_steps, cells_crossed));
    }

    std::optional<Refusal> check_light() {
        const double bound = load_bound();
        const double drive = std::pow(std::asin(std::sqrt(std::min(bound, 1.))) * 2 / std::numbers::pi, 2);
        double power[2][max_tones];
        const auto load = [&](double u) { return invert(*model_, s_, u, {power[0], power[1]}); };
        if (!(bound <= 1)) {
            const Peak p = maximise(load, search_steps());
            if (!(p.value <= 1 + slack)) return blame(Kind::unreachable, 0, p);
        }
        for (int a = 0; a < model_->constants.axes; a++) {
            most_power_[a] = drive * model_->most_beta[a];
            if (most_power_[a] <= limits_.power) continue;
            const auto sum = [&](double u) {
                load(u);
                return std::accumulate(power[a], power[a] + s_.axis[a].count, 0.);
            };
            const Peak p = maximise(sum, search_steps());
            if (!(p.value <= limits_.power * (1 + slack))) return blame(Kind::power, a, p);
        }
        return {};
    }
};

}  // namespace

Verdict check(const Program& program, size_t first, const Model* model, const Limits& limits) {
    Verdict verdict;
    for (size_t index = first; index <= program.segments.size() && !verdict.refusal; index++) {
        const bool is_hold = index == program.segments.size();
        const Segment& segment = is_hold ? program.last : program.segments[index];
        SegmentCheck checking(segment, model, limits, program.rate);
        verdict.refusal = checking.run();
        verdict.may_clip |= checking.may_clip();
        if (!verdict.refusal) continue;
        verdict.refusal->segment = segment.index;
        if (is_hold) verdict.refusal->u = 1;
    }
    return verdict;
}

}  // namespace aod
