#include "guard.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace aod {
namespace {

constexpr double full_power = 0.5 * full_scale * full_scale;  // The mean square of a tone whose power fraction is 1.

// The guard chooses a new gain about this often, in seconds, but within these bounds in samples.
constexpr double gain_interval = 0.2e-6;
constexpr double min_samples_per_gain = 16;
constexpr double max_samples_per_gain = 128;

// The synthesiser's own statistics are trusted while they leave no more than this share of the allowance uncertain.
constexpr double max_uncertainty = 0.15;

// Returns the sum of the squares of `count` samples of one axis, whose values lie `axes` apart.
double sum_of_squares(const int16_t* samples, int count, int axes) {
    int64_t sum = 0;
    for (int k = 0; k < count; k++) sum += samples[k * axes] * samples[k * axes];
    return double(sum);
}

}  // namespace

PowerGuard::PowerGuard(double limit, double rate, int axes, int max_gpu_samples)
    : axes_(axes),
      limit_(limit * power_margin * full_power),
      allowance_(limit_ * power_allowance * rate),
      samples_per_gain_(int(std::clamp(gain_interval * rate, min_samples_per_gain, max_samples_per_gain))),
      credit_{allowance_, allowance_},
      host_buffer_(size_t(max_gpu_samples) * axes) {}

bool PowerGuard::apply(Synthesiser& synthesiser, int16_t* samples, int count, const SampleStats& stats) {
    if (is_clearly_within_limit(stats)) {
        for (int a = 0; a < axes_; a++) {
            // In the worst case all of the excess came at the end, so that none of it has been earned back.
            credit_[a] = std::min(credit_[a] + limit_ * count - stats.energy[a], allowance_ - stats.excess[a]);
            energy_[a] += stats.energy[a];
        }
        return false;
    }
    if (synthesiser.blocks_on_host()) return cap(samples, count);
    synthesiser.fetch(samples, count * axes_, host_buffer_.data());
    const bool capped = cap(host_buffer_.data(), count);
    if (capped) synthesiser.store(host_buffer_.data(), count * axes_, samples);
    return capped;
}

// Returns whether the statistics alone show that the samples are within the limit, so that they need not be read.
bool PowerGuard::is_clearly_within_limit(const SampleStats& stats) const {
    for (int a = 0; a < axes_; a++) {
        // The statistics do not show a burst that averages out within one of the synthesiser's stretches.
        const double hidden_energy = std::min(stats.energy[a], limit_ * SampleStats::stretch);
        const bool unresolved_energy_is_small = hidden_energy <= 2 * max_uncertainty * allowance_;
        const bool excess_is_small = stats.excess[a] <= std::min(credit_[a], max_uncertainty * allowance_);
        if (!unresolved_energy_is_small || !excess_is_small) return false;
    }
    return true;
}

// Follows the credit through samples in main memory, and attenuates those that would overdraw it. Returns whether
// there were any.
bool PowerGuard::cap(int16_t* samples, int count) {
    bool capped = false;
    for (int start = 0; start < count; start += samples_per_gain_)
        for (int a = 0; a < axes_; a++) {
            const int length = std::min(samples_per_gain_, count - start);
            int16_t* axis_samples = samples + start * axes_ + a;
            const double allowed = credit_[a] + limit_ * length;
            double energy = sum_of_squares(axis_samples, length, axes_);
            if (energy > allowed) {
                // Rounding towards zero keeps the power under its cap.
                const double gain = std::sqrt(allowed / energy);
                for (int k = 0; k < length; k++) axis_samples[k * axes_] = int16_t(axis_samples[k * axes_] * gain);
                energy = allowed;
                capped = true;
            }
            credit_[a] = std::min(allowed - energy, allowance_);
            energy_[a] += energy;
        }
    return capped;
}

double PowerGuard::take_mean_power(int a, int count) { return std::exchange(energy_[a], 0) / (count * full_power); }

}  // namespace aod
