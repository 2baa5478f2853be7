// The usual tile, where the model is evaluated at five knots: amplitudes are then parabolas, and phases cubics.
// Half of the threads prepare the tones of x, and half those of y; then all of them make samples of both.
#pragma once

#include "exact.cuh"

namespace aod {

constexpr int gpu_knots = 5;
constexpr float most_amplitude_error = 1e-4f;  // relative
constexpr float most_phase_error = 2e-5f;      // turns

using Scratch = float[most_sums][gpu_threads + 1];  // the odd length spreads a column over the banks

// Series in samples from the middle.
struct alignas(16) SmoothTone {
    float phase[4], weight[3];
};

constexpr float thread_reach = 0.5f * (samples_each - 1);  // from the centre of a thread's samples

// A series near the centre of a thread's samples.
struct Tangent {
    float value, slope;

    AOD_INLINE float at(int j) const { return value + slope * (float(j) - thread_reach); }
};

template <int Terms>
AOD_INLINE Tangent tangent(const float (&series)[Terms], float m) {
    Tangent found = {series[Terms - 1] * m + series[Terms - 2], series[Terms - 1]};
    for (int k = Terms - 3; k >= 0; k--) found = {found.value * m + series[k], found.slope * m + found.value};
    return found;
}

// In samples from the middle: the extremes of the fourth Chebyshev polynomial.
AOD_INLINE float knot(const Tile& tile, int j) {
    const float place[gpu_knots] = {-1.f, -0.70710678f, 0.f, 0.70710678f, 1.f};
    return place[j] * float(tile.count / 2);
}

// Fits a parabola to values at the knots, and says whether what it and its tangents leave out is small.
AOD_INLINE bool fit_parabola(const Tile& tile, const float (&value)[gpu_knots], float (&series)[3]) {
    const float outer_even = (value[4] - value[2]) + (value[0] - value[2]);
    const float inner_even = (value[3] - value[2]) + (value[1] - value[2]);
    const float outer_odd = 0.25f * (value[4] - value[0]);
    const float inner_odd = 0.35355339f * (value[3] - value[1]);
    const float third = outer_odd - inner_odd;
    const float fourth = 0.125f * outer_even - 0.25f * inner_even;
    const float per_reach = tile.count > 1 ? 1 / float(tile.count / 2) : 0.f;
    series[0] = value[2] - fourth;
    series[1] = (outer_odd + inner_odd) * per_reach;
    series[2] = 0.5f * outer_even * per_reach * per_reach;
    const float off_tangent = fabsf(series[2]) * thread_reach * thread_reach;
    return fabsf(third) + fabsf(fourth) + off_tangent <= most_amplitude_error * value[2];
}

// Whether a cubic's tangents hold the phase, and no feature of the calibration can slip between the knots.
AOD_INLINE bool moves_gently(const Tile& tile, const LocalTone& tone) {
    const float reach = float(tile.count / 2);
    float beyond_cubic = 0;
    float half_sweep = 0;
    for (int k = max_terms; k >= 2; k--) {
        beyond_cubic = (beyond_cubic + (k > 3 ? fabsf(tone.phase[k]) : 0.f)) * reach;
        half_sweep = (half_sweep + float(k) * fabsf(tone.phase[k])) * reach;
    }
    const float bend = fabsf(tone.phase[2]) + 3 * fabsf(tone.phase[3]) * (reach + samples_each);
    const float off_tangent = bend * thread_reach * thread_reach;
    const bool model_is_smooth = tile.piece.raw || 4 * half_sweep <= tile.launch.smooth_sweep;
    return model_is_smooth && beyond_cubic * reach + off_tangent <= most_phase_error;
}

class SmoothTile {
public:
    AOD_INLINE SmoothTile(const Tile& tile, Scratch& scratch) : tile_(tile), scratch_(scratch) {
        if (place_ < tones_) first_tone_ = expand(tile_, axis_, place_);
    }

    // Returns false, on every thread, if the tile is not smooth after all.
    AOD_INLINE bool make(TileValues& value) {
        __shared__ SmoothTone staged[2][half_block];
        if (!tile_.piece.raw) find_moments();
        const int tones[2] = {tile_.piece.table[0].tones, tile_.piece.table[1].tones};
        for (int first = 0; first < tones[0] || first < tones[1]; first += half_block) {
            __syncthreads();
            const bool smooth = first + place_ >= tones_ || fit(tone(first + place_), staged[axis_][place_]);
            if (__syncthreads_or(!smooth)) return false;
#pragma unroll
            for (int a = 0; a < 2; a++)
                add_tones(staged[a], tones[a] - first < half_block ? tones[a] - first : half_block, value[a]);
        }
        return tile_.piece.raw || apply_gains(value);
    }

private:
    const Tile& tile_;
    Scratch& scratch_;
    const int axis_ = threadIdx.x / half_block;
    const int place_ = threadIdx.x % half_block;
    const int tones_ = tile_.piece.table[axis_].tones;
    LocalTone first_tone_ = {};  // kept, since expanding is dear
    Moments<float> moments_[gpu_knots][2] = {};
    float loads_[gpu_knots] = {};  // of this thread's tones

    AOD_INLINE LocalTone tone(int index) const { return index == place_ ? first_tone_ : expand(tile_, axis_, index); }

    AOD_INLINE void find_moments() {
        Moments<float> own[gpu_knots] = {};
#pragma unroll 1
        for (int index = place_; index < tones_; index += half_block) {
            const LocalTone local = tone(index);
#pragma unroll
            for (int j = 0; j < gpu_knots; j++) add_moments(tile_, axis_, local, knot(tile_, j), own[j]);
        }
        float listed[3 * gpu_knots], sum[2][3 * gpu_knots];
        for (int j = 0; j < gpu_knots; j++) {
            listed[3 * j] = own[j].m0;
            listed[3 * j + 1] = own[j].m2;
            listed[3 * j + 2] = own[j].m4;
        }
        sum_halves(listed, sum, scratch_);
        for (int j = 0; j < gpu_knots; j++)
            for (int a = 0; a < 2; a++) moments_[j][a] = {sum[a][3 * j], sum[a][3 * j + 1], sum[a][3 * j + 2]};
    }

    AOD_INLINE bool fit(const LocalTone& local, SmoothTone& fitted) {
        float weight[gpu_knots];
#pragma unroll
        for (int j = 0; j < gpu_knots; j++) {
            const float m = knot(tile_, j);
            if (tile_.piece.raw) {
                weight[j] = quick_root(level_at(local, m));
                continue;
            }
            const Moments<float> other = axis_ ? Moments<float>(moments_[j][0]) : Moments<float>(moments_[j][1]);
            const auto coupling = Coupling<float>::from(other, tile_.launch.model.xi0);
            weight[j] = weight_at(tile_, axis_, local, m, coupling, loads_[j]);
        }
        for (int k = 0; k < 4; k++) fitted.phase[k] = local.phase[k];
        return fit_parabola(tile_, weight, fitted.weight) && moves_gently(tile_, local);
    }

    // Over a thread's own few samples, each phase and each weight is a line.
    AOD_INLINE void add_tones(const SmoothTone* tones, int count, float (&value)[samples_each]) const {
        const float centre = float(Tile::sample(0) - tile_.count / 2) + thread_reach;
#pragma unroll 2
        for (int i = 0; i < count; i++) {
            const SmoothTone fitted = tones[i];
            const Tangent turns = tangent(fitted.phase, centre);
            const Tangent weight = tangent(fitted.weight, centre);
            const Tangent angle = {angle_of(turns.value), one_turn * turns.slope};
#pragma unroll
            for (int j = 0; j < samples_each; j++) value[j] += weight.at(j) * __cosf(angle.at(j));
        }
    }

    AOD_INLINE bool apply_gains(TileValues& value) const {
        float loads[2][gpu_knots], gains[2][gpu_knots];
        sum_halves(loads_, loads, scratch_);
#pragma unroll
        for (int j = 0; j < gpu_knots; j++) {
            float gain[2];
            axis_gains(tile_.launch.model, moments_[j], {loads[0][j], loads[1][j]}, gain);
            for (int a = 0; a < 2; a++) gains[a][j] = gain[a];
        }
        bool smooth = true;
#pragma unroll
        for (int a = 0; a < 2; a++) {
            float series[3];
            smooth &= fit_parabola(tile_, gains[a], series);
            for (int j = 0; j < samples_each; j++) value[a][j] *= horner(series, tile_.offset(j));
        }
        return smooth;
    }
};

}  // namespace aod
