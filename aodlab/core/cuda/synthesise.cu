// The model and the synthesis, exactly, at every sample. A thread block takes one tile of one piece: it expands
// the tones about the tile's middle in float64, so that float32 never sees a large phase.
#include "launch.hpp"

namespace aod {

constexpr int stage = 128;  // tones in shared memory at a time

// Series in samples from the middle of the tile.
struct alignas(16) LocalTone {
    float level[max_terms], position[max_terms], phase[max_terms + 2];
};

AOD_INLINE void expand(const double* rows, int stride, double middle, const ModelConstants& model, bool with_phase,
                       LocalTone& tone) {
    double level[max_terms], turns[max_terms + 1];
    turns[0] = rows[phase_row * stride];
    for (int k = 0; k < max_terms; k++) {
        level[k] = rows[(level_row + k) * stride];
        turns[k + 1] = rows[(frequency_row + k) * stride] * (1. / (k + 1));
    }
    shift_series(level, middle);
    shift_series(turns, middle);
    for (int k = 0; k < max_terms; k++) {
        tone.level[k] = float(level[k]);
        tone.position[k] = float(((k + 1) * turns[k + 1] - (k ? 0 : model.low)) * model.per_span);
    }
    if (!with_phase) return;
    turns[0] -= rint(turns[0]);
    for (int k = 0; k <= max_terms; k++) tone.phase[k] = float(turns[k]);
}

// Calls visit(tone) for each tone of an axis. Every thread of the block must take part.
template <class Visit>
AOD_INLINE void for_each_tone(const Launch& launch, const ToneTable& table, double middle, bool with_phase,
                              LocalTone* tones, Visit visit) {
    for (int first = 0; first < table.tones; first += stage) {
        const int count = table.tones - first < stage ? table.tones - first : stage;
        const int mine = threadIdx.x;
        __syncthreads();
        if (mine < count) {
            expand(launch.arena + table.offset + first + mine, table.stride, middle, launch.model, with_phase,
                   tones[mine]);
        }
        __syncthreads();
        for (int i = 0; i < count; i++) {
            const LocalTone tone = tones[i];
            visit(tone);
        }
    }
}

// A root that costs one special-function instruction.
AOD_INLINE float quick_root(float x) { return x * rsqrtf(x + tiny); }

AOD_INLINE float carrier(const LocalTone& tone, float m) {
    float turns = tone.phase[max_terms];
    for (int k = max_terms - 1; k >= 0; k--) turns = turns * m + tone.phase[k];
    return __cosf(6.28318531f * (turns - rintf(turns)));
}

AOD_INLINE void raw_sample(const Launch& launch, const Piece& piece, double middle, float m, LocalTone* tones,
                           float (&value)[2]) {
#pragma unroll
    for (int a = 0; a < 2; a++) {
        for_each_tone(launch, piece.table[a], middle, true, tones, [&](const LocalTone& tone) {
            value[a] += quick_root(fmaxf(horner(tone.level, m), 0.f)) * carrier(tone, m);
        });
    }
}

AOD_INLINE void modelled_sample(const Launch& launch, const Piece& piece, double middle, float m, LocalTone* tones,
                                float (&value)[2]) {
    const ModelConstants& model = launch.model;
    Moments<float> moments[2] = {};
    float loads[2] = {};
#pragma unroll
    for (int a = 0; a < 2; a++) {
        for_each_tone(launch, piece.table[a], middle, false, tones, [&](const LocalTone& tone) {
            moments[a].add(fmaxf(horner(tone.level, m), 0.f), horner(tone.position, m) - model.xi[a]);
        });
    }
#pragma unroll
    for (int a = 0; a < 2; a++) {
        const auto coupling = Coupling<float>::from(moments[1 - a], model.xi0);
        const float cells = float(model.cells);
        for_each_tone(launch, piece.table[a], middle, true, tones, [&](const LocalTone& tone) {
            const float position = __saturatef(horner(tone.position, m));
            const float x = position * cells;
            const float whole = fminf(floorf(x), cells - 1);
            const Cell cell = launch.cells[a][int(whole)];
            const float l = tone_load(fmaxf(horner(tone.level, m), 0.f), coupling.at(position - model.xi[a]),
                                      cell.alpha + cell.alpha_step * (x - whole));
            loads[a] += l;
            value[a] += quick_root(l * (cell.beta + cell.beta_step * (x - whole))) * carrier(tone, m);
        });
    }
    const float load = model.axes == 1
                           ? loads[0]
                           : sqrtf(Coupling<float>::from(moments[1], model.xi0).mean(moments[0]) * loads[0] * loads[1]);
    const float gain = saturation_gain(load, [](float x) { return sqrtf(x); });
    for (int a = 0; a < 2; a++) value[a] *= gain * rsqrtf(loads[a] + tiny);
}

extern "C" __global__ void __launch_bounds__(gpu_tile, 3) synthesise(const Launch launch) {
    __shared__ LocalTone tones[stage];
    __shared__ float sums[3][gpu_tile];
    const int tile = blockIdx.x;
    const int thread = threadIdx.x;
    int index = 0;
    for (int step = max_pieces / 2; step > 0; step /= 2)
        if (index + step < launch.piece_count && launch.pieces[index + step].first_tile <= tile) index += step;
    const Piece& piece = launch.pieces[index].piece;
    const int start = (tile - launch.pieces[index].first_tile) * gpu_tile;
    const int count = piece.count - start < gpu_tile ? piece.count - start : gpu_tile;
    const bool live = thread < count;
    const float m = live ? float(thread - count / 2) : 0.f;

    float value[2] = {};
    float clipped = 0;
    if (piece.raw)
        raw_sample(launch, piece, piece.age + (start + count / 2), m, tones, value);
    else
        modelled_sample(launch, piece, piece.age + (start + count / 2), m, tones, value);

    int word[2];
    for (int a = 0; a < 2; a++) {
        const float exact = live ? rintf(value[a] * full_scale) : 0.f;
        const float held = fminf(fmaxf(exact, -full_scale), full_scale);
        clipped += held != exact;
        sums[a][thread] = held * held;
        word[a] = int(held);
    }
    const int at = piece.first + start + thread;
    if (live && launch.axes == 2)
        reinterpret_cast<unsigned*>(launch.out)[at] = (unsigned(word[0]) & 0xffffu) | unsigned(word[1]) << 16;
    if (live && launch.axes == 1) launch.out[at] = short(word[0]);

    sums[2][thread] = clipped;
    for (int width = gpu_tile / 16; width; width /= 16) {
        __syncthreads();
        if (thread < 3 * width) {
            float* row = sums[thread / width] + thread % width;
            for (int k = 1; k < 16; k++) row[0] += row[k * width];
        }
    }
    if (thread < 3) launch.levels[tile].value[thread] = sums[thread][0];
}

}  // namespace aod
