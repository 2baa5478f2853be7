// SIMD vectors of AOD_LANES floats, and the operations on them.
//
// Everything is in an anonymous namespace, so that the linker cannot mix code from two instruction sets.
#pragma once

#include <cstdint>
#include <cstring>
#include <numbers>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "../loop/model.hpp"

// Marks a stage of the kernel. A stage is not inlined, so it has the registers to itself and its own line in a profile.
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
AOD_INLINE F minimum(F a, F b) {
    return a < b ? a : b;
}
template <class F>
AOD_INLINE F maximum(F a, F b) {
    return a > b ? a : b;
}

// Returns a vector with x in every lane.
AOD_INLINE Floats splat(float x) { return x - Floats{}; }

constexpr int32_t all_but_sign_bit = 0x7fffffff;
AOD_INLINE Floats magnitude(Floats x) { return Floats(Ints(x) & all_but_sign_bit); }

AOD_INLINE int round_up(int n, int step) { return (n + step - 1) / step * step; }

// Returns x, and makes the compiler keep it in a register. Otherwise it would load the value again for each use, and
// the loads would limit the speed.
AOD_INLINE Floats in_register(Floats x) {
#if (AOD_LANES == 8 && defined(__AVX2__)) || (AOD_LANES == 16 && defined(__AVX512F__))
    asm("" : "+v"(x));
#endif
    return x;
}

// Stops the compiler from keeping stored values in registers that the next loop needs.
AOD_INLINE void compiler_barrier() { asm volatile("" ::: "memory"); }

// Adding 1.5 * 2^23 to a float, or 1.5 * 2^52 to a double, leaves the nearest integer in the low bits.
constexpr float rounding_offset = 0x1.8p23f;
constexpr double double_rounding_offset = 0x1.8p52;

// Returns x minus the nearest integer, which is between -1/2 and 1/2.
AOD_INLINE Floats wrap_turns(Floats x) {
#if AOD_LANES == 16 && defined(__AVX512DQ__)
    return _mm512_maskz_reduce_ps(0xffff, x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
#elif AOD_LANES == 8 && defined(__AVX2__)
    return x - _mm256_round_ps(x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
#else
    return x - ((x + rounding_offset) - rounding_offset);
#endif
}
AOD_INLINE HalfDoubles wrap_turns(HalfDoubles x) { return x - ((x + double_rounding_offset) - double_rounding_offset); }

// Returns the square root, taking negative values as zero.
AOD_INLINE Floats square_root(Floats x) {
#if AOD_LANES == 16 && defined(__AVX512F__)
    // The square-root instruction is slow at full width. An estimate and one Newton step are just as accurate.
    const Floats positive = maximum(x, splat(1e-36f));
    const Floats estimate = _mm512_maskz_rsqrt14_ps(0xffff, positive);
    const Floats guess = positive * estimate;
    return guess * (1.5f - 0.5f * guess * estimate);
#elif AOD_LANES == 8 && defined(__AVX2__)
    return _mm256_sqrt_ps(_mm256_max_ps(x, Floats{}));
#elif AOD_LANES == 4 && defined(__SSE2__)
    return _mm_sqrt_ps(_mm_max_ps(x, Floats{}));
#else
    for (int i = 0; i < lanes; i++) x[i] = __builtin_sqrtf(maximum(x[i], 0.f));
    return x;
#endif
}

// For q = x^2 and |x| <= 1/2, these return cos(2 pi x) / cosine_scale and sin(2 pi x) / (x sine_scale).
//
// The cosine is accurate to 4e-5 and the sine to 6e-6. Leaving the scales to the caller saves a multiplication in each.
AOD_INLINE Floats scaled_cosine(Floats q) {
    return (((q - 1.80525217f) * q + 1.41683034f) * q - 0.432256923f) * q + 0.021906575f;
}
AOD_INLINE Floats scaled_sine(Floats q) {
    return (((q - 2.27195917f) * q + 2.48210305f) * q - 1.26081293f) * q + 0.191665262f;
}

// Returns the vector whose lane i is lane Source(i) of the concatenation of a and b.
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

// The following functions are Sources for shuffle. This one reverses a.
constexpr int reversed_lane(int i) { return lanes - 1 - i; }

// Exchanges the lanes of a that are `Distance` apart.
template <int Distance>
constexpr int butterfly_lane(int i) {
    return i ^ Distance;
}

// Takes `Distance` lanes from a and from b in turn, and leaves each in its place.
template <int Distance>
constexpr int kept_lane(int i) {
    return i & Distance ? i + lanes : i;
}

// Takes the lanes that kept_lane leaves out, and moves each to the place of its butterfly partner.
template <int Distance>
constexpr int swapped_lane(int i) {
    return kept_lane<Distance>(i) ^ Distance;
}

// Starts `Distance` lanes into a, and runs on into b.
template <int Distance>
constexpr int shifted_lane(int i) {
    return i + Distance;
}

// Interleaves the lower halves of a and b if `Half` is 0, and their upper halves if it is 1.
template <int Half>
constexpr int interleaved_lane(int i) {
    return Half * lanes / 2 + i / 2 + i % 2 * lanes;
}

// Returns lanes that hold the low 16 bits of a in their lower half, and those of b in their upper half.
AOD_INLINE Words pack_low_halves(Words a, Words b) {
#if AOD_LANES == 8 && defined(__AVX2__)
    return Words(_mm256_blend_epi16(__m256i(a), __m256i(b << 16), 0xaa));
#else
    return (a & 0xffff) | b << 16;
#endif
}

AOD_INLINE Floats reversed(Floats x) { return shuffle<reversed_lane>(x, x); }

// Returns the vector that starts `Distance` lanes into a, and runs on into b.
template <int Distance>
AOD_INLINE Floats slide(Floats a, Floats b) {
#if AOD_LANES == 16 && defined(__AVX512F__)
    return Floats(_mm512_maskz_alignr_epi32(0xffff, __m512i(b), __m512i(a), Distance));
#else
    return shuffle<shifted_lane<Distance>>(a, b);
#endif
}

// Combines all lanes of x into one value.
template <int Distance = lanes / 2, class Combine>
AOD_INLINE float reduce_lanes(Floats x, Combine combine) {
    if constexpr (Distance == 0)
        return x[0];
    else
        return reduce_lanes<Distance / 2>(combine(x, shuffle<butterfly_lane<Distance>>(x, x)), combine);
}
AOD_INLINE float sum_lanes(Floats x) {
    return reduce_lanes(x, [](Floats a, Floats b) { return a + b; });
}

// Returns the vector whose lane i is the sum of the lanes of x[i]. That costs little more than one shuffle for each.
template <int Count, int Distance = lanes / 2>
AOD_INLINE Floats sum_each(const Floats* x) {
    static_assert(Count <= lanes);
    if constexpr (Distance == 0) {
        return x[0];
    } else {
        // Each round halves the number of partial sums that each vector has.
        constexpr int remaining = Count < Distance ? Count : Distance;
        Floats merged[remaining];
        AOD_UNROLL for (int i = 0; i < remaining; i++) {
            const Floats a = x[i];
            const Floats b = i + Distance < Count ? x[i + Distance] : a;
            merged[i] = shuffle<kept_lane<Distance>>(a, b) + shuffle<swapped_lane<Distance>>(a, b);
        }
        return sum_each<remaining, Distance / 2>(merged);
    }
}

// Sets sum[i] to the sum of the lanes of x[i].
template <int Count>
AOD_INLINE void sum_each(const Floats (&x)[Count], float (&sum)[Count]) {
    constexpr int at_once = Count < lanes ? Count : lanes;
    AOD_UNROLL for (int i = 0; i < Count; i += at_once) {
        const Floats sums = sum_each<at_once>(x + i);
        std::memcpy(sum + i, &sums, sizeof(float) * at_once);
    }
}

// Returns a bit for each lane in which a comparison came out true.
AOD_INLINE unsigned lane_mask(Ints comparison) {
#if AOD_LANES == 16 && defined(__AVX512DQ__)
    return _mm512_movepi32_mask(__m512i(comparison));
#elif AOD_LANES == 8 && defined(__AVX2__)
    return _mm256_movemask_ps(Floats(comparison));
#else
    unsigned bits = 0;
    for (int i = 0; i < lanes; i++) bits |= comparison[i] & 1u << i;
    return bits;
#endif
}

// Returns the larger of `peak`, which must not be negative, and |x|.
AOD_INLINE Floats max_magnitude(Floats peak, Floats x) {
#if AOD_LANES == 16 && defined(__AVX512DQ__)
    constexpr int larger_magnitude_without_sign = 0b1011;
    return _mm512_maskz_range_ps(0xffff, peak, x, larger_magnitude_without_sign);
#else
    // The bits of positive floats, read as integers, are in the same order as the floats.
    return Floats(maximum(Ints(peak), Ints(magnitude(x))));
#endif
}
AOD_INLINE float max_lane(Floats x) {
    return reduce_lanes(x, [](Floats a, Floats b) { return maximum(a, b); });
}

template <size_t... I>
AOD_INLINE Floats lane_numbers(std::index_sequence<I...>) {
    return Floats{float(I)...};
}
AOD_INLINE Floats lane_numbers() { return lane_numbers(std::make_index_sequence<lanes>{}); }

// Holds as many doubles as there are float lanes, in two registers.
struct Doubles {
    HalfDoubles low;
    HalfDoubles high;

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
AOD_INLINE Doubles wrap_turns(Doubles x) { return {wrap_turns(x.low), wrap_turns(x.high)}; }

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

// Returns cos(2 pi x) to the last bit of a float, from its Taylor series.
AOD_INLINE Floats exact_cosine(Doubles x) {
    constexpr int terms = 10;
    const Doubles angle = wrap_turns(x) * (2 * std::numbers::pi);
    const Doubles square = angle * angle;
    double coefficient[terms] = {1};
    AOD_UNROLL for (int k = 1; k < terms; k++)
        coefficient[k] = -coefficient[k - 1] / (2 * k * (2 * k - 1));
    return narrow(horner(coefficient, square));
}

// Makes the processor treat subnormal numbers as zero while this object exists. The tails of series reach such numbers,
// and each costs some processors a hundred cycles.
struct FlushSubnormals {
#if defined(__SSE2__)
    static constexpr unsigned flush_to_zero = 0x8000;
    static constexpr unsigned denormals_are_zero = 0x0040;
    const unsigned saved = _mm_getcsr();
    FlushSubnormals() { _mm_setcsr(saved | flush_to_zero | denormals_are_zero); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

}  // namespace
}  // namespace aod
