// Compiled without fused multiply-adds, which would undo the exact products below.
#include "segment.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <numbers>
#include <numeric>

namespace aod {
namespace {

AOD_INLINE double fraction(double x) { return x - ((x + 0x1.8p52) - 0x1.8p52); }

// A number to 32 digits, as the sum of two doubles.
struct Wide {
    double high, low;

    static Wide from(int64_t n) { return {double(n), double(n - int64_t(double(n)))}; }
    static AOD_INLINE Wide product(double a, double b) {
        const double ca = 134217729. * a, ah = ca - (ca - a), al = a - ah;
        const double cb = 134217729. * b, bh = cb - (cb - b), bl = b - bh;
        return {a * b, ((ah * bh - a * b) + ah * bl + al * bh) + al * bl};
    }
    Wide operator*(Wide b) const {
        const Wide p = product(high, b.high);
        return {p.high, p.low + high * b.low + low * b.high};
    }
    Wide operator/(Wide b) const {
        const double q = high / b.high;
        const Wide p = product(q, b.high);
        return {q, ((high - p.high) - p.low + low - q * b.low) / b.high};
    }
};

int used_terms(const double* series, int tones, int terms) {
    for (int k = terms - 1; k > 0; k--)
        for (int i = 0; i < tones; i++)
            if (series[i * terms + k] != 0) return k + 1;
    return 1;
}

Tones make_tones(const TonesView& view) {
    Tones t;
    const int n = t.count = view.tones;
    t.frequency_terms = used_terms(view.frequency, n, view.frequency_terms);
    t.level_terms = used_terms(view.level, n, view.level_terms);
    t.own_phase = view.own_phase;
    t.rows.resize(size_t(Tones::series + t.frequency_terms + t.level_terms) * n);
    double *end = t.row(Tones::end_frequency), *to = t.row(Tones::series);
    for (int k = 0; k < t.frequency_terms; k++)
        for (int i = 0; i < n; i++) end[i] += * to++ = view.frequency[i * view.frequency_terms + k];
    for (int k = 0; k < t.level_terms; k++)
        for (int i = 0; i < n; i++) *to++ = view.level[i * view.level_terms + k];

    const double* start = t.frequency(0);
    t.order.resize(n);
    std::iota(t.order.begin(), t.order.end(), 0);
    if (!std::is_sorted(start, start + n))
        std::stable_sort(t.order.begin(), t.order.end(), [&](int i, int j) { return start[i] < start[j]; });
    const double narahashi = n > 1 ? 0.5 / (n - 1) : 0;
    for (int rank = 0; rank < n; rank++) {
        const int i = t.order[rank];
        t.row(Tones::start_phase)[i] = view.phase ? std::remainder(view.phase[i] / (2 * std::numbers::pi), 1.)
                                                  : fraction(narahashi * rank * (rank - 1));
    }
    return t;
}

// Near saturation the model needs float64, and a still segment needs it only once.
void store_powers(Segment& segment, const Model* model) {
    if (!model || segment.flags & Segment::raw || !segment.still()) return;
    invert(*model, segment, 0, {segment.axis[0].row(Tones::still_power), segment.axis[1].row(Tones::still_power)});
    segment.powers_for = model->id;
}

double series_at(const double* first, int stride, int terms, double u) {
    double sum = first[(terms - 1) * stride];
    for (int k = terms - 2; k >= 0; k--) sum = sum * u + first[k * stride];
    return sum;
}

}  // namespace

double Tones::frequency_at(int tone, double u) const {
    return series_at(frequency(0) + tone, count, frequency_terms, u);
}
double Tones::level_at(int tone, double u) const { return series_at(level(0) + tone, count, level_terms, u); }

bool Segment::still() const {
    return std::all_of(axis, axis + 2, [](const Tones& t) { return t.frequency_terms <= 1 && t.level_terms <= 1; });
}

void Segment::turns_after(int a, int64_t elapsed, double rate, double* __restrict turns) const {
    const Tones& t = axis[a];
    std::fill_n(turns, t.count, 0.);
    const Wide u = Wide::from(elapsed) / Wide::from(samples);
    Wide time = Wide::from(elapsed) / Wide{rate, 0};
    for (int k = 0; k < t.frequency_terms; k++, time = time * u) {
        const Wide weight = time / Wide{k + 1., 0};
        const double* frequency = t.frequency(k);
        for (int i = 0, n = t.count; i < n; i++) {
            const Wide p = Wide::product(frequency[i], weight.high);
            turns[i] += fraction(p.high) + (p.low + frequency[i] * weight.low);
        }
    }
}

void Program::add(int64_t samples, int flags, const TonesView (&view)[2], const Model* model) {
    Segment& s = segments.emplace_back(Segment{samples, flags, 0, {make_tones(view[0]), make_tones(view[1])}});
    for (int a = 0; a < 2; a++) s.turns_after(a, samples, rate, s.axis[a].row(Tones::advance));
    store_powers(s, model);
}

void Program::finish(const Model* model) {
    const Segment& s = segments.back();
    last.flags = s.flags & Segment::raw;
    for (int a = 0; a < 2; a++) {
        const Tones& t = s.axis[a];
        double level[max_tones];
        for (int i = 0; i < t.count; i++) {
            // What rounding leaves of a ramp to zero would, under the model's fourth root, be seen as light.
            const double end = t.level_at(i, 1), start = t.level(0)[i];
            level[i] = end > 1e-13 * start ? end : 0;
        }
        last.axis[a] = make_tones({t.count, 1, 1, t.row(Tones::end_frequency), level, nullptr});
    }
    store_powers(last, model);
}

Model make_model(double low, double high, int axes, int points, const double* alpha, const double* beta,
                 const double (&coupling)[3], double smooth_sweep, double rate) {
    static std::atomic<uint64_t> made{0};
    Model m{};
    const double span = high - low;
    const int cells = points - 1;
    m.id = ++made, m.low = low, m.high = high, m.smooth_sweep = smooth_sweep / rate, m.xi0 = coupling[0];
    for (int a = 0; a < axes; a++, alpha += points, beta += points) {
        m.xi[a] = (coupling[1 + a] - low) / span;
        m.alpha[a].assign(alpha, alpha + points);
        m.beta[a].assign(beta, beta + points);
        m.most_beta[a] = *std::max_element(beta, beta + points);
        for (int i = 0; i < cells; i++)
            m.cells[a].push_back(
                {float(alpha[i]), float(alpha[i + 1] - alpha[i]), float(beta[i]), float(beta[i + 1] - beta[i])});
        for (int z = 0; z < Model::zones; z++)
            m.least_alpha[a].push_back(*std::min_element(alpha + z * cells / Model::zones,
                                                         alpha + std::min(points, (z + 1) * cells / Model::zones + 2)));
    }
    m.constants = {low / rate, rate / span, float(m.xi0), {float(m.xi[0]), float(m.xi[1])}, cells, axes};
    return m;
}

double invert(const Model& model, const Segment& segment, double u, double* const (&power)[2]) {
    const int axes = model.constants.axes, cells = model.constants.cells;
    const double per_span = 1 / (model.high - model.low);
    double position[2][max_tones], sum[2] = {};
    Moments<double> moments[2] = {};
    for (int a = 0; a < axes; a++)
        for (int i = 0; i < segment.axis[a].count; i++) {
            position[a][i] = (segment.axis[a].frequency_at(i, u) - model.low) * per_span;
            power[a][i] = std::max(0., segment.axis[a].level_at(i, u));
            moments[a].add(power[a][i], position[a][i] - model.xi[a]);
        }
    for (int a = 0; a < axes; a++) {
        const auto coupling = Coupling<double>::from(moments[1 - a], model.xi0);
        for (int i = 0; i < segment.axis[a].count; i++) {
            const double x = std::clamp(position[a][i], 0., 1.) * cells;
            const int cell = std::min(int(x), cells - 1);
            const auto at = [&](const std::vector<double>& y) {
                return y[cell] + (y[cell + 1] - y[cell]) * (x - cell);
            };
            const double l = tone_load(power[a][i], coupling.at(position[a][i] - model.xi[a]), at(model.alpha[a]));
            sum[a] += l;
            power[a][i] = l * at(model.beta[a]);
        }
    }
    const double load =
        axes == 1 ? sum[0]
                  : std::sqrt(Coupling<double>::from(moments[1], model.xi0).mean(moments[0]) * sum[0] * sum[1]);
    const double gain = std::asin(std::sqrt(std::min(load, 1.))) * 2 / std::numbers::pi;
    for (int a = 0; a < axes; a++)
        for (int i = 0, n = segment.axis[a].count; i < n; i++) power[a][i] *= gain * gain / (sum[a] + tiny);
    return load;
}

}  // namespace aod
