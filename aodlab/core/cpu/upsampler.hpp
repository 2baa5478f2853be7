// The upsampler, which doubles the sample rate of a filter bank that runs at half rate.
//
// Each odd sample is a weighted sum of the pairs of even samples around it:
//
//     odd[n] = sum_p weight[p] (even[n - p] + even[n + 1 + p])
//
// Both implementations round `count` up to a whole run of vectors.
#pragma once

#include "kernel.hpp"
#include "simd.hpp"

namespace aod {
namespace {

#if AOD_LANES == 16
// Upsamples with the shortest filter, using aligned loads only. With 16 lanes, every unaligned load would straddle two
// cache lines. The taps are therefore split into four sets, whose inputs lie four samples apart and are shared, and the
// sum slides on by one sample from each set to the next.
AOD_STAGE void upsample_by_sliding(const float* even, const float* weight, int count, float* odd) {
    constexpr int pairs = upsampler_pairs[0];
    static_assert(pairs == 7);
    Floats w[pairs];
    Floats carried[3] = {};
    AOD_UNROLL for (int p = 0; p < pairs; p++)
        w[p] = splat(weight[p]);
    const auto advance = [&](const float* from, Floats before, auto& sum) __attribute__((always_inline)) {
        constexpr int run = sizeof sum / sizeof(Floats);
        Floats input[4][run];
        Floats current = load(from);
        AOD_UNROLL for (int v = 0; v < run; v++) {
            const Floats after = in_register(load(from + (v + 1) * lanes));
            input[0][v] = slide<12>(before, current);
            input[1][v] = current;
            input[2][v] = slide<4>(current, after);
            input[3][v] = slide<8>(current, after);
            before = current;
            current = after;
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
    Floats warm_up[1];
    Floats sum[4];
    advance(even - lanes, Floats{}, warm_up);
    for (int start = 0; start < count; start += 4 * lanes) {
        advance(even + start, load(even + start - lanes), sum);
        AOD_UNROLL for (int v = 0; v < 4; v++)
            store(odd + start + v * lanes, sum[v]);
    }
}
#endif

// Upsamples by evaluating the sum as it is written above.
template <int Pairs>
AOD_STAGE void upsample_by_pairs(const float* even, const float* weight, int count, float* odd) {
    constexpr int run = 8;
    for (int start = 0; start < count; start += run * lanes) {
        Floats sum[run];
        // With eight lanes, the pairs p, 7 - p and 8 + p read the same vectors one step apart, so they are done
        // together.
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

// Computes `count` odd samples from the even ones, with the plan's filter.
AOD_INLINE void upsample(const float* even, const BankPlan& plan, int count, float* odd) {
    if (plan.pairs == upsampler_pairs[2])
        return upsample_by_pairs<upsampler_pairs[2]>(even, plan.upsampler_weights, count, odd);
    if (plan.pairs == upsampler_pairs[1])
        return upsample_by_pairs<upsampler_pairs[1]>(even, plan.upsampler_weights, count, odd);
#if AOD_LANES == 16
    upsample_by_sliding(even, plan.upsampler_weights, count, odd);
#else
    upsample_by_pairs<upsampler_pairs[0]>(even, plan.upsampler_weights, count, odd);
#endif
}

}  // namespace
}  // namespace aod
