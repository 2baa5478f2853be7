// What the host hands to the CUDA kernels. NVRTC compiles this file too.
#pragma once

#include "../loop/model.hpp"

namespace aod {

constexpr int gpu_tile = 256;  // samples for each thread block, one a thread

struct GpuPiece {
    Piece piece;
    int first_tile;
};

struct TileLevels {
    enum { x_energy, y_energy, clipped };
    float value[4];  // the last is padding
};

struct Launch {
    const GpuPiece* pieces;
    const double* arena;
    const Cell* cells[2];
    short* out;
    TileLevels* levels;
    ModelConstants model;
    int piece_count, axes;
};

}  // namespace aod
