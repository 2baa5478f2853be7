// The polyphase interpolation filter with which both levels of the filter bank end:
//
//     s[q H + r] = sum_t g[t][r] V[q + t][r]
//
// H is the hop, q counts hops, r counts samples within a hop, g are the weights of the taps t, and V are the modulated
// points. The lanes of a vector hold consecutive values of r.
#pragma once

#include "simd.hpp"

namespace aod {
namespace {

// Computes `Run` consecutive hops. Each V is loaded once, for all the hops that use it.
//
// The points lie `PointStep` vectors apart, and each holds V for the taps that are an even number of hops from the
// one just after the sample, and then V for the other taps. The weights of consecutive taps lie `TapStep` floats apart.
template <int Taps, int Run, int PointStep, int TapStep>
class Interpolator {
public:
    AOD_INLINE Interpolator(const Floats* v, const float* weight) {
        AOD_UNROLL for (int parity = 0; parity < 2; parity++) {
            Floats g[Taps / 2];
            AOD_UNROLL for (int m = 0; m < Run + Taps - 2; m++) {
                if (m < Taps && m % 2 == 0) g[m / 2] = in_register(load(weight + (m + parity) * TapStep));
                const Floats value = in_register(v[(m + parity) * PointStep + (parity + Taps / 2) % 2]);
                AOD_UNROLL for (int t = 0; t < Taps / 2; t++)
                    if (const int i = m - 2 * t; i >= 0 && i < Run)
                        sum_[i] = parity || t ? sum_[i] + g[t] * value : g[t] * value;
            }
        }
    }

    AOD_INLINE void write(float* out, int hop) const {
        AOD_UNROLL for (int i = 0; i < Run; i++)
            store(out + i * hop, sum_[i]);
    }

    AOD_INLINE void write_reversed(float* out, int hop) const {
        AOD_UNROLL for (int i = 0; i < Run; i++)
            store(out + i * hop, reversed(sum_[i]));
    }

private:
    Floats sum_[Run];
};

// Calls visit(first hop, length of the run) for runs that cover `count` hops, or one more if `count` is odd.
template <class Visit>
AOD_INLINE void for_each_run(int count, Visit visit) {
    constexpr int long_run = 8;
    constexpr int short_run = 2;
    int q = 0;
    for (; q + long_run <= count; q += long_run) visit(q, std::integral_constant<int, long_run>{});
    for (; q < count; q += short_run) visit(q, std::integral_constant<int, short_run>{});
}

}  // namespace
}  // namespace aod
