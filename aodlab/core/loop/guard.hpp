// The power guard, which is the last protection of the AOD against too much rf power. It measures the samples
// themselves, so it holds whatever the model or the phases do.
//
// Tones beat, so their power may briefly exceed the limit even when its mean does not. The guard therefore works like
// a token bucket. Each axis has a credit of energy, which shrinks while the power is above the limit and grows back,
// up to the allowance, while it is below. Samples that would overdraw the credit are attenuated.
#pragma once

#include "synthesiser.hpp"

namespace aod {

// The allowance is the energy that the limiting power delivers in this many seconds.
constexpr double power_allowance = 20e-6;

// The guard's limit is higher than the bench's by this factor, so that a tone exactly at the limit is left alone.
constexpr double power_margin = 1.0005;

// Caps the rf power of one continuous series of samples. All energies are sums of squared samples, in LSB^2.
class PowerGuard {
public:
    // `limit` is a power fraction. `max_gpu_samples` is the most that one call of apply() will cover in GPU memory.
    PowerGuard(double limit, double rate, int axes, int max_gpu_samples);

    int axes() const { return axes_; }
    // Returns the limit on the mean of the squared samples, in LSB^2.
    double mean_square_limit() const { return limit_; }

    // Checks the next `count` samples and attenuates them if necessary. Returns whether it did so. The samples must
    // come in the order in which they play, and `stats` is what the synthesiser measured of them.
    bool apply(Synthesiser& synthesiser, int16_t* samples, int count, const SampleStats& stats);

    // Returns an axis's mean power fraction over the `count` samples since the last call, and starts a new mean.
    double take_mean_power(int a, int count);

private:
    bool is_clearly_within_limit(const SampleStats& stats) const;
    bool cap(int16_t* samples, int count);

    const int axes_;
    const double limit_;
    const double allowance_;
    const int samples_per_gain_;  // This many consecutive samples are attenuated by the same factor.
    double credit_[2];
    double energy_[2] = {};             // The energy since take_mean_power() was last called.
    std::vector<int16_t> host_buffer_;  // Samples in GPU memory are copied here to be examined.
};

}  // namespace aod
