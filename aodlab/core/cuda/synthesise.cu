// The kernel. A thread block makes one tile of one piece, packs it, and measures it for the guard.
#include "smooth.cuh"

namespace aod {

AOD_INLINE const GpuPiece& piece_with(const Launch& launch, int tile) {
    int index = 0;
#pragma unroll 1
    for (int step = max_spans / 2; step > 0; step /= 2)
        if (index + step < launch.piece_count && launch.spans[index + step].first_tile <= tile) index += step;
    return launch.spans[index];
}

// `first` is where the tile starts in the block.
AOD_INLINE void write_tile(const Tile& tile, int first, const TileValues& value, Scratch& scratch) {
    const Launch& launch = tile.launch;
    float levels[3] = {};
#pragma unroll
    for (int j = 0; j < samples_each; j++) {
        const int sample = Tile::sample(j);
        if (sample >= tile.count) continue;
        int word[2];
        for (int a = 0; a < 2; a++) {
            const float exact = rintf(value[a][j] * full_scale);
            const float held = fminf(fmaxf(exact, -full_scale), full_scale);
            levels[TileLevels::x_energy + a] += held * held;
            levels[TileLevels::clipped] += held != exact;
            word[a] = int(held);
        }
        const unsigned both = (unsigned(word[0]) & 0xffffu) | unsigned(word[1]) << 16;
        if (launch.axes == 2)
            reinterpret_cast<unsigned*>(launch.out)[first + sample] = both;
        else
            launch.out[first + sample] = short(word[0]);
    }
    float sum[2][3];
    sum_halves(levels, sum, scratch);
    if (threadIdx.x > 0) return;
    for (int i = 0; i < 3; i++) launch.levels[blockIdx.x].value[i] = sum[0][i] + sum[1][i];
}

extern "C" __global__ void __launch_bounds__(gpu_threads, 3) synthesise(const Launch launch) {
    __shared__ Scratch scratch;
    const GpuPiece& found = piece_with(launch, blockIdx.x);
    const Span& piece = found.piece;
    const int start = (int(blockIdx.x) - found.first_tile) * gpu_tile;
    const int count = piece.count - start < gpu_tile ? piece.count - start : gpu_tile;
    const Tile tile{launch, piece, piece.age + (start + count / 2), count};

    TileValues value = {};
    if (!SmoothTile(tile, scratch).make(value)) {
        for (auto& axis : value)
            for (float& sample : axis) sample = 0;
        if (piece.raw)
            exact_raw_tile(tile, value);
        else
            exact_modelled_tile(tile, value);
    }
    write_tile(tile, piece.first + start, value, scratch);
}

}  // namespace aod
