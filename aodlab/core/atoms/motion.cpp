#include "motion.hpp"

#include <algorithm>
#include <cmath>

#include "../platform.hpp"
#include "diffraction.hpp"

namespace aod::atoms {
namespace {

using Factor = AxisFactor<double>;

// Returns the factor of Gaussian beams that are focused at the positions `lines`. Only the nearest on each side of x
// counts. Each gives exp(−2 u² / w²) / w, where u is the distance from its centre and w² = 1 + z².
Factor gaussian_factor(std::span<const double> lines, double x, double z) {
    const double inverse_width_squared = 1 / (1 + z * z);
    const size_t above = std::lower_bound(lines.begin(), lines.end(), x) - lines.begin();
    Factor sum;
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

// The intensity at one point, in units of the trap's depth, with its gradient.
struct LocalIntensity {
    double value = 0;
    double gradient[3] = {};

    void add(double weight, const Factor& x, const Factor& y) {
        value += weight * x.value * y.value;
        gradient[0] += weight * x.across * y.value;
        gradient[1] += weight * x.value * y.across;
        gradient[2] += weight * (x.along * y.value + x.value * y.along);
    }
};

// Returns a pointer to the sound that is at the beam's centre at a step.
const std::complex<float>* centre_sound(const Scene& scene, int axis, int64_t path, int64_t step) {
    // Each earlier path has two margins in `field`, and this path has one before its first step.
    const int64_t margins_before = 2 * path + 1;
    return scene.sound[axis].field + path * scene.sound[axis].steps + step + margins_before * scene.aperture.margin();
}

// Returns the summed intensity of the tweezers and the static traps. `diffracted(axis)` gives the factor of an AOD.
template <class Diffracted>
LocalIntensity intensity_at(const Scene& scene, const Path& path, int64_t step, const double (&position)[3],
                            const Diffracted& diffracted) {
    const double z = position[2];
    Factor factor[2];
    double coupling = 1;
    for (int a = 0; a < 2; a++) {
        const PathFields& sound = scene.sound[a];
        const int64_t index = path[a] * sound.steps + step;
        coupling *= sound.coupling[index];
        if (!sound.field) {
            factor[a] = gaussian_factor({sound.centre + index, 1}, position[a], z);
        } else if (std::abs(position[a] - sound.centre[index]) < scene.aperture.reach) {
            factor[a] = diffracted(a);
        }
    }
    LocalIntensity light;
    light.add((1 - coupling) * (1 - coupling), factor[0], factor[1]);
    const auto& [columns, rows] = scene.static_lines;
    if (!columns.empty())
        light.add(scene.static_depth, gaussian_factor(columns, position[0], z), gaussian_factor(rows, position[1], z));
    return light;
}

// Returns the factors of the AODs for up to `batch_size` atoms. Lanes without an atom repeat the last one.
std::array<AxisFactor<Batch>, 2> diffract_batch(const Scene& scene, const Path* paths, int64_t step,
                                                std::span<const Atom> atoms, float envelope_decay) {
    const double h = scene.aperture.spacing;
    const auto atom_in = [&](int lane) { return std::min<size_t>(lane, atoms.size() - 1); };
    const auto phasors = [&](int coordinate, double scale) {
        const auto angle = [&](int lane) {
            return float(wrap_angle(scale * atoms[atom_in(lane)].position[coordinate]));
        };
        return phasor(Batch{angle(0), angle(1), angle(2), angle(3), angle(4), angle(5), angle(6), angle(7)});
    };
    const Complex<Batch> envelope_base = phasors(2, -h * h) * (Batch{} + envelope_decay);
    std::array<AxisFactor<Batch>, 2> factors;
    for (int a = 0; a < 2; a++) {
        if (!scene.sound[a].field) continue;
        std::array<const std::complex<float>*, batch_size> centres;
        for (int lane = 0; lane < batch_size; lane++)
            centres[lane] = centre_sound(scene, a, paths[atom_in(lane)][a], step);
        const Complex<Batch> tilt_step = phasors(a, 2 * h);
        const bool is_shared = std::ranges::count(centres, centres[0]) == batch_size;
        factors[a] = is_shared ? diffracted_factor(scene.aperture, SharedSound{centres[0]}, tilt_step, envelope_base)
                               : diffracted_factor(scene.aperture, centres, tilt_step, envelope_base);
    }
    return factors;
}

// This is the velocity Verlet method, with which the energy does not drift. The forces are computed in single
// precision, and summed in double precision.
void propagate_batch(const Scene& scene, const Path* paths, int64_t first, int64_t last, std::span<Atom> atoms) {
    const float envelope_decay = float(std::exp(-scene.aperture.spacing * scene.aperture.spacing));
    for (int64_t step = first; step <= last; step++) {
        const auto factors = diffract_batch(scene, paths, step, atoms, envelope_decay);
        // Between two steps, the half kick that ends one and the half kick that starts the next are taken together.
        const double kick = step == first || step == last ? 0.5 : 1;
        for (size_t lane = 0; lane < atoms.size(); lane++) {
            Atom& atom = atoms[lane];
            const LocalIntensity light = intensity_at(scene, paths[lane], step, atom.position, [&](int a) {
                return Factor{factors[a].value[lane], factors[a].across[lane], factors[a].along[lane]};
            });
            for (int a = 0; a < 3; a++) {
                atom.velocity[a] += kick * scene.acceleration[a] * light.gradient[a];
                if (step < last) atom.position[a] += atom.velocity[a];
            }
        }
    }
}

#if defined(__x86_64__)
// This is the same code for AVX2. It uses no fused multiply-add, so it gives the same results.
__attribute__((target("avx2"), flatten)) void propagate_batch_avx2(const Scene& scene, const Path* paths, int64_t first,
                                                                   int64_t last, std::span<Atom> atoms) {
    propagate_batch(scene, paths, first, last, atoms);
}
#endif

auto fastest_batch_propagator() {
#if defined(__x86_64__)
    if (supports_avx2()) return propagate_batch_avx2;
#endif
    return propagate_batch;
}

}  // namespace

void propagate(const Scene& scene, const Path* paths, int64_t first, int64_t last, std::span<Atom> atoms) {
    if (first == last) return;
    const auto propagator = fastest_batch_propagator();
    for (size_t start = 0; start < atoms.size(); start += batch_size) {
        const size_t count = std::min<size_t>(batch_size, atoms.size() - start);
        propagator(scene, paths + start, first, last, atoms.subspan(start, count));
    }
}

double potential(const Scene& scene, const Path& path, int64_t step, const Atom& atom) {
    const double h = scene.aperture.spacing;
    const Complex<double> envelope_base = phasor(-h * h * atom.position[2]) * std::exp(-h * h);
    const auto diffracted = [&](int a) {
        return diffracted_factor(scene.aperture, centre_sound(scene, a, path[a], step),
                                 phasor(2 * h * atom.position[a]), envelope_base);
    };
    return -intensity_at(scene, path, step, atom.position, diffracted).value;
}

}  // namespace aod::atoms
