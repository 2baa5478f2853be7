// The inverse efficiency model, tone by tone, and the layout of a tone table.
// F is a float on the GPU, a vector of floats in the CPU kernels and a double in the checks.
// NVRTC compiles this file too, so it includes nothing.
#pragma once

#ifdef __CUDACC__
#define AOD_INLINE __device__ __forceinline__
#else
#define AOD_INLINE inline __attribute__((always_inline))
#endif

namespace aod {

constexpr int max_tones = 1024;
constexpr int max_terms = 6;
constexpr int max_cells = 8192;
constexpr int max_spans = 512;  // in one batch
constexpr float full_scale = 32767.f;
constexpr float tiny = 1e-30f;  // keeps 0 / 0 out of a silent axis

// A tone table has one column a tone, and these rows. The series are in samples since the table's origin.
constexpr int phase_row = 0;              // turns at the origin
constexpr int frequency_row = 1;          // turns a sample
constexpr int level_row = 1 + max_terms;  // efficiency, or power fraction in a raw piece
constexpr int table_rows = 1 + 2 * max_terms;

struct ToneTable {
    int offset, stride;  // in doubles, within the batch's arena; columns beyond `tones` are silent
    int tones, frequency_terms, level_terms;
};

// The part of one segment that falls in one block.
struct Span {
    double age;        // samples from the tables' origin to the piece's first sample
    int first, count;  // samples, within the block
    int raw;
    ToneTable table[2];
};

// One interval of the calibration tables.
struct alignas(16) Cell {
    float alpha, alpha_step, beta, beta_step;
};

// Frequencies here are in turns a sample, and position is in units of the band's span.
struct ModelConstants {
    double low, per_span;
    float xi0, xi[2];  // xi as a position
    int cells, axes;
};

// Sums of T, T v^2 and T v^4 over an axis, where T is a tone's target and v its distance from xi.
template <class F>
struct Moments {
    F m0, m2, m4;

    AOD_INLINE void add(F target, F v) {
        const F weighted = target * v * v;
        m0 += target;
        m2 += weighted;
        m4 += weighted * v * v;
    }
};

// The cross-axis term, averaged over the other axis with its targets as weights: S / sum(T).
template <class F>
struct Coupling {
    F c2, c4;

    template <class S>
    static AOD_INLINE Coupling from(const Moments<F>& other, S xi0) {
        const F scale = xi0 / (other.m0 + tiny);
        return {-2.f * scale * other.m2, xi0 * scale * other.m4};
    }
    template <class V>
    AOD_INLINE V at(V u) const {
        return (c4 * (u * u) + c2) * (u * u) + 1.f;
    }
    AOD_INLINE F mean(const Moments<F>& own) const { return (c4 * own.m4 + c2 * own.m2) / (own.m0 + tiny) + 1.f; }
};

// A tone's load l: the fraction of the AOD's peak that it takes. Its power is beta l / sum(l) times gain^2.
template <class F>
AOD_INLINE F tone_load(F target, F coupling, F alpha) {
    return target / (coupling * alpha);
}

// gain = (2 / pi) arcsin(sqrt(L)), within 1e-7, held at 1 beyond saturation.
template <class F, class Root>
AOD_INLINE F saturation_gain(F load, Root root) {
    const F zero = F{}, rest = 1.f - load;
    const F near = load < rest ? load : rest;
    const F x = near > zero ? near : zero;
    const F high = ((0.0661483882f * x - 0.0378812611f) * x + 0.0403954533f) * x + 0.024292419f;
    const F angle = (((high * x + 0.0481220084f) * x + 0.106090641f) * x + 0.636619842f) * root(x);
    return load < rest ? angle : 1.f - angle;
}

// Re-expands a power series about `origin`.
template <int Terms, class D>
AOD_INLINE void shift_series(D (&c)[Terms], double origin) {
#ifndef __CUDACC__
#pragma GCC unroll 8
#endif
    for (int i = 0; i < Terms - 1; i++)
        for (int k = Terms - 2; k >= i; k--) c[k] += c[k + 1] * origin;
}

template <int Terms, class C, class X>
AOD_INLINE auto horner(const C (&c)[Terms], X x) {
    auto sum = c[Terms - 1] * x + c[Terms - 2];
    for (int k = Terms - 3; k >= 0; k--) sum = sum * x + c[k];
    return sum;
}

}  // namespace aod
