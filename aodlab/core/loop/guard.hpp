// The last defence of the AOD. It measures the samples themselves, so it holds whatever the model or the phases do.
//
// Tones beat, so the energy may run ahead of the limit by an allowance, which is earned back while the power is
// under the limit. Whatever would overdraw it is turned down.
#pragma once

#include "synthesiser.hpp"

namespace aod {

constexpr double power_allowance = 20e-6;  // seconds at the limit

constexpr double power_margin = 1.0005;  // leaves a tone at exactly the limit alone

class PowerGuard {
public:
    // `limit` is a power fraction. No call for samples on a GPU will cover more than `most_samples`.
    PowerGuard(double limit, double rate, int axes, int most_samples);

    int axes() const { return axes_; }
    double mean_square_limit() const { return limit_; }  // LSB^2

    // Takes the samples in the order in which they play. Turns them down if need be, and then returns true.
    bool watch(Synthesiser& synthesiser, int16_t* samples, int count, const SampleStats& levels);

    // The mean power fraction of an axis over the `count` samples since this was last asked.
    double take_power(int a, int count);

private:
    bool clearly_within(const SampleStats& levels) const;
    bool cap(int16_t* samples, int count);

    const int axes_;
    const double limit_;
    const double allowance_;  // LSB^2, summed over samples, as are the credit and the energy
    const int step_;          // samples that share one gain
    double credit_[2];
    double energy_[2] = {};
    std::vector<int16_t> host_;
};

}  // namespace aod
