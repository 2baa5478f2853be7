// Double-double arithmetic, which holds a number to about 32 digits as the sum of two doubles. It keeps a tone's phase
// exact after days of playing. It must be compiled without fused multiply-adds, which would spoil the exact products.
#pragma once

#include <cstdint>

#include "model.hpp"

namespace aod {

// The number high + low, where `low` is what the rounding of `high` left out.
struct DoubleDouble {
    double high, low;

    static DoubleDouble from(int64_t n) { return {double(n), double(n - int64_t(double(n)))}; }

    // Splits x into two halves of 26 bits, whose products are exact in a double (Veltkamp's method).
    static AOD_INLINE DoubleDouble split(double x) {
        const double scaled = (0x1p27 + 1) * x;
        const double upper = scaled - (scaled - x);
        return {upper, x - upper};
    }

    // Returns the exact product of two doubles (Dekker's method).
    static AOD_INLINE DoubleDouble product(double a, double b) {
        const DoubleDouble p = split(a);
        const DoubleDouble q = split(b);
        return {a * b, ((p.high * q.high - a * b) + p.high * q.low + p.low * q.high) + p.low * q.low};
    }

    DoubleDouble operator*(DoubleDouble b) const {
        const DoubleDouble p = product(high, b.high);
        return {p.high, p.low + high * b.low + low * b.high};
    }

    DoubleDouble operator/(DoubleDouble b) const {
        const double quotient = high / b.high;
        const DoubleDouble p = product(quotient, b.high);
        const double remainder = (high - p.high) - p.low + low - quotient * b.low;
        return {quotient, remainder / b.high};
    }
};

}  // namespace aod
