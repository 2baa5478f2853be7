// The parts of the inverse efficiency model that the checks, the CPU kernels and the GPU kernel share, and the layout
// of the tone tables that the kernels read. docs/model.md has the model's equations.
//
// The template parameter F is a float on the GPU, a vector of floats in the CPU kernels, and a double in the checks.
// NVRTC, which compiles the GPU kernel at run time, reads this file too, so it must not include any other.
#pragma once

#ifdef __CUDACC__
#define AOD_INLINE __device__ __forceinline__
#else
#define AOD_INLINE inline __attribute__((always_inline))
#endif

namespace aod {

constexpr int max_tones = 1024;           // On one axis.
constexpr int max_terms = 6;              // In a polynomial, which is therefore at most a quintic.
constexpr int max_cells = 8192;           // In one axis's calibration tables.
constexpr int max_spans = 512;            // In one batch.
constexpr float full_scale = 32767.f;     // In LSB, the steps of the card's output.
constexpr float division_guard = 1e-30f;  // It is added to denominators, so that a silent axis does not give 0 / 0.

// A tone table has a column for each tone. One row holds the phase, max_terms rows hold the coefficients of the
// frequency, and as many hold those of the level. The polynomials' variable is the samples since the table's origin.
constexpr int phase_row = 0;              // In turns, at the origin.
constexpr int frequency_row = 1;          // In turns per sample.
constexpr int level_row = 1 + max_terms;  // As an efficiency, or in a raw span as a power fraction.
constexpr int table_rows = 1 + 2 * max_terms;

// The place and size of one axis's tone table in a batch's arena. The columns from `tones` to `stride` are silent.
struct ToneTableLayout {
    int offset, stride;  // The table's start, and the length of a row, in doubles.
    int tones, frequency_terms, level_terms;
};

// The balance b of a span, which is linear in time. See axis_load() for its meaning.
struct Balance {
    double at_origin, per_sample;

    AOD_INLINE bool is_used() const { return at_origin != 0 || per_sample != 0; }
    AOD_INLINE float at(double age) const { return float(at_origin + per_sample * age); }
};

// Describes a span in which only the overall light changes; see scaled_run.hpp. Its tone tables are those of the run's
// still waveform, with the shares as raw levels. Only a synthesiser that takes_scaled_runs() gets such spans.
struct ScaledRun {
    static constexpr int max_period = 1 << 17;  // In samples.

    unsigned long long id;  // It is 0 if the span is not scaled. Spans with the same id have the same tone tables.
    int period;             // The even number of samples after which the still waveform repeats, or 0.
    double load_factor;     // The product of the axes' level sums times this is L^2, or L with one axis.
    double gain_origin;     // The age from which the variable of `level_sum` and of the span's balance is counted.
    double level_sum[2][max_terms];
};

// The part of one segment that falls in one block.
struct Span {
    double age;        // The number of samples from the tables' origin to the span's first sample.
    int first, count;  // The span's first sample within the block, and its length.
    int raw;           // It is not zero if the levels are power fractions, so that the model is bypassed.
    ToneTableLayout table[2];
    Balance balance;
    ScaledRun run;
};

// One interval of the calibration tables: alpha and beta at its start, and their changes across it.
struct alignas(16) Cell {
    float alpha, alpha_step, beta, beta_step;
};

// The scalars of a model. A frequency f, in turns per sample, has the *position* (f - low) * per_span, which runs from
// 0 to 1 across the calibrated band.
struct ModelConstants {
    double low, per_span;
    float xi0, xi[2];  // The coupling's strength, and its centre on each axis as a position.
    float ceiling;     // The load up to which a balance may drive an axis.
    int cells, axes;
};

// The sums of T, T v^2 and T v^4 over the tones of an axis. T is a tone's target efficiency, and v is the distance of
// its position from xi.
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

// The coupling (1 - xi0 u^2 v^2)^2 as a tone at the distance u from xi sees it: averaged over the distances v of the
// other axis's tones, with their targets as weights. That is the polynomial 1 + c2 u^2 + c4 u^4, which equals
// S / sum(T) in docs/model.md.
template <class F>
struct Coupling {
    F c2, c4;

    // Returns the polynomial for the given moments of the other axis.
    template <class S>
    static AOD_INLINE Coupling from(const Moments<F>& other, S xi0) {
        const F scale = xi0 / (other.m0 + division_guard);
        return {-2.f * scale * other.m2, xi0 * scale * other.m4};
    }

    // Returns the coupling of a tone at the distance u from xi.
    template <class V>
    AOD_INLINE V at(V u) const {
        return (c4 * (u * u) + c2) * (u * u) + 1.f;
    }

    // Returns the coupling averaged over this axis's tones as well.
    AOD_INLINE F mean(const Moments<F>& own) const {
        return (c4 * own.m4 + c2 * own.m2) / (own.m0 + division_guard) + 1.f;
    }
};

// Returns a tone's load l, which is the fraction of the AOD's peak efficiency that it takes. The tone's power fraction
// is beta * l / sum(l) * gain^2, where the gain is saturation_gain() of its axis's load.
template <class F>
AOD_INLINE F tone_load(F target, F coupling, F alpha) {
    return target / (coupling * alpha);
}

// Returns the total load L from each axis's moments and sum of loads. `root` is a square root function for the type F.
template <class F, class S, class Root>
AOD_INLINE F total_load(int axes, S xi0, const Moments<F> (&moments)[2], const F (&loads)[2], Root root) {
    if (axes == 1) return loads[0];
    return root(Coupling<F>::from(moments[1], xi0).mean(moments[0]) * loads[0] * loads[1]);
}

// Returns the load of axis `a` for the total load L and the balance b. One axis runs at q L and the other at L / q,
// where q = 1 - |b| (1 - L / ceiling). A positive balance relieves x. From the ceiling on, both run at L.
template <class F, class S>
AOD_INLINE F axis_load(int a, F load, F balance, S ceiling) {
    constexpr float max_strength = 0.99f;  // A kernel also evaluates b beyond the ends of a span, where it may pass 1.
    const F zero = F{};
    const F relief = a == 0 ? balance : -balance;
    const F magnitude = relief < zero ? -relief : relief;
    const F strength = magnitude < max_strength ? magnitude : zero + max_strength;
    const F room = 1.f - load / ceiling;
    const F q = 1.f - strength * (room > zero ? room : zero);
    return relief > zero ? load * q : load / q;
}

#ifndef __CUDACC__
// The inverse of the saturation law, which the core states nowhere else. It returns the gain at which an axis has the
// given load. Beyond saturation, where the load is above 1, it returns 1.
AOD_INLINE double saturation_gain(double load) {
    constexpr double pi = 3.141592653589793;
    return __builtin_asin(__builtin_sqrt(load > 1 ? 1 : load)) * 2 / pi;
}
#endif

// Returns the same in float32 for the kernels, to within 1e-7. `root` is a square root function for the type F.
//
// A polynomial gives gain(x) / sqrt(x) for x up to 1/2, and the symmetry gain(L) = 1 - gain(1 - L) gives the rest.
template <class F, class Root>
AOD_INLINE F saturation_gain(F load, Root root) {
    const F zero = F{};
    const F rest = 1.f - load;
    const F smaller = load < rest ? load : rest;
    const F x = smaller > zero ? smaller : zero;
    const F high_terms = ((0.0661483882f * x - 0.0378812611f) * x + 0.0403954533f) * x + 0.024292419f;
    const F angle = (((high_terms * x + 0.0481220084f) * x + 0.106090641f) * x + 0.636619842f) * root(x);
    return load < rest ? angle : 1.f - angle;
}

// Replaces the coefficients of a polynomial p(x) by those of p(x + origin), which is known as a Taylor shift.
template <int Terms, class D>
AOD_INLINE void shift_series(D (&c)[Terms], double origin) {
#ifndef __CUDACC__
#pragma GCC unroll 8
#endif
    for (int i = 0; i < Terms - 1; i++)
        for (int k = Terms - 2; k >= i; k--) c[k] += c[k + 1] * origin;
}

// Evaluates the polynomial c[0] + c[1] x + c[2] x^2 + ... by Horner's method.
template <int Terms, class C, class X>
AOD_INLINE auto horner(const C (&c)[Terms], X x) {
    auto sum = c[Terms - 1] * x + c[Terms - 2];
    for (int k = Terms - 3; k >= 0; k--) sum = sum * x + c[k];
    return sum;
}

}  // namespace aod
