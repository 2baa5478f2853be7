// The CUDA kernel. Each thread block renders one tile of one span, packs it into int16, and measures it for the power
// guard. docs/synthesis.md gives an overview.
#include "smooth.cuh"

namespace aod {

// Returns the span that contains a tile, by binary search.
AOD_INLINE const GpuSpan& find_span(const LaunchArguments& launch, int tile) {
    int index = 0;
#pragma unroll 1
    for (int step = max_spans / 2; step > 0; step /= 2)
        if (index + step < launch.span_count && launch.spans[index + step].first_tile <= tile) index += step;
    return launch.spans[index];
}

// Rounds, saturates and stores the tile's samples, and writes its statistics. `first` is the index of the tile's first
// sample in the block.
AOD_INLINE void write_tile(const GpuTile& tile, int first, const TileValues& value, Scratch& scratch) {
    const LaunchArguments& launch = tile.launch;
    float stats[3] = {};
#pragma unroll
    for (int j = 0; j < samples_per_thread; j++) {
        const int sample = GpuTile::sample(j);
        if (sample >= tile.count) continue;
        int word[2];
        for (int a = 0; a < 2; a++) {
            const float rounded = rintf(value[a][j] * full_scale);
            const float saturated = fminf(fmaxf(rounded, -full_scale), full_scale);
            stats[TileStats::x_energy + a] += saturated * saturated;
            stats[TileStats::clipped] += saturated != rounded ? 1.f : 0.f;
            word[a] = int(saturated);
        }
        const unsigned both_axes = (unsigned(word[0]) & 0xffffu) | unsigned(word[1]) << 16;
        if (launch.axes == 2)
            reinterpret_cast<unsigned*>(launch.out)[first + sample] = both_axes;
        else
            launch.out[first + sample] = short(word[0]);
    }
    float sum[2][3];
    sum_halves(stats, sum, scratch);
    if (threadIdx.x > 0) return;
    for (int i = 0; i < 3; i++) launch.stats[blockIdx.x].value[i] = sum[0][i] + sum[1][i];
}

constexpr int min_blocks_per_multiprocessor = 3;

extern "C" __global__ void __launch_bounds__(gpu_threads, min_blocks_per_multiprocessor)
    synthesise(const LaunchArguments launch) {
    __shared__ Scratch scratch;
    const GpuSpan& gpu_span = find_span(launch, blockIdx.x);
    const Span& span = gpu_span.span;
    const int start = (int(blockIdx.x) - gpu_span.first_tile) * gpu_tile_samples;
    const int count = span.count - start < gpu_tile_samples ? span.count - start : gpu_tile_samples;
    const GpuTile tile{launch, span, span.age + (start + count / 2), count};

    TileValues value = {};
    if (!SmoothTile(tile, scratch).render(value)) {
        for (auto& axis : value)
            for (float& sample : axis) sample = 0;
        if (span.raw)
            render_exact_raw_tile(tile, value);
        else
            render_exact_modelled_tile(tile, value);
    }
    write_tile(tile, span.first + start, value, scratch);
}

}  // namespace aod
