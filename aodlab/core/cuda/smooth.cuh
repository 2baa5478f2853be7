// The fast path, which renders most tiles. It evaluates the model at five knots, and takes the amplitudes as parabolas
// and the phases as cubics.
//
// Half of the threads prepare the x tones and half the y tones. Then every thread computes its samples of both axes.
#pragma once

#include "exact.cuh"

namespace aod {

constexpr int gpu_knots = 5;
constexpr float max_amplitude_error = 1e-4f;  // relative
constexpr float max_phase_error = 2e-5f;      // turns

// Shared memory for sum_halves. The odd row length spreads a column over the memory banks.
using Scratch = float[max_sums][gpu_threads + 1];

// A tone's phase in turns and its weight, as power series in samples from the middle of the tile.
struct alignas(16) SmoothTone {
    float phase[4];
    float weight[3];
};

// The distance from the centre of a thread's samples to the outermost of them.
constexpr float thread_reach = 0.5f * (samples_per_thread - 1);

// The tangent to a series at the centre of a thread's samples.
struct Tangent {
    float value;
    float slope;

    AOD_INLINE float at(int j) const { return value + slope * (float(j) - thread_reach); }
};

// Evaluates a series and its derivative at m, by Horner's method.
template <int Terms>
AOD_INLINE Tangent tangent(const float (&series)[Terms], float m) {
    Tangent line = {series[Terms - 1] * m + series[Terms - 2], series[Terms - 1]};
    for (int k = Terms - 3; k >= 0; k--) line = {line.value * m + series[k], line.slope * m + line.value};
    return line;
}

// Returns knot j in samples from the middle. The knots are the extrema of the fourth Chebyshev polynomial.
AOD_INLINE float knot(const GpuTile& tile, int j) {
    const float position[gpu_knots] = {-1.f, -0.70710678f, 0.f, 0.70710678f, 1.f};
    return position[j] * float(tile.count / 2);
}

// Fits a parabola to the values at the knots, and returns whether it is accurate enough. The error consists of the
// third and fourth Chebyshev coefficients, and of the parabola's distance from its tangents.
AOD_INLINE bool fit_parabola(const GpuTile& tile, const float (&value)[gpu_knots], float (&series)[3]) {
    const float outer_even = (value[4] - value[2]) + (value[0] - value[2]);
    const float inner_even = (value[3] - value[2]) + (value[1] - value[2]);
    const float outer_odd = 0.25f * (value[4] - value[0]);
    const float inner_odd = 0.35355339f * (value[3] - value[1]);
    const float third = outer_odd - inner_odd;
    const float fourth = 0.125f * outer_even - 0.25f * inner_even;
    const float inverse_reach = tile.count > 1 ? 1 / float(tile.count / 2) : 0.f;
    series[0] = value[2] - fourth;
    series[1] = (outer_odd + inner_odd) * inverse_reach;
    series[2] = 0.5f * outer_even * inverse_reach * inverse_reach;
    const float tangent_error = fabsf(series[2]) * thread_reach * thread_reach;
    return fabsf(third) + fabsf(fourth) + tangent_error <= max_amplitude_error * value[2];
}

// Returns whether the tangents to a cubic follow the tone's phase, and whether its sweep is so narrow that no feature
// of the calibration can lie unnoticed between the knots.
AOD_INLINE bool has_smooth_phase(const GpuTile& tile, const LocalTone& tone) {
    const float reach = float(tile.count / 2);
    float beyond_cubic = 0;
    float half_sweep = 0;
    for (int k = max_terms; k >= 2; k--) {
        beyond_cubic = (beyond_cubic + (k > 3 ? fabsf(tone.phase[k]) : 0.f)) * reach;
        half_sweep = (half_sweep + float(k) * fabsf(tone.phase[k])) * reach;
    }
    const float curvature = fabsf(tone.phase[2]) + 3 * fabsf(tone.phase[3]) * (reach + samples_per_thread);
    const float tangent_error = curvature * thread_reach * thread_reach;
    const bool model_is_smooth = tile.span.raw || 4 * half_sweep <= tile.launch.smooth_sweep;
    return model_is_smooth && beyond_cubic * reach + tangent_error <= max_phase_error;
}

class SmoothTile {
public:
    AOD_INLINE SmoothTile(const GpuTile& tile, Scratch& scratch) : tile_(tile), scratch_(scratch) {
        if (rank_ < tones_) first_tone_ = expand_tone(tile_, axis_, rank_);
    }

    // Adds the thread's samples to `value`. If the tile turns out not to be smooth, it returns false on every thread,
    // and `value` is then invalid.
    AOD_INLINE bool render(TileValues& value) {
        __shared__ SmoothTone staged[2][threads_per_axis];
        if (!tile_.span.raw) find_moments();
        const int tones[2] = {tile_.span.table[0].tones, tile_.span.table[1].tones};
        for (int first = 0; first < tones[0] || first < tones[1]; first += threads_per_axis) {
            __syncthreads();
            const bool smooth = first + rank_ >= tones_ || fit(tone(first + rank_), staged[axis_][rank_]);
            if (__syncthreads_or(!smooth)) return false;
#pragma unroll
            for (int a = 0; a < 2; a++)
                add_tones(staged[a], tones[a] - first < threads_per_axis ? tones[a] - first : threads_per_axis,
                          value[a]);
        }
        return tile_.span.raw || apply_gains(value);
    }

private:
    const GpuTile& tile_;
    Scratch& scratch_;
    const int axis_ = threadIdx.x / threads_per_axis;
    const int rank_ = threadIdx.x % threads_per_axis;  // among the threads of this axis
    const int tones_ = tile_.span.table[axis_].tones;
    LocalTone first_tone_ = {};  // It is kept because expanding a tone is expensive.
    Moments<float> moments_[gpu_knots][2] = {};
    float loads_[gpu_knots] = {};  // sum(l) over this thread's tones

    AOD_INLINE LocalTone tone(int index) const {
        return index == rank_ ? first_tone_ : expand_tone(tile_, axis_, index);
    }

    // Sums the moments of both axes at the knots, over all threads.
    AOD_INLINE void find_moments() {
        Moments<float> own[gpu_knots] = {};
#pragma unroll 1
        for (int index = rank_; index < tones_; index += threads_per_axis) {
            const LocalTone local = tone(index);
#pragma unroll
            for (int j = 0; j < gpu_knots; j++) add_moments(tile_, axis_, local, knot(tile_, j), own[j]);
        }
        float flattened[3 * gpu_knots];
        float sum[2][3 * gpu_knots];
        for (int j = 0; j < gpu_knots; j++) {
            flattened[3 * j] = own[j].m0;
            flattened[3 * j + 1] = own[j].m2;
            flattened[3 * j + 2] = own[j].m4;
        }
        sum_halves(flattened, sum, scratch_);
        for (int j = 0; j < gpu_knots; j++)
            for (int a = 0; a < 2; a++) moments_[j][a] = {sum[a][3 * j], sum[a][3 * j + 1], sum[a][3 * j + 2]};
    }

    // Fits one tone, adds its load to loads_, and returns whether the fit is accurate enough.
    AOD_INLINE bool fit(const LocalTone& local, SmoothTone& fitted) {
        float weight[gpu_knots];
#pragma unroll
        for (int j = 0; j < gpu_knots; j++) {
            const float m = knot(tile_, j);
            if (tile_.span.raw) {
                weight[j] = fast_sqrt(level_at(local, m));
                continue;
            }
            const Moments<float> other = axis_ ? Moments<float>(moments_[j][0]) : Moments<float>(moments_[j][1]);
            const auto coupling = Coupling<float>::from(other, tile_.launch.model.xi0);
            weight[j] = weight_at(tile_, axis_, local, m, coupling, loads_[j]);
        }
        for (int k = 0; k < 4; k++) fitted.phase[k] = local.phase[k];
        return fit_parabola(tile_, weight, fitted.weight) && has_smooth_phase(tile_, local);
    }

    // Adds tones to the thread's samples. Over so few samples, each phase and each weight is taken as a straight line.
    AOD_INLINE void add_tones(const SmoothTone* tones, int count, float (&value)[samples_per_thread]) const {
        const float centre = float(GpuTile::sample(0) - tile_.count / 2) + thread_reach;
#pragma unroll 2
        for (int i = 0; i < count; i++) {
            const SmoothTone fitted = tones[i];
            const Tangent turns = tangent(fitted.phase, centre);
            const Tangent weight = tangent(fitted.weight, centre);
            const Tangent angle = {angle_of(turns.value), radians_per_turn * turns.slope};
#pragma unroll
            for (int j = 0; j < samples_per_thread; j++) value[j] += weight.at(j) * __cosf(angle.at(j));
        }
    }

    // Multiplies the samples by each axis's gain, and returns whether parabolas follow the gains.
    AOD_INLINE bool apply_gains(TileValues& value) const {
        float loads[2][gpu_knots];
        float gains[2][gpu_knots];
        sum_halves(loads_, loads, scratch_);
#pragma unroll
        for (int j = 0; j < gpu_knots; j++) {
            float gain[2];
            compute_axis_gains(tile_, knot(tile_, j), moments_[j], {loads[0][j], loads[1][j]}, gain);
            for (int a = 0; a < 2; a++) gains[a][j] = gain[a];
        }
        bool smooth = true;
#pragma unroll
        for (int a = 0; a < 2; a++) {
            float series[3];
            smooth &= fit_parabola(tile_, gains[a], series);
            for (int j = 0; j < samples_per_thread; j++) value[a][j] *= horner(series, tile_.offset(j));
        }
        return smooth;
    }
};

}  // namespace aod
