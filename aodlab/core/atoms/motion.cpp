#include "motion.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace aod::atoms {
namespace {

using Complex = std::complex<double>;

// The intensity is a product of one factor for each axis. This is such a factor, with its derivatives across the beam
// (along that axis) and along the beam.
struct AxisFactor {
    double value = 0;
    double across = 0;
    double along = 0;
};

// Returns the factor of Gaussian beams that are focused at the positions `lines`. Only the nearest on each side of x
// counts. Each gives exp(−2 u² / w²) / w, where u is the distance from its centre and w² = 1 + z².
AxisFactor gaussian_factor(std::span<const double> lines, double x, double z) {
    const double inverse_width_squared = 1 / (1 + z * z);
    const size_t above = std::lower_bound(lines.begin(), lines.end(), x) - lines.begin();
    AxisFactor sum;
    const size_t first = above > 0 ? above - 1 : 0;
    const size_t end = std::min(above + 1, lines.size());
    for (size_t line = first; line < end; line++) {
        const double u = x - lines[line];
        const double value = std::sqrt(inverse_width_squared) * std::exp(-2 * u * u * inverse_width_squared);
        sum.value += value;
        sum.across -= value * 4 * u * inverse_width_squared;
        sum.along += value * z * inverse_width_squared * (4 * u * u * inverse_width_squared - 1);
    }
    return sum;
}

// Returns the factor |E|² of the light that an AOD diffracts, where
//
//     E = ∫ exp(−s²) A(t − s τ) exp(2i x s − i z s²) ds / √π.
//
// s is the position across the beam in the AOD, τ is the transit time, and A is the diffracted amplitude, with
// `centre_field` pointing at A(t). The integral is a sum over the points s = n h, in which n and −n are taken together
// and the exponentials are built up by multiplication. The derivatives in x and z come from the sums weighted by n and
// n².
AxisFactor diffracted_factor(const Aperture& aperture, const Complex* centre_field, double x, double z) {
    const double h = aperture.spacing;
    const Complex tilt_step = std::polar(1., 2 * x * h);
    // At point n, the envelope exp(−s² − i z s²) is this number to the power n².
    const Complex envelope_base = std::polar(std::exp(-h * h), -z * h * h);
    const Complex envelope_base_squared = envelope_base * envelope_base;
    Complex tilt = 1;
    Complex envelope = 1;
    Complex envelope_step = envelope_base;
    Complex field = *centre_field;
    Complex first_moment = 0;
    Complex second_moment = 0;
    for (int n = 1; n <= aperture.half; n++) {
        tilt *= tilt_step;
        envelope *= envelope_step;
        envelope_step *= envelope_base_squared;
        const Complex earlier = centre_field[-n * aperture.stride] * tilt;
        const Complex later = centre_field[n * aperture.stride] * std::conj(tilt);
        const Complex pair_sum = envelope * (earlier + later);
        field += pair_sum;
        first_moment += envelope * (earlier - later) * double(n);
        second_moment += pair_sum * double(n * n);
    }
    const double scale = h * h / std::numbers::pi;
    return {scale * std::norm(field), -4 * h * scale * (std::conj(field) * first_moment).imag(),
            2 * h * h * scale * (std::conj(field) * second_moment).imag()};
}

// The intensity at one point, in units of the trap's depth, with its gradient.
struct LocalIntensity {
    double value = 0;
    double gradient[3] = {};

    void add(double weight, const AxisFactor& x, const AxisFactor& y) {
        value += weight * x.value * y.value;
        gradient[0] += weight * x.across * y.value;
        gradient[1] += weight * x.value * y.across;
        gradient[2] += weight * (x.along * y.value + x.value * y.along);
    }
};

// Returns the summed intensity of the tweezers and the static traps at one position and step.
LocalIntensity intensity_at(const Scene& scene, const int64_t (&path)[2], int64_t step, const double (&position)[3]) {
    const int margin = scene.aperture.margin();
    const double z = position[2];
    AxisFactor factor[2];
    double coupling = 1;
    for (int a = 0; a < 2; a++) {
        const PathFields& sound = scene.sound[a];
        const int64_t index = path[a] * sound.steps + step;
        coupling *= sound.coupling[index];
        if (!sound.field) {
            factor[a] = gaussian_factor({sound.centre + index, 1}, position[a], z);
        } else if (std::abs(position[a] - sound.centre[index]) < scene.aperture.reach) {
            // Each earlier path has two margins in `field`, and this path has one before its first step.
            const int64_t margins_before = 2 * path[a] + 1;
            factor[a] =
                diffracted_factor(scene.aperture, sound.field + index + margins_before * margin, position[a], z);
        }
    }
    LocalIntensity light;
    light.add((1 - coupling) * (1 - coupling), factor[0], factor[1]);
    const auto& [columns, rows] = scene.static_lines;
    if (!columns.empty())
        light.add(scene.static_depth, gaussian_factor(columns, position[0], z), gaussian_factor(rows, position[1], z));
    return light;
}

}  // namespace

// This is the velocity Verlet method, with which the energy does not drift.
double propagate(const Scene& scene, const int64_t (&path)[2], int64_t first, int64_t last, Atom& atom) {
    LocalIntensity light = intensity_at(scene, path, first, atom.position);
    const auto half_kick = [&] {
        for (int a = 0; a < 3; a++) atom.velocity[a] += 0.5 * scene.acceleration[a] * light.gradient[a];
    };
    for (int64_t step = first + 1; step <= last; step++) {
        half_kick();
        for (int a = 0; a < 3; a++) atom.position[a] += atom.velocity[a];
        light = intensity_at(scene, path, step, atom.position);
        half_kick();
    }
    return -light.value;
}

}  // namespace aod::atoms
