// Integrates the classical motion of atoms in the light of two AODs and of static traps. aodlab/atoms computes the
// sound in the AODs from the card's samples, and passes it in.
//
// x and y are in beam waists, z is in Rayleigh ranges, time is in integration steps, and the potential is in trap
// depths. A *path* is the course of one tweezer along one axis; each atom feels only the light near its two paths.
#pragma once

#include <array>
#include <complex>
#include <cstdint>
#include <span>

namespace aod::atoms {

// The sound in one AOD, near each of several paths. The arrays are indexed by [path][step].
struct PathFields {
    // The complex amplitude of the light that the sound diffracts. Each path has Aperture::margin() extra steps at
    // both ends. It is null if the axis has no AOD.
    const std::complex<float>* field;
    const double* centre;    // The position of the path.
    const double* coupling;  // This axis's factor in the coupling term.
    int64_t steps;
};

// How the diffraction integral across the beam is approximated by a sum over 2 * half + 1 points.
struct Aperture {
    int half;
    int stride;      // The time between neighbouring points, in steps.
    double spacing;  // The same time, in transit times.
    double reach;    // Farther than this from a path the sum would alias, so the light is taken as zero.

    int margin() const { return half * stride; }
};

// Everything that determines the force on an atom.
struct Scene {
    PathFields sound[2];
    Aperture aperture;
    std::span<const double> static_lines[2];  // The x and the y positions of the static traps, in ascending order.
    double static_depth;
    double acceleration[3];  // The acceleration that a unit gradient of the intensity causes along x, y and z.
};

struct Atom {
    double position[3];
    double velocity[3];
};

using Path = std::array<int64_t, 2>;  // The indices of an atom's x path and its y path.

// Moves the atoms from step `first` to step `last`. `paths` has an entry for each of them.
void propagate(const Scene& scene, const Path* paths, int64_t first, int64_t last, std::span<Atom> atoms);

// Returns an atom's potential energy at a step. It is computed in double precision, since heating is a small difference
// of such energies.
double potential(const Scene& scene, const Path& path, int64_t step, const Atom& atom);

}  // namespace aod::atoms
