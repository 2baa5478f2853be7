// What the host hands to the CUDA kernel. NVRTC compiles this file too.
#pragma once

#include "../loop/model.hpp"

namespace aod {

constexpr int gpu_threads = 128;  // in a thread block, which makes one tile
constexpr int samples_each = 4;
constexpr int gpu_tile = gpu_threads * samples_each;

struct GpuPiece {
    Span piece;
    int first_tile;
};

struct TileLevels {
    enum { x_energy, y_energy, clipped };
    float value[4];  // the last is padding
};

struct Launch {
    const GpuPiece* spans;
    const double* arena;
    const Cell* cells[2];
    short* out;
    TileLevels* levels;
    ModelConstants model;
    float smooth_sweep;  // turns a sample; see Model
    int piece_count, axes;
};

}  // namespace aod
