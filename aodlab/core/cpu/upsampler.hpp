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
AOD_STAGE void fill_by_sliding(const float* even, const float* weight, int count, float* odd) {
    constexpr int pairs = upsampler_pairs[0];
    static_assert(pairs == 7);
    Floats w[pairs];
    Floats carried[3] = {};
    AOD_UNROLL for (int p = 0; p < pairs; p++)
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
                    if (p < pairs) sum[v] = in_register(sum[v] + w[p] * input[i][v]);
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
#endif

template <int Pairs>
AOD_STAGE void fill_by_pairs(const float* even, const float* weight, int count, float* odd) {
    constexpr int run = 8;
    for (int start = 0; start < count; start += run * lanes) {
        Floats sum[run];
        // With eight lanes, pairs p, 7 - p and 8 + p read the same vectors, one step apart.
        AOD_UNROLL for (int p = 0; p < 4; p++) {
            const auto pair = [&](int v, int q) {
                return load(even + start + v * lanes - q) + load(even + start + v * lanes + 1 + q);
            };
            AOD_UNROLL for (int v = 0; v < run; v++) {
                sum[v] = p ? sum[v] + weight[p] * pair(v, p) : weight[p] * pair(v, p);
                if (7 - p < Pairs) sum[v] += weight[7 - p] * pair(v, 7 - p);
                if (8 + p < Pairs) sum[v] += weight[8 + p] * pair(v, 8 + p);
                sum[v] = in_register(sum[v]);
            }
        }
        AOD_UNROLL for (int v = 0; v < run; v++)
            store(odd + start + v * lanes, sum[v]);
    }
}

AOD_INLINE void fill_halfway(const float* even, const BankPlan& plan, int count, float* odd) {
    if (plan.pairs == upsampler_pairs[2]) return fill_by_pairs<upsampler_pairs[2]>(even, plan.halfway, count, odd);
    if (plan.pairs == upsampler_pairs[1]) return fill_by_pairs<upsampler_pairs[1]>(even, plan.halfway, count, odd);
#if AOD_LANES == 16
    fill_by_sliding(even, plan.halfway, count, odd);
#else
    fill_by_pairs<upsampler_pairs[0]>(even, plan.halfway, count, odd);
#endif
}

}  // namespace
}  // namespace aod
