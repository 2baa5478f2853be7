// The exact path, for tiles that are not smooth. It evaluates the model and every tone at every sample.
#pragma once

#include "tile.cuh"

namespace aod {

// One thread's samples on each axis, as fractions of full scale.
using TileValues = float[2][samples_per_thread];

// Calls visit(tone, j, m) for each tone of axis `a` and each of the thread's samples j, where m is that sample's offset
// from the middle of the tile. Every thread of the block must call it.
template <class Visit>
AOD_INLINE void for_each_tone(const GpuTile& tile, int a, Visit visit) {
    __shared__ LocalTone staged[threads_per_axis];
    const int tones = tile.span.table[a].tones;
    const int thread = threadIdx.x;
    for (int first = 0; first < tones; first += threads_per_axis) {
        const int count = tones - first < threads_per_axis ? tones - first : threads_per_axis;
        __syncthreads();
        if (thread < count) staged[thread] = expand_tone(tile, a, first + thread);
        __syncthreads();
#pragma unroll 1
        for (int i = 0; i < count; i++) {
            const LocalTone tone = staged[i];
#pragma unroll
            for (int j = 0; j < samples_per_thread; j++) visit(tone, j, tile.offset(j));
        }
    }
}

AOD_INLINE void render_exact_raw_tile(const GpuTile& tile, TileValues& value) {
#pragma unroll
    for (int a = 0; a < 2; a++) {
        for_each_tone(tile, a, [&](const LocalTone& tone, int j, float m) {
            value[a][j] += fast_sqrt(level_at(tone, m)) * cosine_of(horner(tone.phase, m));
        });
    }
}

// Makes two passes over the tones. The first sums each axis's moments, which the second needs for the coupling.
AOD_INLINE void render_exact_modelled_tile(const GpuTile& tile, TileValues& value) {
    const ModelConstants& model = tile.launch.model;
    Moments<float> moments[samples_per_thread][2] = {};
    float loads[samples_per_thread][2] = {};
#pragma unroll
    for (int a = 0; a < 2; a++) {
        for_each_tone(tile, a,
                      [&](const LocalTone& tone, int j, float m) { add_moments(tile, a, tone, m, moments[j][a]); });
    }
#pragma unroll
    for (int a = 0; a < 2; a++) {
        for_each_tone(tile, a, [&](const LocalTone& tone, int j, float m) {
            const auto coupling = Coupling<float>::from(moments[j][1 - a], model.xi0);
            value[a][j] += weight_at(tile, a, tone, m, coupling, loads[j][a]) * cosine_of(horner(tone.phase, m));
        });
    }
#pragma unroll
    for (int j = 0; j < samples_per_thread; j++) {
        float gain[2];
        compute_axis_gains(tile, tile.offset(j), moments[j], loads[j], gain);
        for (int a = 0; a < 2; a++) value[a][j] *= gain[a];
    }
}

}  // namespace aod
