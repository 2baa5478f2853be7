#include "inverse_model.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>

namespace aod {

Model make_model(double low, double high, int axes, int points, const double* alphas, const double* betas,
                 const double (&coupling)[3], double ceiling, double smooth_sweep, double rate) {
    static std::atomic<uint64_t> last_id{0};
    const double span = high - low;
    const int cells = points - 1;
    Model model{};
    model.id = ++last_id;
    model.low = low;
    model.high = high;
    model.smooth_sweep = smooth_sweep / rate;
    model.xi0 = coupling[0];
    model.ceiling = ceiling;
    for (int a = 0; a < axes; a++) {
        const double* alpha = alphas + a * points;
        const double* beta = betas + a * points;
        model.xi[a] = (coupling[1 + a] - low) / span;
        model.alpha[a].assign(alpha, alpha + points);
        model.beta[a].assign(beta, beta + points);
        model.max_beta[a] = *std::max_element(beta, beta + points);
        for (int i = 0; i < cells; i++)
            model.cells[a].push_back(
                {float(alpha[i]), float(alpha[i + 1] - alpha[i]), float(beta[i]), float(beta[i + 1] - beta[i])});
        // Each zone's bound covers every point of the tables that interpolation in that zone can reach.
        for (int zone = 0; zone < Model::zones; zone++) {
            const int first = zone * cells / Model::zones;
            const int end = std::min(points, (zone + 1) * cells / Model::zones + 2);
            model.min_alpha[a].push_back(*std::min_element(alpha + first, alpha + end));
        }
    }
    model.constants = {.low = low / rate,
                       .per_span = rate / span,
                       .xi0 = float(model.xi0),
                       .xi = {float(model.xi[0]), float(model.xi[1])},
                       .ceiling = float(ceiling),
                       .cells = cells,
                       .axes = axes};
    return model;
}

double invert_model(const Model& model, const Segment& segment, double u, double* const (&power)[2]) {
    const int axes = model.constants.axes;
    const int cells = model.constants.cells;
    const double per_span = 1 / (model.high - model.low);
    double position[2][max_tones];
    double load_sum[2] = {};
    Moments<double> moments[2] = {};
    // `power` holds intermediate results along the way. First it holds the targets T.
    for (int a = 0; a < axes; a++)
        for (int i = 0; i < segment.axis[a].count; i++) {
            position[a][i] = (segment.axis[a].frequency_at(i, u) - model.low) * per_span;
            power[a][i] = std::max(0., segment.axis[a].level_at(i, u));
            moments[a].add(power[a][i], position[a][i] - model.xi[a]);
        }
    for (int a = 0; a < axes; a++) {
        const auto coupling = Coupling<double>::from(moments[1 - a], model.xi0);
        // Next it holds beta times each tone's load.
        for (int i = 0; i < segment.axis[a].count; i++) {
            const double x = std::clamp(position[a][i], 0., 1.) * cells;
            const int cell = std::min(int(x), cells - 1);
            const auto interpolate = [&](const std::vector<double>& y) {
                return y[cell] + (y[cell + 1] - y[cell]) * (x - cell);
            };
            const double tone_coupling = coupling.at(position[a][i] - model.xi[a]);
            const double own_load = tone_load(power[a][i], tone_coupling, interpolate(model.alpha[a]));
            load_sum[a] += own_load;
            power[a][i] = own_load * interpolate(model.beta[a]);
        }
    }
    // Finally it is scaled by gain^2 / sum(l), which makes it the power fraction.
    const double load = total_load(axes, model.xi0, moments, load_sum, [](double x) { return std::sqrt(x); });
    for (int a = 0; a < axes; a++) {
        const double gain = saturation_gain(axis_load(a, load, segment.balance_at(u), model.ceiling));
        const double scale = gain * gain / (load_sum[a] + division_guard);
        for (int i = 0; i < segment.axis[a].count; i++) power[a][i] *= scale;
    }
    return load;
}

}  // namespace aod
