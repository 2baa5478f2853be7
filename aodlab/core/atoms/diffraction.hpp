// The diffraction integral of one AOD, for one atom in double precision or for several atoms at once in single
// precision. The units are those of motion.hpp.
#pragma once

#include <array>
#include <bit>
#include <cmath>
#include <complex>
#include <numbers>
#include <type_traits>

#include "motion.hpp"

namespace aod::atoms {

// One AVX register holds a batch. For other instruction sets, the compiler splits it.
constexpr int batch_size = 8;
using Batch = float __attribute__((vector_size(batch_size * sizeof(float))));

// std::complex does not accept vectors.
template <class Real>
struct Complex {
    Real re, im;

    Complex operator+(const Complex& b) const { return {re + b.re, im + b.im}; }
    Complex operator-(const Complex& b) const { return {re - b.re, im - b.im}; }
    Complex operator*(const Complex& b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
    Complex operator*(Real b) const { return {re * b, im * b}; }
    Complex conjugate() const { return {re, -im}; }
};

// Returns the same angle between −π and π.
inline double wrap_angle(double angle) {
    constexpr double turn = 2 * std::numbers::pi;
    constexpr double rounding_offset = 0x1.8p52;  // Adding it to a double rounds that to an integer.
    return angle - turn * ((angle * (1 / turn) + rounding_offset) - rounding_offset);
}

inline Complex<double> phasor(double angle) { return {std::cos(angle), std::sin(angle)}; }

// Returns exp(i angle) for angles between −π and π, as the square of the Taylor series for half the angle.
inline Complex<Batch> phasor(Batch angle) {
    const Batch half = 0.5f * angle;
    const Batch square = half * half;
    Batch cosine = Batch{} + 1;
    Batch sinc = cosine;
#pragma GCC unroll 6
    for (int order = 12; order > 0; order -= 2) {
        cosine = 1 - cosine * (square * (1.f / float(order * (order - 1))));
        sinc = 1 - sinc * (square * (1.f / float(order * (order + 1))));
    }
    const Complex<Batch> root{cosine, half * sinc};
    return root * root;
}

// The sound at the beam's centre, for a batch whose atoms are all near one path.
struct SharedSound {
    const std::complex<float>* centre;
};

// Each of these returns the sound that is `offset` steps from the beam's centre.
inline Complex<double> sound_at(const std::complex<float>* centre, int offset) {
    return {centre[offset].real(), centre[offset].imag()};
}
inline Complex<Batch> sound_at(SharedSound shared, int offset) {
    return {shared.centre[offset].real() - Batch{}, shared.centre[offset].imag() - Batch{}};
}
inline Complex<Batch> sound_at(const std::array<const std::complex<float>*, batch_size>& centres, int offset) {
    using Pairs = double __attribute__((vector_size(sizeof(Batch))));  // Each double holds one complex float's bits.
    const auto bits = [&](int lane) { return std::bit_cast<double>(centres[lane][offset]); };
    const Batch low = Batch(Pairs{bits(0), bits(1), bits(4), bits(5)});
    const Batch high = Batch(Pairs{bits(2), bits(3), bits(6), bits(7)});
    return {Batch{low[0], low[2], high[0], high[2], low[4], low[6], high[4], high[6]},
            Batch{low[1], low[3], high[1], high[3], low[5], low[7], high[5], high[7]}};
}

// The intensity is a product of one factor for each axis. This is such a factor, with its derivatives across the beam
// (along that axis) and along the beam.
template <class Real>
struct AxisFactor {
    Real value{}, across{}, along{};
};

// Returns the factor |E|² of the light that an AOD diffracts, where
//
//     E = ∫ exp(−s²) A(t − s τ) exp(2i x s − i z s²) ds / √π.
//
// s is the position across the beam in the AOD, τ is the transit time, and A is the diffracted amplitude, with `centre`
// pointing at A(t). The integral is a sum over the points s = n h, in which n and −n are taken together and the
// exponentials are built up by multiplication. `tilt_step` is exp(2i x h), and `envelope_base` is exp(−h² − i z h²).
// The derivatives in x and z come from the sums weighted by n and n².
template <class Real, class Centre>
AxisFactor<Real> diffracted_factor(const Aperture& aperture, const Centre& centre, Complex<Real> tilt_step,
                                   Complex<Real> envelope_base) {
    using Scalar = std::conditional_t<std::is_same_v<Real, Batch>, float, double>;
    const Complex<Real> envelope_base_squared = envelope_base * envelope_base;
    Complex<Real> tilt = tilt_step;
    Complex<Real> envelope = envelope_base;  // At point n, it is `envelope_base` to the power n².
    Complex<Real> envelope_step = envelope_base;
    Complex<Real> field = sound_at(centre, 0);
    Complex<Real> first_moment{};
    Complex<Real> second_moment{};
    Real weight{};
    for (int n = 1; n <= aperture.half; n++) {
        weight += 1;
        const Complex<Real> earlier = sound_at(centre, -n * aperture.stride) * tilt;
        const Complex<Real> later = sound_at(centre, n * aperture.stride) * tilt.conjugate();
        const Complex<Real> pair_sum = envelope * (earlier + later);
        field = field + pair_sum;
        first_moment = first_moment + envelope * (earlier - later) * weight;
        second_moment = second_moment + pair_sum * (weight * weight);
        tilt = tilt * tilt_step;
        envelope_step = envelope_step * envelope_base_squared;
        envelope = envelope * envelope_step;
    }
    const Scalar h = Scalar(aperture.spacing);
    const Complex<Real> scaled_conjugate = field.conjugate() * (Real{} + h * h / std::numbers::pi_v<Scalar>);
    return {(scaled_conjugate * field).re, -4 * h * (scaled_conjugate * first_moment).im,
            2 * h * h * (scaled_conjugate * second_moment).im};
}

}  // namespace aod::atoms
