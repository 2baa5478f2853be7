// The model over one span of a piece, reduced to polynomials.
//
// A tone's amplitude is sqrt(share) * gain. The share, beta l / sum(l), is smooth even where light rises from
// nothing, so a quintic through eight knots holds it. The gain is common to all tones and holds the roots that
// no polynomial follows; it is computed from L^2 = sum(Tx) sum(Ty) M, of which only M is fitted.
// Where it hardly changes, as in a move, it is folded into the shares, and costs nothing at each sample.
#pragma once

#include "../loop/synthesiser.hpp"
#include "table.hpp"

namespace aod {
namespace {

constexpr int knots = 8;
constexpr int max_groups = max_tones / lanes;

// One axis of a piece, read a vector of tones at a time.
struct Axis {
    const double* rows;
    ToneTable table;

    AOD_INLINE int groups() const { return (table.tones + lanes - 1) / lanes; }
    AOD_INLINE Doubles row(int index, int group) const {
        return load_doubles(rows + index * table.stride + group * lanes);
    }
    AOD_INLINE void series(int first_row, int group, Doubles (&c)[max_terms]) const {
        AOD_UNROLL for (int k = 0; k < max_terms; k++)
            c[k] = row(first_row + k, group);
    }
};

// The zeros of the eighth Chebyshev polynomial.
constexpr float knot_at[knots] = {0.98078528f,  0.83146961f,  0.55557023f,  0.19509032f,
                                  -0.19509032f, -0.55557023f, -0.83146961f, -0.98078528f};

struct Chebyshev {
    float weight[knots][knots / 2] = {};
    constexpr Chebyshev() {
        for (int j = 0; j < knots / 2; j++) {
            double before = knot_at[j];
            double now = 1;
            for (int k = 0; k < knots; k++) {
                weight[k][j] = float(now * (k ? 2 : 1) / knots);
                const double next = 2 * now * knot_at[j] - before;
                before = now;
                now = next;
            }
        }
    }
};
constexpr Chebyshev chebyshev;

// Fits a quintic to values at the knots, and returns the size of what it leaves out.
template <class F>
AOD_INLINE F fit_quintic(const F (&value)[knots], F (&series)[max_terms]) {
    F c[knots] = {};
    AOD_UNROLL for (int j = 0; j < knots / 2; j++) {
        // Measured from one knot, so that a constant gives exactly no slope.
        const F even = (value[j] - value[3]) + (value[knots - 1 - j] - value[3]);
        const F odd = value[j] - value[knots - 1 - j];
        AOD_UNROLL for (int k = 0; k < knots; k++)
            c[k] += chebyshev.weight[k][j] * (k % 2 ? odd : even);
    }
    series[0] = c[0] - c[2] + c[4] + value[3];
    series[1] = c[1] - 3.f * c[3] + 5.f * c[5];
    series[2] = 2.f * c[2] - 8.f * c[4];
    series[3] = 4.f * c[3] - 20.f * c[5];
    series[4] = 8.f * c[4];
    series[5] = 16.f * c[5];
    return greater(c[6], -c[6]) + greater(c[7], -c[7]);
}

using KnotMoments = float[3][knots];  // m0, m2 and m4

AOD_INLINE Moments<float> at_knot(const KnotMoments& moments, int j) {
    return {moments[0][j], moments[1][j], moments[2][j]};
}

// What a fit may leave out: a share of the signal, and a floor in LSB.
constexpr float gain_share = 2e-4f;
constexpr float gain_floor = 0.33f;
constexpr float rms_share = 1.2e-4f;
constexpr float rms_floor = 0.3f;
constexpr float worst_lsb = 5;
constexpr float flat_gain = 0.04f;  // the change of L^2 over a span, up to which the shares absorb the gain

class Envelope {
public:
    double centre, half;  // samples; the series are in x = (age - centre) / half
    Floats share[2][max_groups][max_terms];
    float peak_gain;  // LSB
    bool steady;      // no amplitude changes
    bool folded;      // the shares are squared amplitudes in LSB, and the gain is 1

    // Returns the error as a multiple of what is allowed: above 1, the span must be shorter.
    float fit(const Axis (&axis)[2], const Model* model, double first, int count) {
        centre = first + 0.5 * (count - 1);
        half = count > 1 ? 0.5 * (count - 1) : 1;
        steady = true;
        for (const Axis& a : axis) steady &= a.table.level_terms <= 1 && (!model || a.table.frequency_terms <= 1);
        if (!model) {
            copy_powers(axis);
            return 0;
        }
        pair_ = model->constants.axes == 2;
        const double reach = count > 1 ? half : 0;
        KnotMoments moments[2];
        for (int a = 0; a < 2; a++) sample_targets(a, axis[a], *model, reach, moments[a]);
        float mean_load[2][knots], per_load[2][knots];
        for (int a = 0; a < 2; a++) sample_loads(a, axis[a], *model, moments[1 - a], mean_load[a], per_load[a]);

        float factor[knots];
        float product[knots < lanes ? lanes : knots] = {};
        float top = 0;
        float bottom = 1;
        for (int j = 0; j < knots; j++) {
            const Moments<float> x = at_knot(moments[0], j);
            const Moments<float> y = at_knot(moments[1], j);
            const float across =
                mean_load[1][j] / (y.m0 + tiny) * Coupling<float>::from(y, model->constants.xi0).mean(x);
            factor[j] = mean_load[0][j] / (x.m0 + tiny) * (pair_ ? across : 1);
            product[j] = x.m0 * (pair_ ? y.m0 : 1) * factor[j];
        }
        for (int j = 0; j < knots; j++) {
            top = greater(top, product[j]);
            bottom = lesser(bottom, product[j]);
        }
        const float factor_error = fit_quintic(factor, factor_) / (factor_[0] + tiny);
        Floats probe = splat(top);
        probe[1] *= 1 - factor_error;
        const Floats probed = gain_of(probe);
        float error = (probed[0] - probed[1]) / (gain_share * probed[0] + gain_floor);
        folded = top - bottom <= flat_gain * lesser(top, 1 - top);
        peak_gain = folded ? 1 : probed[0];
        if (folded) fold(product, per_load);
        for (int a = 0; a < 2; a++) error = greater(error, fit_shares(a, axis[a].groups(), per_load[a]));
        return count > 1 ? error : 0;
    }

    // The gain in LSB at `offset` samples from the centre.
    AOD_INLINE Floats gain(Floats offset) const {
        const Doubles wide = widen(offset);
        Floats product = greater(narrow(horner(total_[0], wide)), Floats{});
        if (pair_) product *= greater(narrow(horner(total_[1], wide)), Floats{});
        return gain_of(product * horner(factor_, offset * float(1 / half)));
    }

private:
    bool pair_;
    double total_[2][max_terms];  // sum(T), in samples from the centre; double, since it cancels near its zeros
    float factor_[max_terms];     // M
    Floats target_[2][max_groups][knots], position_[2][max_groups][knots];

    AOD_INLINE Floats gain_of(Floats product) const {
        return saturation_gain(pair_ ? root(product) : product, [](Floats x) { return root(x); }) * full_scale;
    }

    AOD_INLINE void fold(float* product, float (&per_load)[2][knots]) const {
        for (int j = 0; j < knots; j += lanes) {
            const Floats gain = gain_of(load(product + j));
            store(product + j, gain * gain);
        }
        for (auto& axis : per_load)
            for (int j = 0; j < knots; j++) axis[j] *= product[j];
    }

    void copy_powers(const Axis (&axis)[2]) {
        peak_gain = 1;
        folded = true;
        for (int a = 0; a < 2; a++) {
            for (int g = 0; g < axis[a].groups(); g++) {
                Doubles c[max_terms];
                axis[a].series(level_row, g, c);
                if (!steady) shift_series(c, centre);
                double scale = double(full_scale) * full_scale;
                for (int k = 0; k < max_terms; k++) {
                    share[a][g][k] = narrow(c[k] * scale);
                    scale *= half;
                }
            }
        }
    }

    AOD_STAGE void sample_targets(int a, const Axis& axis, const Model& model, double reach, KnotMoments& moments) {
        const ModelConstants& m = model.constants;
        Doubles levels[max_terms] = {};
        for (int g = 0; g < axis.groups(); g++) {
            Doubles c[max_terms];
            axis.series(frequency_row, g, c);
            shift_series(c, centre);
            c[0] = c[0] + -m.low;
            Floats path[max_terms];
            double scale = m.per_span;
            AOD_UNROLL for (int k = 0; k < max_terms; k++) {
                path[k] = narrow(c[k] * scale);
                scale *= reach;
            }
            AOD_UNROLL for (int j = 0; j < knots; j++)
                position_[a][g][j] = horner(path, knot_at[j]);

            Floats(&target)[knots] = target_[a][g];
            if (axis.table.level_terms <= 1) {
                const Doubles level = axis.row(level_row, g);
                levels[0] += level;
                AOD_UNROLL for (Floats& t : target)
                    t = greater(narrow(level), Floats{});
            } else {
                axis.series(level_row, g, c);
                AOD_UNROLL for (int k = 0; k < max_terms; k++)
                    levels[k] += c[k];
                AOD_UNROLL for (int j = 0; j < knots; j++)
                    target[j] = greater(narrow(horner(c, centre + reach * knot_at[j])), Floats{});
            }
        }
        Floats sums[3][knots];
        AOD_UNROLL for (int j = 0; j < knots; j++) {
            Moments<Floats> sum = {};
            for (int g = 0; g < axis.groups(); g++) sum.add(target_[a][g][j], position_[a][g][j] - m.xi[a]);
            sums[0][j] = sum.m0;
            sums[1][j] = sum.m2;
            sums[2][j] = sum.m4;
        }
        AOD_UNROLL for (int k = 0; k < 3; k++)
            totals(sums[k], moments[k]);
        AOD_UNROLL for (int k = 0; k < max_terms; k++) {
            const HalfDoubles both = levels[k].low + levels[k].high;
            double sum = 0;
            if (k == 0 || k < axis.table.level_terms)
                for (int i = 0; i < lanes / 2; i++) sum += both[i];
            total_[a][k] = sum;
        }
        shift_series(total_[a], centre);
    }

    // Replaces each target by beta l.
    AOD_STAGE void sample_loads(int a, const Axis& axis, const Model& model, const KnotMoments& other,
                                float (&sum)[knots], float (&per_sum)[knots]) {
        const ModelConstants m = model.constants;
        const Cell* cells = model.cells[a].data();
        Coupling<float> coupling[knots];
        for (int j = 0; j < knots; j++) coupling[j] = Coupling<float>::from(at_knot(other, j), m.xi0);
        Floats loads[knots] = {};
        for (int g = 0; g < axis.groups(); g++) {
            // Three short loops keep many reads of the table under way at once.
            TablePlace place[knots];
            Floats alpha[knots], beta[knots];
            AOD_UNROLL for (int j = 0; j < knots; j++)
                place[j].find(m.cells, position_[a][g][j]);
            asm("" : "+m"(place));  // or the compiler takes the offsets from registers after all
            _Pragma("GCC unroll 1") for (int j = 0; j < knots; j++) look_up(cells, place[j], alpha[j], beta[j]);
            AOD_UNROLL for (int j = 0; j < knots; j++) {
                const Floats l = tone_load(target_[a][g][j], coupling[j].at(position_[a][g][j] - m.xi[a]), alpha[j]);
                loads[j] += l;
                target_[a][g][j] = l * beta[j];
            }
        }
        totals(loads, sum);
        for (int j = 0; j < knots; j++) per_sum[j] = 1 / (sum[j] + tiny);
    }

    AOD_STAGE float fit_shares(int a, int groups, const float (&per_load)[knots]) {
        Floats power = {};
        Floats mean_error = {};
        Floats worst_error = {};  // all are squared amplitudes
        for (int g = 0; g < groups; g++) {
            Floats value[knots];
            Floats least = splat(1e30f);
            Floats mean = {};
            AOD_UNROLL for (int j = 0; j < knots; j++) {
                value[j] = target_[a][g][j] * per_load[j];
                least = lesser(least, value[j]);
                mean += value[j] * (1.f / knots);
            }
            const Floats miss = fit_quintic(value, share[a][g]);
            least = lesser(least, lesser(horner(share[a][g], 1.f), horner(share[a][g], -1.f)));
            power += mean;
            mean_error += miss * miss / (8.f * mean + tiny);
            worst_error += miss * miss / (4.f * greater(least, Floats{}) + miss + tiny);
        }
        const auto lsb = [&](Floats squares) { return __builtin_sqrtf(total(squares)) * peak_gain; };
        return greater(lsb(mean_error) / (rms_share * lsb(power) + rms_floor), lsb(worst_error) / worst_lsb);
    }
};

}  // namespace
}  // namespace aod
