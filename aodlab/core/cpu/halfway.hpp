// The last step of a bank at half rate: the samples halfway between its own, each a weighted sum of the pairs
// around it. Both forms write whole runs of vectors.
#pragma once

#include "kernel.hpp"
#include "simd.hpp"

namespace aod {
namespace {

#if AOD_LANES == 16
// Every unaligned load would straddle two cache lines here. So the taps go in four sets, which share inputs four
// samples apart, and the sum slides on by one sample from set to set.
AOD_STAGE void fill_halfway(const float* even, const float (&weight)[halfway_pairs], int count, float* odd) {
    static_assert(halfway_pairs == 7);
    Floats w[halfway_pairs];
    Floats carried[3] = {};
    AOD_UNROLL for (int p = 0; p < halfway_pairs; p++)
        w[p] = splat(weight[p]);
    const auto advance = [&](const float* from, Floats before, auto& sum) __attribute__((always_inline)) {
        constexpr int run = sizeof sum / sizeof(Floats);
        Floats input[4][run];
        Floats here = load(from);
        AOD_UNROLL for (int v = 0; v < run; v++) {
            const Floats after = in_register(load(from + (v + 1) * lanes));
            input[0][v] = slide<12>(before, here);
            input[1][v] = here;
            input[2][v] = slide<4>(here, after);
            input[3][v] = slide<8>(here, after);
            before = here;
            here = after;
        }
        AOD_UNROLL for (int set = 3; set >= 0; set--) {
            AOD_UNROLL for (int v = 0; v < run; v++)
                sum[v] = set < 3 ? slide<lanes - 1>(std::exchange(carried[set], sum[v]), sum[v]) : w[3] * input[1][v];
            AOD_UNROLL for (int i = set < 3 ? 0 : 2; i < 4; i++) {
                const int tap = 4 * (i - 1) - set;
                const int p = tap > 0 ? tap - 1 : -tap;
                AOD_UNROLL for (int v = 0; v < run; v++)
                    if (p < halfway_pairs) sum[v] = in_register(sum[v] + w[p] * input[i][v]);
            }
        }
    };
    Floats lead_in[1], sum[4];
    advance(even - lanes, Floats{}, lead_in);
    for (int start = 0; start < count; start += 4 * lanes) {
        advance(even + start, load(even + start - lanes), sum);
        AOD_UNROLL for (int v = 0; v < 4; v++)
            store(odd + start + v * lanes, sum[v]);
    }
}
#else
AOD_STAGE void fill_halfway(const float* even, const float (&weight)[halfway_pairs], int count, float* odd) {
    constexpr int run = 8;
    for (int start = 0; start < count; start += run * lanes) {
        Floats sum[run];
        const auto pair = [&](int v, int p) {
            return load(even + start + v * lanes - p) + load(even + start + v * lanes + 1 + p);
        };
        AOD_UNROLL for (int v = 0; v < run; v++)
            sum[v] = weight[0] * pair(v, 0);
        // With eight lanes, pairs p and 7 - p read the same vectors, one step apart.
        AOD_UNROLL for (int p = 1; 2 * p < halfway_pairs; p++) {
            AOD_UNROLL for (int v = 0; v < run; v++) {
                sum[v] = in_register(sum[v] + weight[p] * pair(v, p) +
                                     weight[halfway_pairs - p] * pair(v, halfway_pairs - p));
            }
        }
        AOD_UNROLL for (int v = 0; v < run; v++)
            store(odd + start + v * lanes, sum[v]);
    }
}
#endif

}  // namespace
}  // namespace aod
