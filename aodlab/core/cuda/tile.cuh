// What the smooth and the exact path share: the tones' series about the middle of a tile, the model for one tone, and
// sums over threads. docs/model.md defines the symbols l and beta.
#pragma once

#include "launch.hpp"

namespace aod {

struct GpuTile {
    const LaunchArguments& launch;
    const Span& span;
    double middle;  // the age of sample count / 2
    int count;      // samples
    // These are copied from the span, so that the model needs no float64.
    bool is_balanced = span.balance.is_used();
    float balance = span.balance.at(middle);
    float balance_per_sample = float(span.balance.per_sample);

    // Returns the index in the tile of this thread's j-th sample.
    static AOD_INLINE int sample(int j) { return samples_per_thread * int(threadIdx.x) + j; }

    // Returns how many samples from the middle this thread's j-th sample lies, or 0 if it is past the end of the tile.
    AOD_INLINE float offset(int j) const { return sample(j) < count ? float(sample(j) - count / 2) : 0.f; }
};

// One tone as power series in samples from the middle of the tile. They are expanded in float64, so that float32 never
// has to hold a large phase.
struct alignas(16) LocalTone {
    float level[max_terms];
    float position[max_terms];   // the frequency, from 0 to 1 across the calibration's band
    float phase[max_terms + 1];  // turns
    float level_origin;          // The level's series is about this offset from the middle.
};

// Expands one tone of axis `a` about the middle of the tile. Most GPUs take 64 times as long for a float64 instruction
// as for a float32 one, so this uses as few as it can.
AOD_INLINE LocalTone expand_tone(const GpuTile& tile, int a, int index) {
    const ToneTableLayout& table = tile.span.table[a];
    const ModelConstants& model = tile.launch.model;
    const double* rows = tile.launch.arena + table.offset + index;
    LocalTone tone = {};
    double series[max_terms];
    double turns = 0;
    for (int k = max_terms - 1; k >= 0; k--) {
        series[k] = rows[(frequency_row + k) * table.stride];
        turns = turns * tile.middle + series[k] * (1. / (k + 1));
    }
    turns = turns * tile.middle + rows[phase_row * table.stride];
    tone.phase[0] = float(turns - rint(turns));
    shift_series(series, tile.middle);
    for (int k = 0; k < max_terms; k++) {
        tone.phase[k + 1] = float(series[k]) * (1.f / (k + 1));
        tone.position[k] = float(k ? series[k] : series[0] - model.low) * float(model.per_span);
    }
    if (table.level_terms <= 1) {
        tone.level[0] = float(rows[level_row * table.stride]);
        return tone;
    }
    for (int k = 0; k < max_terms; k++) series[k] = rows[(level_row + k) * table.stride];
    // The level is expanded about the tile's dimmer end, because the roots in the model would magnify any rounding
    // error where the level reaches zero.
    const int first = -(tile.count / 2);
    const int last = first + tile.count - 1;
    const int dimmer = horner(series, tile.middle + first) <= horner(series, tile.middle + last) ? first : last;
    tone.level_origin = float(dimmer);
    shift_series(series, tile.middle + dimmer);
    // A deep modulation touches zero within a tile. The expansion then moves there, by Newton's method on the slope.
    for (int step = 0; step < 2 && float(series[2]) > 0; step++) {
        const float shift = rintf(-0.5f * float(series[1]) / float(series[2]));
        const float origin = tone.level_origin + shift;
        if (!(origin >= float(first) && origin <= float(last))) break;
        tone.level_origin = origin;
        shift_series(series, double(shift));
    }
    for (int k = 0; k < max_terms; k++) tone.level[k] = float(series[k]);
    return tone;
}

AOD_INLINE float level_at(const LocalTone& tone, float m) {
    return fmaxf(horner(tone.level, m - tone.level_origin), 0.f);
}

// Returns the square root, at the cost of one special-function instruction.
AOD_INLINE float fast_sqrt(float x) { return x * rsqrtf(x + division_guard); }

constexpr float radians_per_turn = 6.28318531f;

// Converts turns to an angle between -pi and pi. It rounds with two additions, because rintf would compete with the
// cosine for the special-function unit.
AOD_INLINE float angle_of(float turns) {
    constexpr float rounding_offset = 12582912.f;  // 1.5 * 2^23
    return radians_per_turn * (turns - ((turns + rounding_offset) - rounding_offset));
}

AOD_INLINE float cosine_of(float turns) { return __cosf(angle_of(turns)); }

AOD_INLINE void add_moments(const GpuTile& tile, int a, const LocalTone& tone, float m, Moments<float>& moments) {
    moments.add(level_at(tone, m), horner(tone.position, m) - tile.launch.model.xi[a]);
}

// Returns the tone's weight sqrt(beta l) at the offset m, and adds its load l to `loads`. The weight times the axis's
// gain is the tone's amplitude.
AOD_INLINE float weight_at(const GpuTile& tile, int a, const LocalTone& tone, float m, const Coupling<float>& coupling,
                           float& loads) {
    const ModelConstants& model = tile.launch.model;
    const float position = __saturatef(horner(tone.position, m));
    const float x = position * float(model.cells);
    const float cell_index = fminf(floorf(x), float(model.cells - 1));
    const Cell cell = tile.launch.cells[a][int(cell_index)];
    const float alpha = cell.alpha + cell.alpha_step * (x - cell_index);
    const float beta = cell.beta + cell.beta_step * (x - cell_index);
    const float l = tone_load(level_at(tone, m), coupling.at(position - model.xi[a]), alpha);
    loads += l;
    return fast_sqrt(l * beta);
}

// Computes the factor that turns each axis's weights into amplitudes at the offset m, as fractions of full scale.
AOD_INLINE void compute_axis_gains(const GpuTile& tile, float m, const Moments<float> (&moments)[2],
                                   const float (&loads)[2], float (&gain)[2]) {
    const ModelConstants& model = tile.launch.model;
    const auto root = [](float x) { return sqrtf(x); };
    const float load = total_load(model.axes, model.xi0, moments, loads, root);
    if (tile.is_balanced) {
        const float balance = tile.balance + tile.balance_per_sample * m;
        for (int a = 0; a < 2; a++) gain[a] = saturation_gain(axis_load(a, load, balance, model.ceiling), root);
    } else {
        gain[0] = gain[1] = saturation_gain(load, root);
    }
    for (int a = 0; a < 2; a++) gain[a] *= rsqrtf(loads[a] + division_guard);
}

constexpr int threads_per_axis = gpu_threads / 2;
constexpr int max_sums = 15;

// Sums each value over the first half of the block's threads, and separately over the second half. Every thread of the
// block must call it.
template <int Count>
AOD_INLINE void sum_halves(const float (&value)[Count], float (&sum)[2][Count], float (*scratch)[gpu_threads + 1]) {
    static_assert(Count <= max_sums);
    const int thread = threadIdx.x;
    __syncthreads();
    for (int i = 0; i < Count; i++) scratch[i][thread] = value[i];
    __syncthreads();
    if (thread < 2 * Count) {
        float* row = scratch[thread / 2] + thread % 2 * threads_per_axis;
        float total = 0;
        for (int k = 0; k < threads_per_axis; k++) total += row[k];
        row[0] = total;
    }
    __syncthreads();
    for (int half = 0; half < 2; half++)
        for (int i = 0; i < Count; i++) sum[half][i] = scratch[i][half * threads_per_axis];
}

}  // namespace aod
