// Vectors of AOD_LANES floats. Everything is local to its translation unit, so that the linker cannot mix
// code from two instruction sets.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "../model.hpp"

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
    const Floats estimate = _mm512_maskz_rsqrt14_ps(0xffff, positive), guess = positive * estimate;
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
template <int Half>
constexpr int zip(int i) {
    return Half * lanes / 2 + i / 2 + i % 2 * lanes;
}
template <int Half>
constexpr int zip_singles(int i) {
    return (i & ~3) + 2 * Half + (i >> 1 & 1) + (i & 1) * lanes;
}
template <int Half>
constexpr int zip_pairs(int i) {
    return (i & ~3) + 2 * Half + (i & 1) + (i >> 1 & 1) * lanes;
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

// Interpolates alpha and beta at a position in the band, from 0 to 1.
AOD_INLINE void look_up(const Cell* cells, int count, Floats position, Floats& alpha, Floats& beta) {
    const Floats x = position * float(count);
    const Ints index = __builtin_convertvector(lesser(greater(x, Floats{}), splat(float(count - 1))), Ints);
    Floats row[4];
    AOD_UNROLL for (int j = 0; j < 4; j++) {
        [[maybe_unused]] const auto cell = [&](int group) { return &cells[index[4 * group + j]].alpha; };
#if AOD_LANES == 16 && defined(__AVX512DQ__)
        row[j] = _mm512_insertf32x8(_mm512_castps256_ps512(_mm256_loadu2_m128(cell(1), cell(0))),
                                    _mm256_loadu2_m128(cell(3), cell(2)), 1);
#elif AOD_LANES == 8 && defined(__AVX2__)
        row[j] = _mm256_loadu2_m128(cell(1), cell(0));
#else
        Cell picked[lanes / 4];
        for (int group = 0; group < lanes / 4; group++) picked[group] = cells[index[4 * group + j]];
        row[j] = load(picked);
#endif
    }
    const Floats within = x - __builtin_convertvector(index, Floats);
    const Floats a0 = shuffle<zip_singles<0>>(row[0], row[1]), a1 = shuffle<zip_singles<0>>(row[2], row[3]);
    const Floats b0 = shuffle<zip_singles<1>>(row[0], row[1]), b1 = shuffle<zip_singles<1>>(row[2], row[3]);
    alpha = shuffle<zip_pairs<0>>(a0, a1) + shuffle<zip_pairs<1>>(a0, a1) * within;
    beta = shuffle<zip_pairs<0>>(b0, b1) + shuffle<zip_pairs<1>>(b0, b1) * within;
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
