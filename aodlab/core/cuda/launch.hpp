// The data that the host passes to the CUDA kernel. NVRTC compiles this file too.
#pragma once

#include "../loop/model.hpp"

namespace aod {

constexpr int gpu_threads = 128;  // in a thread block, which renders one tile
constexpr int samples_per_thread = 4;
constexpr int gpu_tile_samples = gpu_threads * samples_per_thread;

struct GpuSpan {
    Span span;
    int first_tile;  // the index of the thread block that renders the span's first samples
};

// What the kernel measures of one tile, for the power guard. The energies are sums of squared samples.
struct TileStats {
    enum { x_energy, y_energy, clipped };
    float value[4];  // The last element is padding.
};

// The kernel's argument. All pointers are device addresses.
struct LaunchArguments {
    const GpuSpan* spans;
    const double* arena;   // the tone tables
    const Cell* cells[2];  // each axis's calibration table
    short* out;            // the block's interleaved samples
    TileStats* stats;      // one for each tile
    ModelConstants model;
    float smooth_sweep;  // turns per sample; see Model
    int span_count;
    int axes;
};

}  // namespace aod
