// Classical atoms in the light of two AODs and of static traps. aodlab/atoms prepares the fields.
// x and y are in waists, z in Rayleigh ranges, time in steps, and the potential in trap depths.
#pragma once

#include <complex>
#include <cstdint>
#include <span>

namespace aod::atoms {

// The sound in one AOD, near each of several paths: [path][step].
struct Sound {
    const std::complex<double>* field;  // with `margin` more steps on each side; none if there is no such AOD
    const double* centre;               // where the path is
    const double* coupling;             // this axis's factor in the cross-axis term
    int64_t steps;
};

// The integral over the beam is a sum over 2 `half` + 1 points, `stride` steps and `spacing` transit times apart.
struct Aperture {
    int half;
    int stride;
    double spacing;
    double reach;  // from a path, beyond which the sum would repeat itself

    int margin() const { return half * stride; }
};

struct Scene {
    Sound sound[2];
    Aperture aperture;
    std::span<const double> static_lines[2];  // in order
    double static_depth;
    double pull[3];  // the acceleration for a unit slope of the potential
};

struct Atom {
    double place[3];
    double velocity[3];
};

// Takes an atom from one step to another, and returns its potential there.
double carry(const Scene& scene, const int64_t (&path)[2], int64_t first, int64_t last, Atom& atom);

}  // namespace aod::atoms
