// Compiled without fused multiply-adds, which would undo the exact products below.
#include "segment.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <numbers>
#include <numeric>

#include "periods.hpp"

namespace aod {
namespace {

// What rounding leaves of a ramp to zero would, under the model's fourth root, be seen as light.
constexpr double rounding_residue = 1e-13;
constexpr double unseen_turns = 1e-3;  // a change of phase that leaves the envelope as it was

// A number to 32 digits, as the sum of two doubles.
struct Wide {
    double high, low;

    static Wide from(int64_t n) { return {double(n), double(n - int64_t(double(n)))}; }

    // Veltkamp's split into two halves of 26 bits, whose products are exact.
    static AOD_INLINE Wide halves(double x) {
        const double scaled = (0x1p27 + 1) * x;
        const double upper = scaled - (scaled - x);
        return {upper, x - upper};
    }
    static AOD_INLINE Wide product(double a, double b) {
        const Wide p = halves(a);
        const Wide q = halves(b);
        return {a * b, ((p.high * q.high - a * b) + p.high * q.low + p.low * q.high) + p.low * q.low};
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

// Turns a table with a row for each tone into one with a row for each term, and sums each tone's series at u = 1.
void transpose(const double* from, int tones, int stride, int terms, double* to, double* end) {
    for (int k = 0; k < terms; k++)
        for (int i = 0; i < tones; i++) {
            to[k * tones + i] = from[i * stride + k];
            end[i] += from[i * stride + k];
        }
}

void sort_by_frequency(Tones& t) {
    const double* start = t.frequency(0);
    t.order.resize(t.count);
    std::iota(t.order.begin(), t.order.end(), 0);
    const auto lower = [&](int i, int j) { return start[i] < start[j] || (start[i] == start[j] && i < j); };
    if (!std::is_sorted(start, start + t.count)) std::sort(t.order.begin(), t.order.end(), lower);
}

void give_narahashi_phases(Tones& t) {
    const double curvature = t.count > 1 ? 0.5 / (t.count - 1) : 0;
    for (int rank = 0; rank < t.count; rank++)
        t.row(Tones::given_phase)[t.order[rank]] = wrapped(curvature * rank * (rank - 1));
}

Tones make_tones(const TonesView& view) {
    Tones t;
    const int n = view.tones;
    t.count = n;
    t.frequency_terms = used_terms(view.frequency, n, view.frequency_terms);
    t.level_terms = used_terms(view.level, n, view.level_terms);
    t.rule = view.rule;
    t.rows.resize(size_t(Tones::series + t.frequency_terms + t.level_terms) * n);
    double* end_level = t.row(Tones::end_level);
    transpose(view.frequency, n, view.frequency_terms, t.frequency_terms, t.row(Tones::series),
              t.row(Tones::end_frequency));
    transpose(view.level, n, view.level_terms, t.level_terms, t.row(Tones::series + t.frequency_terms), end_level);
    for (int i = 0; i < n && t.level_terms > 1; i++) {
        const double size = std::max(t.level(0)[i], std::abs(t.level(1)[i]));
        if (end_level[i] <= rounding_residue * size) end_level[i] = 0;
    }
    t.detuned = view.detuning != nullptr;
    if (t.detuned) std::copy_n(view.detuning, n, t.row(Tones::detuning));
    sort_by_frequency(t);
    if (!view.phase) give_narahashi_phases(t);
    for (int i = 0; i < n && view.phase; i++)
        t.row(Tones::given_phase)[i] = std::remainder(view.phase[i] / (2 * std::numbers::pi), 1.);
    return t;
}

// Whether each term of the frequency series is a straight line over the tones' start frequencies.
bool moves_as_one(const Tones& t, double seconds) {
    if (t.count < 3 || t.frequency_terms == 1) return true;
    const double* start = t.frequency(0);
    const int lowest = t.order.front();
    const int highest = t.order.back();
    const double width = start[highest] - start[lowest];
    for (int k = 1; k < t.frequency_terms; k++) {
        const double* term = t.frequency(k);
        const double slope = width > 0 ? (term[highest] - term[lowest]) / width : 0;
        for (int i = 0; i < t.count; i++) {
            const double off_the_line = term[i] - term[lowest] - slope * (start[i] - start[lowest]);
            if (std::abs(off_the_line) * seconds > unseen_turns) return false;
        }
    }
    return true;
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

double Tones::slope_at(int tone, double u) const {
    double sum = 0;
    for (int k = frequency_terms - 1; k >= 1; k--) sum = sum * u + k * frequency(k)[tone];
    return sum;
}

void Tones::stand_at(int tones, const double* frequencies, const double* levels) {
    count = tones;
    frequency_terms = 1;
    level_terms = 1;
    rows.assign(size_t(series + 2) * count, 0.);
    std::copy_n(frequencies, count, row(series));
    std::copy_n(frequencies, count, row(end_frequency));
    std::copy_n(levels, count, row(series + 1));
    std::copy_n(levels, count, row(end_level));
    sort_by_frequency(*this);
    give_narahashi_phases(*this);
}

bool Segment::still() const {
    return std::all_of(axis, axis + 2, [](const Tones& t) { return t.frequency_terms <= 1 && t.level_terms <= 1; });
}

void Segment::turns_after(int a, int64_t elapsed, double rate, double* __restrict turns) const {
    const Tones& t = axis[a];
    const int n = t.count;
    std::fill_n(turns, n, 0.);
    const Wide u = Wide::from(elapsed) / Wide::from(samples);
    Wide time = Wide::from(elapsed) / Wide{rate, 0};
    for (int k = 0; k < t.frequency_terms; k++) {
        const Wide weight = time / Wide{k + 1., 0};
        const double* frequency = t.frequency(k);
        for (int i = 0; i < n; i++) {
            const Wide p = Wide::product(frequency[i], weight.high);
            turns[i] += wrapped(p.high) + (p.low + frequency[i] * weight.low);
        }
        time = time * u;
    }
    for (int i = 0; i < n && t.detuned; i++) turns[i] += wrapped(t.row(Tones::detuning)[i] * (double(elapsed) / rate));
}

void Program::add(int index, int64_t samples, int flags, const TonesView (&view)[2], const Model* model) {
    if (!segments.empty() && segments.back().samples == 0) segments.pop_back();
    Segment& s = segments.emplace_back(Segment{samples, flags, index, 0, {make_tones(view[0]), make_tones(view[1])}});
    if (samples == 0) return;
    if (!view[0].detuning) find_period(s, rate, frequency_tolerance);
    for (int a = 0; a < 2; a++) {
        s.turns_after(a, samples, rate, s.axis[a].row(Tones::advance));
        s.axis[a].keeps_shape = moves_as_one(s.axis[a], double(samples) / rate);
    }
    store_powers(s, model);
}

void Program::finish(const Model* model) {
    Segment& ending = segments.back();
    last.flags = ending.flags & Segment::raw;
    last.index = ending.index;
    for (int a = 0; a < 2; a++) {
        const Tones& t = ending.axis[a];
        last.axis[a].stand_at(t.count, t.row(Tones::end_frequency), t.row(Tones::end_level));
        const bool phases_still_apply = t.rule != PhaseRule::carry && ending.still();
        if (!phases_still_apply) continue;
        last.axis[a].rule = t.rule == PhaseRule::steered ? PhaseRule::steered : PhaseRule::fresh_only;
        std::copy_n(t.row(Tones::given_phase), t.count, last.axis[a].row(Tones::given_phase));
    }
    store_powers(last, model);
    find_period(last, rate, frequency_tolerance);
    if (ending.samples > 0) return;
    if (segments.size() > 1) return segments.pop_back();
    ending.samples = 1;  // a request must play something
    for (int a = 0; a < 2; a++) ending.turns_after(a, 1, rate, ending.axis[a].row(Tones::advance));
}

size_t Program::bytes() const {
    size_t sum = 0;
    for (const Segment& s : segments)
        sum += sizeof s + sizeof(double) * (s.axis[0].rows.size() + s.axis[1].rows.size());
    return sum;
}

Model make_model(double low, double high, int axes, int points, const double* alphas, const double* betas,
                 const double (&coupling)[3], double smooth_sweep, double rate) {
    static std::atomic<uint64_t> made{0};
    const double span = high - low;
    const int cells = points - 1;
    Model m{};
    m.id = ++made;
    m.low = low;
    m.high = high;
    m.smooth_sweep = smooth_sweep / rate;
    m.xi0 = coupling[0];
    for (int a = 0; a < axes; a++) {
        const double* alpha = alphas + a * points;
        const double* beta = betas + a * points;
        m.xi[a] = (coupling[1 + a] - low) / span;
        m.alpha[a].assign(alpha, alpha + points);
        m.beta[a].assign(beta, beta + points);
        m.most_beta[a] = *std::max_element(beta, beta + points);
        for (int i = 0; i < cells; i++)
            m.cells[a].push_back(
                {float(alpha[i]), float(alpha[i + 1] - alpha[i]), float(beta[i]), float(beta[i + 1] - beta[i])});
        for (int zone = 0; zone < Model::zones; zone++) {
            const int first = zone * cells / Model::zones;
            const int end = std::min(points, (zone + 1) * cells / Model::zones + 2);
            m.least_alpha[a].push_back(*std::min_element(alpha + first, alpha + end));
        }
    }
    m.constants = {low / rate, rate / span, float(m.xi0), {float(m.xi[0]), float(m.xi[1])}, cells, axes};
    return m;
}

double invert(const Model& model, const Segment& segment, double u, double* const (&power)[2]) {
    const int axes = model.constants.axes;
    const int cells = model.constants.cells;
    const double per_span = 1 / (model.high - model.low);
    double position[2][max_tones];
    double sum[2] = {};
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
    const double mean_coupling = Coupling<double>::from(moments[1], model.xi0).mean(moments[0]);
    const double load = axes == 1 ? sum[0] : std::sqrt(mean_coupling * sum[0] * sum[1]);
    const double gain = std::asin(std::sqrt(std::min(load, 1.))) * 2 / std::numbers::pi;
    for (int a = 0; a < axes; a++) {
        const double scale = gain * gain / (sum[a] + tiny);
        for (int i = 0; i < segment.axis[a].count; i++) power[a][i] *= scale;
    }
    return load;
}

}  // namespace aod
