// The filter that both levels of the bank end with: s[qH + r] = sum_t g[t][r] V[q + t], for a vector of r.
#pragma once

#include "simd.hpp"

namespace aod {
namespace {

// A run of hops. Each V is loaded once, for all the hops that use it.
// Points are `PointStep` vectors apart, each with V for even taps and then for odd ones; taps are `TapStep` floats
// apart.
template <int Taps, int Run, int PointStep, int TapStep>
class Interpolation {
public:
    AOD_INLINE Interpolation(const Floats* v, const float* weight) {
        AOD_UNROLL for (int parity = 0; parity < 2; parity++) {
            Floats g[Taps / 2];
            AOD_UNROLL for (int m = 0; m < Run + Taps - 2; m++) {
                if (m < Taps && m % 2 == 0) g[m / 2] = in_register(load(weight + (m + parity) * TapStep));
                const Floats value = in_register(v[(m + parity) * PointStep + parity]);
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

// Calls some(first hop, length of the run) until `count` hops are done, or one more if that is odd.
template <class Some>
AOD_INLINE void in_runs(int count, Some some) {
    int q = 0;
    for (; q + 8 <= count; q += 8) some(q, std::integral_constant<int, 8>{});
    for (; q < count; q += 2) some(q, std::integral_constant<int, 2>{});
}

}  // namespace
}  // namespace aod
