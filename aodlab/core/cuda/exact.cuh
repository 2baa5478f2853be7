// The model and every tone at every sample, for the tiles that are not smooth.
#pragma once

#include "tile.cuh"

namespace aod {

using TileValues = float[2][samples_each];  // a thread's samples on each axis, as shares of the full scale

// Calls visit(tone, j, m) for each tone of an axis and each of the thread's samples. Every thread must take part.
template <class Visit>
AOD_INLINE void for_each_tone(const Tile& tile, int a, Visit visit) {
    __shared__ LocalTone staged[half_block];
    const int tones = tile.piece.table[a].tones;
    const int thread = threadIdx.x;
    for (int first = 0; first < tones; first += half_block) {
        const int count = tones - first < half_block ? tones - first : half_block;
        __syncthreads();
        if (thread < count) staged[thread] = expand(tile, a, first + thread);
        __syncthreads();
#pragma unroll 1
        for (int i = 0; i < count; i++) {
            const LocalTone tone = staged[i];
#pragma unroll
            for (int j = 0; j < samples_each; j++) visit(tone, j, tile.offset(j));
        }
    }
}

AOD_INLINE void exact_raw_tile(const Tile& tile, TileValues& value) {
#pragma unroll
    for (int a = 0; a < 2; a++) {
        for_each_tone(tile, a, [&](const LocalTone& tone, int j, float m) {
            value[a][j] += quick_root(level_at(tone, m)) * cosine_of(horner(tone.phase, m));
        });
    }
}

AOD_INLINE void exact_modelled_tile(const Tile& tile, TileValues& value) {
    const ModelConstants& model = tile.launch.model;
    Moments<float> moments[samples_each][2] = {};
    float loads[samples_each][2] = {};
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
    for (int j = 0; j < samples_each; j++) {
        float gain[2];
        axis_gains(model, moments[j], loads[j], gain);
        for (int a = 0; a < 2; a++) value[a][j] *= gain[a];
    }
}

}  // namespace aod
