// The upsampler, which doubles the sample rate of a filter bank that runs at half rate.
//
// Each odd sample is a weighted sum of the pairs of the bank's samples y around it:
//
//     odd[n] = sum_p weight[p] (y[n - p] + y[n + 1 + p])
//
// The flat upsampler takes y itself for the even samples. The short one filters them too, so that both kinds of sample
// droop alike; see droop.hpp. Both round `count` up to a whole run of vectors.
#pragma once

#include "kernel.hpp"
#include "simd.hpp"

namespace aod {
namespace {

template <int OddPairs>
AOD_STAGE void upsample_with_droop(const float* y, const BankPlan::ShortUpsampler& filter, int count, float* even,
                                   float* odd) {
    constexpr int run = 2;
    Floats even_weight[2];
    Floats odd_weight[OddPairs];
    AOD_UNROLL for (int p = 0; p < 2; p++)
        even_weight[p] = splat(filter.even_weights[p]);
    AOD_UNROLL for (int p = 0; p < OddPairs; p++)
        odd_weight[p] = splat(filter.odd_weights[p]);
    Floats before = load(y - lanes);
    Floats current = load(y);
    for (int start = 0; start < count; start += run * lanes) {
        AOD_UNROLL for (int n = start; n < start + run * lanes; n += lanes) {
            const Floats after = in_register(load(y + n + lanes));
            // With 16 lanes, every unaligned load would straddle two cache lines, so shuffles are cheaper.
            const auto at = [&]<int Distance>(std::integral_constant<int, Distance>) __attribute__((always_inline)) {
                if constexpr (lanes < 16)
                    return in_register(load(y + n + Distance));
                else if constexpr (Distance < 0)
                    return slide<lanes + Distance>(before, current);
                else
                    return slide<Distance>(current, after);
            };
            const Floats earlier[2] = {at(std::integral_constant<int, -1>{}), at(std::integral_constant<int, -2>{})};
            const Floats later[2] = {at(std::integral_constant<int, 1>{}), at(std::integral_constant<int, 2>{})};
            Floats odd_sum = odd_weight[0] * (current + later[0]) + odd_weight[1] * (earlier[0] + later[1]);
            if constexpr (OddPairs == 3) odd_sum += odd_weight[2] * (earlier[1] + at(std::integral_constant<int, 3>{}));
            store(odd + n, odd_sum);
            store(even + n,
                  current + even_weight[0] * (earlier[0] + later[0]) + even_weight[1] * (earlier[1] + later[1]));
            before = current;
            current = after;
        }
    }
}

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

// Computes `count` odd samples from the even ones, with the plan's flat filter.
AOD_INLINE void upsample(const float* even, const BankPlan& plan, int count, float* odd) {
    if (plan.pairs == upsampler_pairs[2])
        return upsample_by_pairs<upsampler_pairs[2]>(even, plan.upsampler_weights, count, odd);
    if (plan.pairs == upsampler_pairs[1])
        return upsample_by_pairs<upsampler_pairs[1]>(even, plan.upsampler_weights, count, odd);
    upsample_by_pairs<upsampler_pairs[0]>(even, plan.upsampler_weights, count, odd);
}

}  // namespace
}  // namespace aod
