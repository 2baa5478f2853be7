// Reduces the model to polynomials over one interval of a span. docs/model.md defines the symbols T, l, beta and L.
//
// A tone's amplitude is sqrt(share) * gain, where
//
//     share = beta l / sum(l)        gain = full_scale (2 / pi) arcsin(sqrt(L))
//
// The share is smooth even where light rises from zero, so a quintic that is fitted at eight knots follows it. The gain
// is common to all tones, and contains the roots that no polynomial can follow. It is computed from L^2 = sum(Tx)
// sum(Ty) M, or L = sum(Tx) M with one axis, where only the smooth factor M is fitted. Where the gain hardly changes,
// as in a move, it is folded into the shares and then costs nothing per sample. In a balanced span, each axis has a
// gain of its own, with the axis's load in the place of L.
#pragma once

#include "../loop/synthesiser.hpp"
#include "table.hpp"

namespace aod {
namespace {

constexpr int knot_count = 8;
constexpr int padded_knot_count = knot_count < lanes ? lanes : knot_count;  // This many fill whole vectors.
constexpr int max_tone_vectors = max_tones / lanes;

// Reads the tone table of one axis of a span. A tone vector is as many consecutive tones as there are lanes.
struct AxisTable {
    const double* rows;
    ToneTableLayout table;

    AOD_INLINE int tone_vectors() const { return (table.tones + lanes - 1) / lanes; }
    AOD_INLINE Doubles row(int index, int vector) const {
        return load_doubles(rows + index * table.stride + vector * lanes);
    }
    AOD_INLINE void series(int first_row, int vector, Doubles (&c)[max_terms]) const {
        AOD_UNROLL for (int k = 0; k < max_terms; k++)
            c[k] = row(first_row + k, vector);
    }
};

// The knots are the zeros of the eighth Chebyshev polynomial.
constexpr float knot_position[knot_count] = {0.98078528f,  0.83146961f,  0.55557023f,  0.19509032f,
                                             -0.19509032f, -0.55557023f, -0.83146961f, -0.98078528f};

// weight[k][j] is the contribution of the value at knot j to the k-th Chebyshev coefficient. The knots are symmetric,
// so half of them are enough.
struct ChebyshevWeights {
    float weight[knot_count][knot_count / 2] = {};
    constexpr ChebyshevWeights() {
        for (int j = 0; j < knot_count / 2; j++) {
            double previous = knot_position[j];
            double current = 1;
            for (int k = 0; k < knot_count; k++) {
                weight[k][j] = float(current * (k ? 2 : 1) / knot_count);
                const double next = 2 * current * knot_position[j] - previous;
                previous = current;
                current = next;
            }
        }
    }
};
constexpr ChebyshevWeights chebyshev;

// Fits a quintic to the values at the knots, and returns the size of the two Chebyshev terms that it leaves out.
template <class F>
AOD_INLINE F fit_quintic(const F (&value)[knot_count], F (&series)[max_terms]) {
    F c[knot_count] = {};
    AOD_UNROLL for (int j = 0; j < knot_count / 2; j++) {
        // The values are measured from one knot's, so that a constant gives a slope of exactly zero.
        const F even = (value[j] - value[3]) + (value[knot_count - 1 - j] - value[3]);
        const F odd = value[j] - value[knot_count - 1 - j];
        AOD_UNROLL for (int k = 0; k < knot_count; k++)
            c[k] += chebyshev.weight[k][j] * (k % 2 ? odd : even);
    }
    // This converts the Chebyshev coefficients to those of a power series.
    series[0] = c[0] - c[2] + c[4] + value[3];
    series[1] = c[1] - 3.f * c[3] + 5.f * c[5];
    series[2] = 2.f * c[2] - 8.f * c[4];
    series[3] = 4.f * c[3] - 20.f * c[5];
    series[4] = 8.f * c[4];
    series[5] = 16.f * c[5];
    return maximum(c[6], -c[6]) + maximum(c[7], -c[7]);
}

using KnotMoments = float[3][knot_count];  // m0, m2 and m4 at each knot

AOD_INLINE Moments<float> at_knot(const KnotMoments& moments, int j) {
    return {moments[0][j], moments[1][j], moments[2][j]};
}

// The tolerances of a fit. The gain's error and the amplitudes' rms error each have a relative and an absolute part.
constexpr float gain_tolerance = 2e-4f;
constexpr float gain_tolerance_lsb = 0.33f;
constexpr float rms_tolerance = 1.2e-4f;
constexpr float rms_tolerance_lsb = 0.3f;
constexpr float peak_tolerance_lsb = 5;

// The gain is folded into the shares if L^2 changes by at most this fraction of its distance from 0 and from 1.
constexpr float max_folded_change = 0.04f;

// The amplitudes of all tones over one interval. The series are in x = (age - centre) / half.
class Envelope {
public:
    double centre;                                 // the age at the middle of the interval, in samples
    double half;                                   // half the interval's length, in samples
    Floats share[2][max_tone_vectors][max_terms];  // [axis][tone vector][term]
    float peak_gain;                               // LSB
    bool constant_amplitudes;                      // No amplitude changes.
    bool gain_folded;                              // The shares are squared amplitudes in LSB^2, and the gain is 1.
    bool balanced;                                 // The two axes have different gains.

    // Fits `count` samples from the age `first`, and returns the error as a multiple of the tolerance. If that is above
    // 1, the interval must be shortened. A raw span has no model.
    float fit(const AxisTable (&axis)[2], const Model* model, const Balance& balance, double first, int count) {
        centre = first + 0.5 * (count - 1);
        half = count > 1 ? 0.5 * (count - 1) : 1;
        balanced = model && balance.is_used();
        constant_amplitudes = !balanced || balance.per_sample == 0;
        for (const AxisTable& a : axis)
            constant_amplitudes &= a.table.level_terms <= 1 && (!model || a.table.frequency_terms <= 1);
        if (!model) {
            copy_powers(axis);
            return 0;
        }
        two_axes_ = model->constants.axes == 2;
        const double knot_scale = count > 1 ? half : 0;
        KnotMoments moments[2];
        for (int a = 0; a < 2; a++) sample_targets(a, axis[a], *model, knot_scale, moments[a]);
        float load_sum[2][knot_count];
        float inverse_load_sum[2][knot_count];
        for (int a = 0; a < 2; a++) sample_loads(a, axis[a], *model, moments[1 - a], load_sum[a], inverse_load_sum[a]);

        // At each knot, `factor` is M, and `product` is L^2, or L with one axis.
        float factor[knot_count];
        float product[padded_knot_count] = {};
        float max_product = 0;
        float min_product = 1;
        for (int j = 0; j < knot_count; j++) {
            const Moments<float> x = at_knot(moments[0], j);
            const Moments<float> y = at_knot(moments[1], j);
            const float y_factor =
                load_sum[1][j] / (y.m0 + division_guard) * Coupling<float>::from(y, model->constants.xi0).mean(x);
            factor[j] = load_sum[0][j] / (x.m0 + division_guard) * (two_axes_ ? y_factor : 1);
            product[j] = x.m0 * (two_axes_ ? y.m0 : 1) * factor[j];
        }
        for (int j = 0; j < knot_count; j++) {
            max_product = maximum(max_product, product[j]);
            min_product = minimum(min_product, product[j]);
        }
        const float factor_error = fit_quintic(factor, factor_) / (factor_[0] + division_guard);
        balance_ = balance.at(centre);
        balance_per_sample_ = float(balance.per_sample);
        ceiling_ = model->constants.ceiling;
        gain_folded = max_product - min_product <= max_folded_change * minimum(max_product, 1 - max_product);
        float error = probe_gain(max_product, factor_error, float(knot_scale));
        if (gain_folded) fold_gain(product, float(knot_scale), inverse_load_sum);
        for (int a = 0; a < 2; a++) error = maximum(error, fit_shares(a, axis[a].tone_vectors(), inverse_load_sum[a]));
        return count > 1 ? error : 0;
    }

    // Describes the gain of `count` samples of a scaled run from the age `first`. The shares are left undefined.
    void follow_run(const Span& span, const Model& model, double first, int count) {
        centre = first + 0.5 * (count - 1);
        half = 1;
        balanced = span.balance.is_used();
        constant_amplitudes = false;
        gain_folded = false;
        two_axes_ = model.constants.axes == 2;
        balance_ = span.balance.at(centre);
        balance_per_sample_ = float(span.balance.per_sample);
        ceiling_ = model.constants.ceiling;
        for (int k = 0; k < max_terms; k++) factor_[k] = k == 0 ? float(span.run.load_factor) : 0;
        std::memcpy(target_sum_, span.run.level_sum, sizeof target_sum_);
        for (auto& series : target_sum_) shift_series(series, centre);
    }

    // Makes the shares those of a scaled run's still waveform, in which the gain is 1.
    void take_shares(const AxisTable (&axis)[2], double first, int count) {
        fit(axis, nullptr, {}, first, count);
        for (int a = 0; a < 2; a++)
            for (int v = 0; v < axis[a].tone_vectors(); v++) share[a][v][0] *= 1 / (full_scale * full_scale);
    }

    // Returns the gain in LSB at `offset` samples from the centre, for a span that is not balanced.
    AOD_INLINE Floats gain(Floats offset) const { return gain_of(load_of(product_at(offset))); }

    // Returns the gain of axis `a` in LSB at `offset` samples from the centre.
    AOD_STAGE Floats axis_gain(int a, Floats offset) const { return axis_gain_of(a, product_at(offset), offset); }

private:
    bool two_axes_;
    float balance_;  // at the centre
    float balance_per_sample_;
    float ceiling_;
    // sum(T) as a series in samples from the centre. It needs float64, because its terms cancel near its zeros.
    double target_sum_[2][max_terms];
    float factor_[max_terms];                           // the quintic for M
    Floats target_[2][max_tone_vectors][knot_count];    // first T, and later beta l
    Floats position_[2][max_tone_vectors][knot_count];  // the frequency, from 0 to 1 across the calibration's band

    // Returns the product L^2, or L with one axis, at `offset` samples from the centre.
    AOD_INLINE Floats product_at(Floats offset) const {
        const Doubles wide = widen(offset);
        Floats product = maximum(narrow(horner(target_sum_[0], wide)), Floats{});
        if (two_axes_) product *= maximum(narrow(horner(target_sum_[1], wide)), Floats{});
        return product * horner(factor_, offset * float(1 / half));
    }

    AOD_INLINE Floats load_of(Floats product) const { return two_axes_ ? square_root(product) : product; }

    // Returns the gain in LSB for an axis's load.
    static AOD_INLINE Floats gain_of(Floats axis_load) {
        return saturation_gain(axis_load, [](Floats x) { return square_root(x); }) * full_scale;
    }

    // Returns the gain of axis `a` in LSB, given the product at `offset` samples from the centre.
    AOD_INLINE Floats axis_gain_of(int a, Floats product, Floats offset) const {
        if (!balanced) return gain_of(load_of(product));
        return gain_of(axis_load(a, load_of(product), balance_ + balance_per_sample_ * offset, ceiling_));
    }

    // Sets peak_gain, and returns how far the relative error of M changes a gain, as a multiple of the tolerance.
    AOD_INLINE float probe_gain(float max_product, float factor_error, float reach) {
        // Lane 0 gives the largest gain, and lane 1 the same with the error. Lanes 2 and 3 repeat that for the balance
        // at the other end of the interval.
        Floats probe = splat(max_product);
        probe[1] *= 1 - factor_error;
        probe[3] = probe[1];
        const Floats offset = lane_numbers() < 2.f ? splat(-reach) : splat(reach);
        const int different_gains = balanced ? 2 : 1;
        float error = 0;
        float peak = 0;
        for (int a = 0; a < different_gains; a++) {
            const Floats probed = axis_gain_of(a, probe, offset);
            for (int i = 0; i < 2 * different_gains; i += 2) {
                error = maximum(error, (probed[i] - probed[i + 1]) / (gain_tolerance * probed[i] + gain_tolerance_lsb));
                peak = maximum(peak, probed[i]);
            }
        }
        peak_gain = gain_folded ? 1 : peak;
        return error;
    }

    // Multiplies each knot's 1 / sum(l) by the squared gain. `reach` is the offset in samples of the position 1.
    AOD_INLINE void fold_gain(const float* product, float reach, float (&inverse_load_sum)[2][knot_count]) const {
        float offset[padded_knot_count] = {};
        for (int j = 0; j < knot_count; j++) offset[j] = reach * knot_position[j];
        float squared_gain[padded_knot_count];
        for (int a = 0; a < 2; a++) {
            const bool has_own_gain = a == 0 || balanced;
            for (int j = 0; j < knot_count && has_own_gain; j += lanes) {
                const Floats gain = axis_gain_of(a, load(product + j), load(offset + j));
                store(squared_gain + j, gain * gain);
            }
            for (int j = 0; j < knot_count; j++) inverse_load_sum[a][j] *= squared_gain[j];
        }
    }

    // Takes the shares straight from the power fractions of a raw span.
    void copy_powers(const AxisTable (&axis)[2]) {
        peak_gain = 1;
        gain_folded = true;
        for (int a = 0; a < 2; a++) {
            for (int v = 0; v < axis[a].tone_vectors(); v++) {
                Doubles c[max_terms];
                axis[a].series(level_row, v, c);
                if (!constant_amplitudes) shift_series(c, centre);
                double scale = double(full_scale) * full_scale;
                for (int k = 0; k < max_terms; k++) {
                    share[a][v][k] = narrow(c[k] * scale);
                    scale *= half;
                }
            }
        }
    }

    // Evaluates each tone's target and position at the knots, and sums the axis's moments there.
    AOD_STAGE void sample_targets(int a, const AxisTable& axis, const Model& model, double knot_scale,
                                  KnotMoments& moments) {
        const ModelConstants& m = model.constants;
        Doubles levels[max_terms] = {};
        for (int v = 0; v < axis.tone_vectors(); v++) {
            Doubles c[max_terms];
            axis.series(frequency_row, v, c);
            shift_series(c, centre);
            c[0] = c[0] + -m.low;
            Floats path[max_terms];
            double scale = m.per_span;
            AOD_UNROLL for (int k = 0; k < max_terms; k++) {
                path[k] = narrow(c[k] * scale);
                scale *= knot_scale;
            }
            AOD_UNROLL for (int j = 0; j < knot_count; j++)
                position_[a][v][j] = horner(path, knot_position[j]);

            Floats(&target)[knot_count] = target_[a][v];
            if (axis.table.level_terms <= 1) {
                const Doubles level = axis.row(level_row, v);
                levels[0] += level;
                AOD_UNROLL for (Floats& t : target)
                    t = maximum(narrow(level), Floats{});
            } else {
                axis.series(level_row, v, c);
                AOD_UNROLL for (int k = 0; k < max_terms; k++)
                    levels[k] += c[k];
                AOD_UNROLL for (int j = 0; j < knot_count; j++)
                    target[j] = maximum(narrow(horner(c, centre + knot_scale * knot_position[j])), Floats{});
            }
        }
        Floats sums[3][knot_count];
        AOD_UNROLL for (int j = 0; j < knot_count; j++) {
            Moments<Floats> sum = {};
            for (int v = 0; v < axis.tone_vectors(); v++) sum.add(target_[a][v][j], position_[a][v][j] - m.xi[a]);
            sums[0][j] = sum.m0;
            sums[1][j] = sum.m2;
            sums[2][j] = sum.m4;
        }
        AOD_UNROLL for (int k = 0; k < 3; k++)
            sum_each(sums[k], moments[k]);
        AOD_UNROLL for (int k = 0; k < max_terms; k++) {
            const HalfDoubles both = levels[k].low + levels[k].high;
            double sum = 0;
            if (k == 0 || k < axis.table.level_terms)
                for (int i = 0; i < lanes / 2; i++) sum += both[i];
            target_sum_[a][k] = sum;
        }
        shift_series(target_sum_[a], centre);
    }

    // Replaces each target by beta l, and gives sum(l) and its reciprocal at each knot.
    AOD_STAGE void sample_loads(int a, const AxisTable& axis, const Model& model, const KnotMoments& other,
                                float (&sum)[knot_count], float (&inverse_sum)[knot_count]) {
        const ModelConstants m = model.constants;
        const Cell* cells = model.cells[a].data();
        Coupling<float> coupling[knot_count];
        for (int j = 0; j < knot_count; j++) coupling[j] = Coupling<float>::from(at_knot(other, j), m.xi0);
        Floats loads[knot_count] = {};
        for (int v = 0; v < axis.tone_vectors(); v++) {
            // Three short loops keep many reads of the table in flight at once.
            TableIndex index[knot_count];
            Floats alpha[knot_count];
            Floats beta[knot_count];
            AOD_UNROLL for (int j = 0; j < knot_count; j++)
                index[j].find(m.cells, position_[a][v][j]);
            asm("" : "+m"(index));  // This stops the compiler from taking the offsets from registers.
            _Pragma("GCC unroll 1") for (int j = 0; j < knot_count; j++) look_up(cells, index[j], alpha[j], beta[j]);
            AOD_UNROLL for (int j = 0; j < knot_count; j++) {
                const Floats l = tone_load(target_[a][v][j], coupling[j].at(position_[a][v][j] - m.xi[a]), alpha[j]);
                loads[j] += l;
                target_[a][v][j] = l * beta[j];
            }
        }
        sum_each(loads, sum);
        for (int j = 0; j < knot_count; j++) inverse_sum[j] = 1 / (sum[j] + division_guard);
    }

    // Fits each tone's share, and returns the error of the amplitudes as a multiple of the tolerance.
    AOD_STAGE float fit_shares(int a, int tone_vectors, const float (&inverse_load_sum)[knot_count]) {
        constexpr float huge = 1e30f;
        // These three are sums of squared amplitudes.
        Floats power = {};
        Floats mean_error = {};
        Floats worst_error = {};
        for (int v = 0; v < tone_vectors; v++) {
            Floats value[knot_count];
            Floats min_share = splat(huge);
            Floats mean = {};
            AOD_UNROLL for (int j = 0; j < knot_count; j++) {
                value[j] = target_[a][v][j] * inverse_load_sum[j];
                min_share = minimum(min_share, value[j]);
                mean += value[j] * (1.f / knot_count);
            }
            const Floats residual = fit_quintic(value, share[a][v]);
            min_share = minimum(min_share, minimum(horner(share[a][v], 1.f), horner(share[a][v], -1.f)));
            power += mean;
            // An error e in a share s makes an error of about e / (2 sqrt(s)) in the amplitude.
            mean_error += residual * residual / (8.f * mean + division_guard);
            worst_error += residual * residual / (4.f * maximum(min_share, Floats{}) + residual + division_guard);
        }
        const auto to_lsb = [&](Floats squares) { return __builtin_sqrtf(sum_lanes(squares)) * peak_gain; };
        return maximum(to_lsb(mean_error) / (rms_tolerance * to_lsb(power) + rms_tolerance_lsb),
                       to_lsb(worst_error) / peak_tolerance_lsb);
    }
};

}  // namespace
}  // namespace aod
