// Looks up the calibration's tables for a vector of tones.
#pragma once

#include "simd.hpp"

namespace aod {
namespace {

// These two Sources for shuffle interleave single lanes, and pairs of lanes, within every four lanes. Together they
// transpose 4 x 4 matrices.
template <int Half>
constexpr int interleaved_singles(int i) {
    return (i & ~3) + 2 * Half + (i >> 1 & 1) + (i & 1) * lanes;
}
template <int Half>
constexpr int interleaved_pairs(int i) {
    return (i & ~3) + 2 * Half + (i & 1) + (i >> 1 & 1) * lanes;
}

// Says where in the table each lane's frequency lies.
struct TableIndex {
    Floats within;  // the position within the cell, from 0 to 1
    // The cells' offsets in bytes. Reading them from memory is cheaper than extracting lanes from a register.
    uint32_t offset[lanes];

    // `position` runs from 0 to 1 across the calibration's band.
    AOD_INLINE void find(int cells, Floats position) {
        const Floats x = position * float(cells);
        const Ints index = __builtin_convertvector(minimum(maximum(x, Floats{}), splat(float(cells - 1))), Ints);
        store(offset, index * int(sizeof(Cell)));
        within = x - __builtin_convertvector(index, Floats);
    }
};

// Interpolates alpha and beta linearly.
AOD_INLINE void look_up(const Cell* cells, const TableIndex& index, Floats& alpha, Floats& beta) {
    Floats row[4];
    AOD_UNROLL for (int j = 0; j < 4; j++) {
        const auto cell = [&](int quad) {
            return reinterpret_cast<const float*>(reinterpret_cast<const char*>(cells) + index.offset[4 * quad + j]);
        };
#if AOD_LANES == 16 && defined(__AVX512DQ__)
        row[j] = _mm512_insertf32x8(_mm512_castps256_ps512(_mm256_loadu2_m128(cell(1), cell(0))),
                                    _mm256_loadu2_m128(cell(3), cell(2)), 1);
#elif AOD_LANES == 8 && defined(__AVX2__)
        row[j] = _mm256_loadu2_m128(cell(1), cell(0));
#else
        Cell picked[lanes / 4];
        for (int quad = 0; quad < lanes / 4; quad++) picked[quad] = load<Cell>(cell(quad));
        row[j] = load(picked);
#endif
    }
    // Each row holds whole cells, so a transposition gives vectors of alpha, beta and their steps.
    const Floats alpha_01 = shuffle<interleaved_singles<0>>(row[0], row[1]);
    const Floats alpha_23 = shuffle<interleaved_singles<0>>(row[2], row[3]);
    const Floats beta_01 = shuffle<interleaved_singles<1>>(row[0], row[1]);
    const Floats beta_23 = shuffle<interleaved_singles<1>>(row[2], row[3]);
    alpha = shuffle<interleaved_pairs<0>>(alpha_01, alpha_23) +
            shuffle<interleaved_pairs<1>>(alpha_01, alpha_23) * index.within;
    beta = shuffle<interleaved_pairs<0>>(beta_01, beta_23) +
           shuffle<interleaved_pairs<1>>(beta_01, beta_23) * index.within;
}

}  // namespace
}  // namespace aod
