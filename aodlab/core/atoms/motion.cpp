#include "motion.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace aod::atoms {
namespace {

using Complex = std::complex<double>;

// One axis's factor of the intensity, and its slopes across and along the beam.
struct Factor {
    double value = 0;
    double across = 0;
    double along = 0;
};

// Of Gaussian beams that are focused on these lines; only the nearest count.
Factor gaussians(std::span<const double> lines, double x, double z) {
    const double narrowness = 1 / (1 + z * z);
    const size_t above = std::lower_bound(lines.begin(), lines.end(), x) - lines.begin();
    Factor sum;
    for (size_t line = above - std::min<size_t>(above, 1); line < std::min(above + 1, lines.size()); line++) {
        const double u = x - lines[line];
        const double value = std::sqrt(narrowness) * std::exp(-2 * u * u * narrowness);
        sum.value += value;
        sum.across -= value * 4 * u * narrowness;
        sum.along += value * z * narrowness * (4 * u * u * narrowness - 1);
    }
    return sum;
}

// |E|², with E = ∫ exp(−s²) A(t − s τ) exp(2i x s − i z s²) ds / √π. Points on both sides of s = 0 go together.
Factor diffracted(const Aperture& aperture, const Complex* now, double x, double z) {
    const double h = aperture.spacing;
    const Complex tilt_step = std::polar(1., 2 * x * h);
    const Complex curve = std::polar(std::exp(-h * h), -z * h * h);  // the envelope at point n is its n²-th power
    const Complex curve_squared = curve * curve;
    Complex tilt = 1;
    Complex envelope = 1;
    Complex envelope_step = curve;
    Complex field = *now;
    Complex first_moment = 0;
    Complex second_moment = 0;
    for (int n = 1; n <= aperture.half; n++) {
        tilt *= tilt_step;
        envelope *= envelope_step;
        envelope_step *= curve_squared;
        const Complex earlier = now[-n * aperture.stride] * tilt;
        const Complex later = now[n * aperture.stride] * std::conj(tilt);
        const Complex both = envelope * (earlier + later);
        field += both;
        first_moment += envelope * (earlier - later) * double(n);
        second_moment += both * double(n * n);
    }
    const double scale = h * h / std::numbers::pi;
    return {scale * std::norm(field), -4 * h * scale * (std::conj(field) * first_moment).imag(),
            2 * h * h * scale * (std::conj(field) * second_moment).imag()};
}

struct Light {
    double intensity = 0;
    double slope[3] = {};

    void add(double weight, const Factor& x, const Factor& y) {
        intensity += weight * x.value * y.value;
        slope[0] += weight * x.across * y.value;
        slope[1] += weight * x.value * y.across;
        slope[2] += weight * (x.along * y.value + x.value * y.along);
    }
};

Light light_at(const Scene& scene, const int64_t (&path)[2], int64_t step, const double (&place)[3]) {
    const int margin = scene.aperture.margin();
    const double z = place[2];
    Factor factor[2];
    double coupling = 1;
    for (int a = 0; a < 2; a++) {
        const Sound& sound = scene.sound[a];
        const int64_t at = path[a] * sound.steps + step;
        coupling *= sound.coupling[at];
        if (!sound.field)
            factor[a] = gaussians({sound.centre + at, 1}, place[a], z);
        else if (std::abs(place[a] - sound.centre[at]) < scene.aperture.reach)
            factor[a] = diffracted(scene.aperture, sound.field + at + (2 * path[a] + 1) * margin, place[a], z);
    }
    Light light;
    light.add((1 - coupling) * (1 - coupling), factor[0], factor[1]);
    const auto& [columns, rows] = scene.static_lines;
    if (!columns.empty()) light.add(scene.static_depth, gaussians(columns, place[0], z), gaussians(rows, place[1], z));
    return light;
}

}  // namespace

// Velocity Verlet, which does not let the energy drift.
double carry(const Scene& scene, const int64_t (&path)[2], int64_t first, int64_t last, Atom& atom) {
    Light light = light_at(scene, path, first, atom.place);
    const auto kick = [&] {
        for (int a = 0; a < 3; a++) atom.velocity[a] += 0.5 * scene.pull[a] * light.slope[a];
    };
    for (int64_t step = first + 1; step <= last; step++) {
        kick();
        for (int a = 0; a < 3; a++) atom.place[a] += atom.velocity[a];
        light = light_at(scene, path, step, atom.place);
        kick();
    }
    return -light.intensity;
}

}  // namespace aod::atoms
