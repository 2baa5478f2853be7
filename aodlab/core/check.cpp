// Checks every instant of a program. Bounds that cannot fall short pass most segments at once; the rest are
// searched, finely enough to visit each interval of the calibration tables.
#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>

#include "segment.hpp"

namespace aod {
namespace {

constexpr double slack = 1e-9;  // relative; what rounding may add to a value that is exactly at its limit

struct Peak {
    double u, value;
};

// The largest value of f on [0, 1]: a scan, and a golden-section search around each summit that could be it.
template <class F>
Peak maximise(F f, int steps) {
    std::vector<double> y(steps + 1);
    for (int k = 0; k <= steps; k++) y[k] = f(steps ? double(k) / steps : 0);
    const int top = int(std::max_element(y.begin(), y.end()) - y.begin());
    Peak best{steps ? double(top) / steps : 0, y[top]};
    for (int k = 0; k <= steps && steps; k++) {
        const double left = y[k ? k - 1 : 1], right = y[k < steps ? k + 1 : k - 1], drop = y[k] - std::min(left, right);
        if (y[k] < left || y[k] < right || y[k] + drop <= best.value + slack * std::abs(best.value) / 8) continue;
        double a = std::max(0., (k - 1.) / steps), b = std::min(1., (k + 1.) / steps);
        constexpr double golden = std::numbers::phi - 1;
        Peak inner{a + golden * (b - a), f(a + golden * (b - a))};
        for (int round = 0; round < 20; round++) {
            Peak other{a + b - inner.u, f(a + b - inner.u)};
            if (other.value > inner.value) std::swap(inner, other);
            (other.u < inner.u ? a : b) = other.u;
        }
        if (inner.value > best.value) best = inner;
    }
    return best;
}

// A polynomial on [0, 1] stays between the least and the most of its Bernstein coefficients.
struct Hull {
    double least[max_tones], most[max_tones];

    Hull(const double* rows, int count, int terms) {
        std::copy_n(rows, count, least), std::copy_n(rows, count, most);
        for (int j = 1; j < terms; j++) {
            double b[max_tones], weight = 1;
            std::copy_n(rows, count, b);
            for (int k = 1; k <= j; k++) {
                weight *= double(j - k + 1) / (terms - k);
                for (int i = 0; i < count; i++) b[i] += weight * rows[k * count + i];
            }
            for (int i = 0; i < count; i++) least[i] = std::min(least[i], b[i]), most[i] = std::max(most[i], b[i]);
        }
    }
};

class SegmentCheck {
public:
    SegmentCheck(const Segment& segment, const Model* model, const Limits& limits, double rate)
        : s_(segment),
          model_(segment.flags & Segment::raw ? nullptr : model),
          limits_(limits),
          frequency_{frequency_hull(0), frequency_hull(1)},
          level_{level_hull(0), level_hull(1)} {
        if (model_) limits_.low = std::max(limits.low, model->low), limits_.high = std::min(limits.high, model->high);
        // Steering by half a turn detunes a tone by this much at most.
        if (s_.flags & Segment::steer) margin_ = 0.9375 * rate / double(s_.samples);
    }

    std::optional<Refusal> run() const {
        for (int a = 0; a < 2; a++)
            for (int i = 0; i < s_.axis[a].count; i++)
                if (auto refusal = check_tone(a, i)) return refusal;
        return model_ ? check_light() : check_raw_power();
    }

private:
    const Segment& s_;
    const Model* model_;
    Limits limits_;
    const Hull frequency_[2], level_[2];
    double margin_ = 0;

    Hull frequency_hull(int a) const { return {s_.axis[a].frequency(0), s_.axis[a].count, s_.axis[a].frequency_terms}; }
    Hull level_hull(int a) const { return {s_.axis[a].level(0), s_.axis[a].count, s_.axis[a].level_terms}; }

    std::optional<Refusal> check_tone(int a, int i) const {
        const Tones& t = s_.axis[a];
        constexpr double hertz = 1e-3;
        if (!(frequency_[a].most[i] + margin_ <= limits_.high + hertz)) {
            const Peak p = maximise([&](double u) { return t.frequency_at(i, u) + margin_; }, 64);
            if (!(p.value <= limits_.high + hertz)) return Refusal{Refusal::frequency, 0, a, i, p.u, p.value};
        }
        if (!(frequency_[a].least[i] - margin_ >= limits_.low - hertz)) {
            const Peak p = maximise([&](double u) { return margin_ - t.frequency_at(i, u); }, 64);
            if (!(-p.value >= limits_.low - hertz)) return Refusal{Refusal::frequency, 0, a, i, p.u, -p.value};
        }
        if (!(level_[a].least[i] >= -slack * level_[a].most[i])) {
            const Peak p = maximise([&](double u) { return -t.level_at(i, u); }, 64);
            if (!(p.value <= slack * level_[a].most[i])) return Refusal{Refusal::negative, 0, a, i, p.u, -p.value};
        }
        return {};
    }

    Refusal blame(Refusal::Kind kind, int a, Peak p) const {
        const Tones& t = s_.axis[a];
        int strongest = 0;
        for (int i = 1; i < t.count; i++)
            if (t.level_at(i, p.u) > t.level_at(strongest, p.u)) strongest = i;
        return {kind, 0, a, strongest, p.u, p.value};
    }

    std::optional<Refusal> check_raw_power() const {
        for (int a = 0; a < 2; a++) {
            const Tones& t = s_.axis[a];
            if (std::accumulate(level_[a].most, level_[a].most + t.count, 0.) <= limits_.power) continue;
            double sum[max_terms] = {};
            for (int k = 0; k < t.level_terms; k++) sum[k] = std::accumulate(t.level(k), t.level(k) + t.count, 0.);
            const Peak p = maximise([&](double u) { return horner(sum, u); }, 64);
            if (!(p.value <= limits_.power * (1 + slack))) return blame(Refusal::power, a, p);
        }
        return {};
    }

    double position(double frequency) const {
        return std::clamp((frequency - model_->low) / (model_->high - model_->low), 0., 1.);
    }

    // L with every tone at its brightest, and where the AODs are at their worst along its path.
    double load_bound() const {
        const int axes = model_->constants.axes;
        double far[2] = {}, loads = 1;
        const auto distance = [&](int a, double low, double high) {
            return std::max(model_->xi[a] - low, high - model_->xi[a]);
        };
        for (int a = 0; a < axes; a++)
            if (const int n = s_.axis[a].count)
                far[a] = distance(a, position(*std::min_element(frequency_[a].least, frequency_[a].least + n)),
                                  position(*std::max_element(frequency_[a].most, frequency_[a].most + n)));
        for (int a = 0; a < axes; a++) {
            double sum = 0;
            for (int i = 0; i < s_.axis[a].count; i++) {
                const double low = position(frequency_[a].least[i]), high = position(frequency_[a].most[i]);
                const auto zone = [&](double x) {
                    return model_->least_alpha[a].begin() + std::min(int(x * Model::zones), Model::zones - 1);
                };
                const double uv = distance(a, low, high) * far[1 - a], xi = 1 - std::max(0., model_->xi0) * uv * uv;
                sum +=
                    tone_load(std::max(0., level_[a].most[i]), xi * xi, *std::min_element(zone(low), zone(high) + 1));
            }
            loads *= sum;
        }
        return axes == 1 ? loads : std::sqrt(loads) * (1 - std::min(0., model_->xi0) * std::pow(far[0] * far[1], 2));
    }

    int search_steps() const {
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
        return 32 + int(std::min(1e6, speed / (model_->high - model_->low) * model_->constants.cells));
    }

    std::optional<Refusal> check_light() const {
        const double bound = load_bound();
        const double drive = std::pow(std::asin(std::sqrt(std::min(bound, 1.))) * 2 / std::numbers::pi, 2);
        double power[2][max_tones];
        const auto load = [&](double u) { return invert(*model_, s_, u, {power[0], power[1]}); };
        if (!(bound <= 1)) {
            const Peak p = maximise(load, search_steps());
            if (!(p.value <= 1 + slack)) return blame(Refusal::unreachable, 0, p);
        }
        for (int a = 0; a < model_->constants.axes; a++) {
            if (drive * model_->most_beta[a] <= limits_.power) continue;
            const auto sum = [&](double u) {
                return load(u), std::accumulate(power[a], power[a] + s_.axis[a].count, 0.);
            };
            const Peak p = maximise(sum, search_steps());
            if (!(p.value <= limits_.power * (1 + slack))) return blame(Refusal::power, a, p);
        }
        return {};
    }
};

}  // namespace

std::optional<Refusal> check(const Program& program, const Model* model, const Limits& limits) {
    for (size_t index = 0; index < program.segments.size(); index++)
        if (auto refusal = SegmentCheck(program.segments[index], model, limits, program.rate).run()) {
            refusal->segment = int(index);
            return refusal;
        }
    return {};
}

}  // namespace aod
