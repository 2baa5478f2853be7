// What both ways of making a tile need: its tones about its middle, and the model for one of them.
#pragma once

#include "launch.hpp"

namespace aod {

struct Tile {
    const Launch& launch;
    const Span& piece;
    double middle;  // the age of sample count / 2
    int count;

    static AOD_INLINE int sample(int j) { return samples_each * int(threadIdx.x) + j; }

    // How many samples from the middle a thread's j-th sample lies. Those past the end stand at the middle.
    AOD_INLINE float offset(int j) const { return sample(j) < count ? float(sample(j) - count / 2) : 0.f; }
};

// Series in samples from the middle. They are expanded in float64, so that float32 never sees a large phase.
struct alignas(16) LocalTone {
    float level[max_terms], position[max_terms], phase[max_terms + 1];
    float level_origin;  // the level's series is about this place instead
};

// Most GPUs take 64 times as long over a float64 instruction, so this uses as few as it can.
AOD_INLINE LocalTone expand(const Tile& tile, int a, int index) {
    const ToneTable& table = tile.piece.table[a];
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
    // About the dimmer end, since the roots would magnify any rounding where the level reaches zero.
    const int first = -(tile.count / 2);
    const int last = first + tile.count - 1;
    const int dimmer = horner(series, tile.middle + first) <= horner(series, tile.middle + last) ? first : last;
    tone.level_origin = float(dimmer);
    shift_series(series, tile.middle + dimmer);
    for (int k = 0; k < max_terms; k++) tone.level[k] = float(series[k]);
    return tone;
}

AOD_INLINE float level_at(const LocalTone& tone, float m) {
    return fmaxf(horner(tone.level, m - tone.level_origin), 0.f);
}

// A root that costs one special-function instruction.
AOD_INLINE float quick_root(float x) { return x * rsqrtf(x + tiny); }

constexpr float one_turn = 6.28318531f;  // radians

// From -pi to pi. Two additions round, where rintf would compete with the cosine for the special-function unit.
AOD_INLINE float angle_of(float turns) {
    constexpr float rounder = 12582912.f;
    return one_turn * (turns - ((turns + rounder) - rounder));
}

AOD_INLINE float cosine_of(float turns) { return __cosf(angle_of(turns)); }

AOD_INLINE void add_moments(const Tile& tile, int a, const LocalTone& tone, float m, Moments<float>& moments) {
    moments.add(level_at(tone, m), horner(tone.position, m) - tile.launch.model.xi[a]);
}

// Returns sqrt(beta l), which is the tone's amplitude but for its axis's gain, and adds l to `loads`.
AOD_INLINE float weight_at(const Tile& tile, int a, const LocalTone& tone, float m, const Coupling<float>& coupling,
                           float& loads) {
    const ModelConstants& model = tile.launch.model;
    const float position = __saturatef(horner(tone.position, m));
    const float x = position * float(model.cells);
    const float whole = fminf(floorf(x), float(model.cells - 1));
    const Cell cell = tile.launch.cells[a][int(whole)];
    const float alpha = cell.alpha + cell.alpha_step * (x - whole);
    const float beta = cell.beta + cell.beta_step * (x - whole);
    const float l = tone_load(level_at(tone, m), coupling.at(position - model.xi[a]), alpha);
    loads += l;
    return quick_root(l * beta);
}

// What turns each axis's weights into amplitudes.
AOD_INLINE void axis_gains(const ModelConstants& model, const Moments<float> (&moments)[2], const float (&loads)[2],
                           float (&gain)[2]) {
    const float across = Coupling<float>::from(moments[1], model.xi0).mean(moments[0]);
    const float load = model.axes == 1 ? loads[0] : sqrtf(across * loads[0] * loads[1]);
    const float common = saturation_gain(load, [](float x) { return sqrtf(x); });
    for (int a = 0; a < 2; a++) gain[a] = common * rsqrtf(loads[a] + tiny);
}

constexpr int half_block = gpu_threads / 2;
constexpr int most_sums = 15;

// Sums each value over the first half of the block's threads, and over the second. All of them must take part.
template <int Count>
AOD_INLINE void sum_halves(const float (&value)[Count], float (&sum)[2][Count], float (*scratch)[gpu_threads + 1]) {
    static_assert(Count <= most_sums);
    const int thread = threadIdx.x;
    __syncthreads();
    for (int i = 0; i < Count; i++) scratch[i][thread] = value[i];
    __syncthreads();
    if (thread < 2 * Count) {
        float* own = scratch[thread / 2] + thread % 2 * half_block;
        float total = 0;
        for (int k = 0; k < half_block; k++) total += own[k];
        own[0] = total;
    }
    __syncthreads();
    for (int half = 0; half < 2; half++)
        for (int i = 0; i < Count; i++) sum[half][i] = scratch[i][half * half_block];
}

}  // namespace aod
