// Vectors of AOD_LANES floats. Everything is local to its translation unit, so that the linker cannot mix
// code from two instruction sets.
#pragma once

#include <cstdint>
#include <cstring>
#include <numbers>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "../loop/model.hpp"

// Each stage gets the registers to itself, and its own line in a profile.
#define AOD_STAGE __attribute__((noinline))
#ifndef AOD_UNROLL
#define AOD_UNROLL _Pragma("GCC unroll 24")
#endif

namespace aod {
namespace {

constexpr int lanes = AOD_LANES;
using Floats = float __attribute__((vector_size(4 * lanes)));
using Ints = int32_t __attribute__((vector_size(4 * lanes)));
using Words = uint32_t __attribute__((vector_size(4 * lanes)));
using Shorts = uint16_t __attribute__((vector_size(2 * lanes)));
using HalfFloats = float __attribute__((vector_size(2 * lanes)));
using HalfDoubles = double __attribute__((vector_size(4 * lanes)));

template <class V = Floats>
AOD_INLINE V load(const void* from) {
    V value;
    std::memcpy(&value, from, sizeof value);
    return value;
}

template <class V>
AOD_INLINE void store(void* to, V value) {
    std::memcpy(to, &value, sizeof value);
}

template <class F>
AOD_INLINE F lesser(F a, F b) {
    return a < b ? a : b;
}
template <class F>
AOD_INLINE F greater(F a, F b) {
    return a > b ? a : b;
}

AOD_INLINE Floats splat(float x) { return x - Floats{}; }
AOD_INLINE Floats magnitude(Floats x) { return Floats(Ints(x) & 0x7fffffff); }
AOD_INLINE int round_up(int n, int step) { return (n + step - 1) / step * step; }

// Left alone, the compiler loads a value again for each use, and the loads become the limit.
AOD_INLINE Floats in_register(Floats x) {
#if (AOD_LANES == 8 && defined(__AVX2__)) || (AOD_LANES == 16 && defined(__AVX512F__))
    asm("" : "+v"(x));
#endif
    return x;
}

// Stops the compiler from keeping stored values in registers that the next loop needs.
AOD_INLINE void forget_memory() { asm volatile("" ::: "memory"); }

// Adding this leaves the nearest integer in the low bits of a float.
constexpr float rounder = 12582912.f;

AOD_INLINE Floats fraction(Floats x) {
#if AOD_LANES == 16 && defined(__AVX512DQ__)
    return _mm512_maskz_reduce_ps(0xffff, x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
#elif AOD_LANES == 8 && defined(__AVX2__)
    return x - _mm256_round_ps(x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
#else
    return x - ((x + rounder) - rounder);
#endif
}
AOD_INLINE HalfDoubles fraction(HalfDoubles x) { return x - ((x + 0x1.8p52) - 0x1.8p52); }

// The square root, with negative values taken as zero.
AOD_INLINE Floats root(Floats x) {
#if AOD_LANES == 16 && defined(__AVX512F__)
    // The full-width divider is slow; an estimate and one Newton step are as exact.
    const Floats positive = greater(x, splat(1e-36f));
    const Floats estimate = _mm512_maskz_rsqrt14_ps(0xffff, positive);
    const Floats guess = positive * estimate;
    return guess * (1.5f - 0.5f * guess * estimate);
#elif AOD_LANES == 8 && defined(__AVX2__)
    return _mm256_sqrt_ps(_mm256_max_ps(x, Floats{}));
#elif AOD_LANES == 4 && defined(__SSE2__)
    return _mm_sqrt_ps(_mm_max_ps(x, Floats{}));
#else
    for (int i = 0; i < lanes; i++) x[i] = __builtin_sqrtf(greater(x[i], 0.f));
    return x;
#endif
}

// cos(2 pi x) / cosine_scale and sin(2 pi x) / (x sine_scale), for |x| <= 1/2 and q = x^2. They give the cosine
// within 4e-5 and the sine within 6e-6. Leaving the scales to the caller saves each a multiplication.
AOD_INLINE Floats scaled_cosine(Floats q) {
    return (((q - 1.80525217f) * q + 1.41683034f) * q - 0.432256923f) * q + 0.021906575f;
}
AOD_INLINE Floats scaled_sine(Floats q) {
    return (((q - 2.27195917f) * q + 2.48210305f) * q - 1.26081293f) * q + 0.191665262f;
}

// Lane i of the result is lane Source(i) of a and b laid end to end.
template <auto Source, size_t... I>
AOD_INLINE Floats shuffle(Floats a, Floats b, std::index_sequence<I...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, Source(int(I))...);
#else
    return __builtin_shuffle(a, b, Ints{Source(int(I))...});
#endif
}
template <auto Source>
AOD_INLINE Floats shuffle(Floats a, Floats b) {
    return shuffle<Source>(a, b, std::make_index_sequence<lanes>{});
}

constexpr int backwards(int i) { return lanes - 1 - i; }
template <int Distance>
constexpr int partner(int i) {
    return i ^ Distance;
}
template <int Distance>
constexpr int keep(int i) {
    return i & Distance ? i + lanes : i;
}
template <int Distance>
constexpr int trade(int i) {
    return keep<Distance>(i) ^ Distance;
}
template <int Distance>
constexpr int onwards(int i) {
    return i + Distance;
}
template <int Half>
constexpr int zip(int i) {
    return Half * lanes / 2 + i / 2 + i % 2 * lanes;
}

// The low 16 bits of each lane of a, then of b.
AOD_INLINE Words low_halves(Words a, Words b) {
#if AOD_LANES == 8 && defined(__AVX2__)
    return Words(_mm256_blend_epi16(__m256i(a), __m256i(b << 16), 0xaa));
#else
    return (a & 0xffff) | b << 16;
#endif
}

AOD_INLINE Floats reversed(Floats x) { return shuffle<backwards>(x, x); }

// The vector that starts `Distance` lanes into a, and runs on into b.
template <int Distance>
AOD_INLINE Floats slide(Floats a, Floats b) {
#if AOD_LANES == 16 && defined(__AVX512F__)
    return Floats(_mm512_maskz_alignr_epi32(0xffff, __m512i(b), __m512i(a), Distance));
#else
    return shuffle<onwards<Distance>>(a, b);
#endif
}

template <int Distance = lanes / 2, class Join>
AOD_INLINE float across(Floats x, Join join) {
    if constexpr (Distance == 0)
        return x[0];
    else
        return across<Distance / 2>(join(x, shuffle<partner<Distance>>(x, x)), join);
}
AOD_INLINE float total(Floats x) {
    return across(x, [](Floats a, Floats b) { return a + b; });
}
// The totals of many vectors at once, which costs little more than one shuffle for each.
template <int Count, int Distance = lanes / 2>
AOD_INLINE Floats totals(const Floats* x) {
    static_assert(Count <= lanes);
    if constexpr (Distance == 0) {
        return x[0];
    } else {
        // Each round folds the vectors in two. Lane i of the last holds the total of vector i.
        constexpr int left = Count < Distance ? Count : Distance;
        Floats folded[left];
        AOD_UNROLL for (int i = 0; i < left; i++) {
            const Floats a = x[i];
            const Floats b = i + Distance < Count ? x[i + Distance] : a;
            folded[i] = shuffle<keep<Distance>>(a, b) + shuffle<trade<Distance>>(a, b);
        }
        return totals<left, Distance / 2>(folded);
    }
}
template <int Count>
AOD_INLINE void totals(const Floats (&x)[Count], float (&sum)[Count]) {
    constexpr int some = Count < lanes ? Count : lanes;
    AOD_UNROLL for (int i = 0; i < Count; i += some) {
        const Floats found = totals<some>(x + i);
        std::memcpy(sum + i, &found, sizeof(float) * some);
    }
}

// A bit for each lane in which a comparison came out true.
AOD_INLINE unsigned lanes_of(Ints truth) {
#if AOD_LANES == 16 && defined(__AVX512DQ__)
    return _mm512_movepi32_mask(__m512i(truth));
#elif AOD_LANES == 8 && defined(__AVX2__)
    return _mm256_movemask_ps(Floats(truth));
#else
    unsigned bits = 0;
    for (int i = 0; i < lanes; i++) bits |= truth[i] & 1u << i;
    return bits;
#endif
}

// The larger of a magnitude and |x|.
AOD_INLINE Floats louder(Floats peak, Floats x) {
#if AOD_LANES == 16 && defined(__AVX512DQ__)
    return _mm512_maskz_range_ps(0xffff, peak, x, 0b1011);
#else
    return Floats(greater(Ints(peak), Ints(magnitude(x))));  // positive floats order as integers do
#endif
}
AOD_INLINE float largest(Floats x) {
    return across(x, [](Floats a, Floats b) { return greater(a, b); });
}

template <size_t... I>
AOD_INLINE Floats lane_numbers(std::index_sequence<I...>) {
    return Floats{float(I)...};
}
AOD_INLINE Floats lane_numbers() { return lane_numbers(std::make_index_sequence<lanes>{}); }

// As many doubles as there are float lanes, in two registers.
struct Doubles {
    HalfDoubles low, high;

    AOD_INLINE Doubles operator+(Doubles b) const { return {low + b.low, high + b.high}; }
    AOD_INLINE Doubles operator+(double b) const { return {low + b, high + b}; }
    AOD_INLINE Doubles operator*(Doubles b) const { return {low * b.low, high * b.high}; }
    AOD_INLINE Doubles operator*(double b) const { return {low * b, high * b}; }
    AOD_INLINE friend Doubles operator*(double a, Doubles b) { return b * a; }
    AOD_INLINE void operator+=(Doubles b) { *this = *this + b; }
};

AOD_INLINE Doubles load_doubles(const double* from) {
    return {load<HalfDoubles>(from), load<HalfDoubles>(from + lanes / 2)};
}
AOD_INLINE Doubles fraction(Doubles x) { return {fraction(x.low), fraction(x.high)}; }

AOD_INLINE Floats narrow(Doubles x) {
    const HalfFloats half[2] = {__builtin_convertvector(x.low, HalfFloats),
                                __builtin_convertvector(x.high, HalfFloats)};
#if AOD_LANES == 16 && defined(__AVX512DQ__)
    return _mm512_insertf32x8(_mm512_castps256_ps512(half[0]), half[1], 1);
#elif AOD_LANES == 8 && defined(__AVX2__)
    return _mm256_set_m128(half[1], half[0]);
#else
    return load(half);
#endif
}

AOD_INLINE Doubles widen(Floats x) {
    HalfFloats half[2];
    store(half, x);
    return {__builtin_convertvector(half[0], HalfDoubles), __builtin_convertvector(half[1], HalfDoubles)};
}

// cos(2 pi x) to the last bit of a float, by Taylor's series.
AOD_INLINE Floats exact_cosine(Doubles x) {
    constexpr int terms = 10;
    const Doubles angle = fraction(x) * (2 * std::numbers::pi);
    const Doubles square = angle * angle;
    double coefficient[terms] = {1};
    AOD_UNROLL for (int k = 1; k < terms; k++)
        coefficient[k] = -coefficient[k - 1] / (2 * k * (2 * k - 1));
    return narrow(horner(coefficient, square));
}

// Subnormal numbers, which the tails of series reach, cost some processors a hundred cycles each.
struct FlushSubnormals {
#if defined(__SSE2__)
    const unsigned saved = _mm_getcsr();
    FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

}  // namespace
}  // namespace aod
