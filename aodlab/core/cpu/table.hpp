// Reads the calibration's tables for a vector of tones.
#pragma once

#include "simd.hpp"

namespace aod {
namespace {

template <int Half>
constexpr int zip_singles(int i) {
    return (i & ~3) + 2 * Half + (i >> 1 & 1) + (i & 1) * lanes;
}
template <int Half>
constexpr int zip_pairs(int i) {
    return (i & ~3) + 2 * Half + (i & 1) + (i >> 1 & 1) * lanes;
}

// Where a vector of positions in the band, from 0 to 1, falls in a table of cells.
struct TablePlace {
    Floats within;
    uint32_t offset[lanes];  // bytes; reading them from memory is cheaper than picking lanes out of a register

    AOD_INLINE void find(int cells, Floats position) {
        const Floats x = position * float(cells);
        const Ints index = __builtin_convertvector(lesser(greater(x, Floats{}), splat(float(cells - 1))), Ints);
        store(offset, index * int(sizeof(Cell)));
        within = x - __builtin_convertvector(index, Floats);
    }
};

// Interpolates alpha and beta.
AOD_INLINE void look_up(const Cell* cells, const TablePlace& place, Floats& alpha, Floats& beta) {
    Floats row[4];
    AOD_UNROLL for (int j = 0; j < 4; j++) {
        const auto cell = [&](int group) {
            return reinterpret_cast<const float*>(reinterpret_cast<const char*>(cells) + place.offset[4 * group + j]);
        };
#if AOD_LANES == 16 && defined(__AVX512DQ__)
        row[j] = _mm512_insertf32x8(_mm512_castps256_ps512(_mm256_loadu2_m128(cell(1), cell(0))),
                                    _mm256_loadu2_m128(cell(3), cell(2)), 1);
#elif AOD_LANES == 8 && defined(__AVX2__)
        row[j] = _mm256_loadu2_m128(cell(1), cell(0));
#else
        Cell picked[lanes / 4];
        for (int group = 0; group < lanes / 4; group++) picked[group] = load<Cell>(cell(group));
        row[j] = load(picked);
#endif
    }
    const Floats a0 = shuffle<zip_singles<0>>(row[0], row[1]);
    const Floats a1 = shuffle<zip_singles<0>>(row[2], row[3]);
    const Floats b0 = shuffle<zip_singles<1>>(row[0], row[1]);
    const Floats b1 = shuffle<zip_singles<1>>(row[2], row[3]);
    alpha = shuffle<zip_pairs<0>>(a0, a1) + shuffle<zip_pairs<1>>(a0, a1) * place.within;
    beta = shuffle<zip_pairs<0>>(b0, b1) + shuffle<zip_pairs<1>>(b0, b1) * place.within;
}

}  // namespace
}  // namespace aod
