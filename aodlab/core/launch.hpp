// What the host hands to the CUDA kernels. NVRTC compiles this file too.
#pragma once

#include "model.hpp"

namespace aod {

constexpr int gpu_tile = 256;  // samples for each thread block, one a thread

struct GpuPiece {
    Piece piece;
    int first_tile;
};

struct TileLevels {
    float value[4];  // energy of x, energy of y, samples clipped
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
