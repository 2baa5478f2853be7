// Builds a Model from a calibration's tables, and evaluates its inverse in float64. The checks use this evaluation,
// and so do still segments; for segments that change, the kernels evaluate the model in float32 as they play.
#pragma once

#include "segment.hpp"

namespace aod {

// Prepares a calibration for a sample rate. `alphas` and `betas` each hold `points` values per axis, at evenly spaced
// frequencies from `low` to `high`. `coupling` is xi0, xi_x and xi_y. All frequencies, and `smooth_sweep`, are in Hz.
// `ceiling` is the load up to which a balance may drive an axis.
Model make_model(double low, double high, int axes, int points, const double* alphas, const double* betas,
                 const double (&coupling)[3], double ceiling, double smooth_sweep, double rate);

// Writes the power fractions that give the segment's efficiencies at u, and returns the total load L. The efficiencies
// can be reached only if L is at most 1. docs/model.md has the equations.
double invert_model(const Model& model, const Segment& segment, double u, double* const (&power)[2]);

}  // namespace aod
