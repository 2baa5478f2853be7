#include "guard.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace aod {
namespace {

constexpr double full_power = 0.5 * full_scale * full_scale;  // the mean square of a tone with P = 1
constexpr double step_time = 0.2e-6;
// The synthesiser's own measurements are trusted while they leave no more than this share of the allowance in doubt.
constexpr double doubt = 0.15;

// One axis's sum of squares.
double energy_of(const int16_t* samples, int count, int axes) {
    int64_t sum = 0;
    for (int k = 0; k < count; k++) sum += samples[k * axes] * samples[k * axes];
    return double(sum);
}

}  // namespace

PowerGuard::PowerGuard(double limit, double rate, int axes, int most_samples)
    : axes_(axes),
      limit_(limit * power_margin * full_power),
      allowance_(limit_ * power_allowance * rate),
      step_(int(std::clamp(step_time * rate, 16., 128.))),
      credit_{allowance_, allowance_},
      host_(size_t(most_samples) * axes) {}

bool PowerGuard::watch(Synthesiser& synthesiser, int16_t* samples, int count, const SampleStats& levels) {
    if (clearly_within(levels)) {
        for (int a = 0; a < axes_; a++) {
            // At worst, all the excess came at the end.
            credit_[a] = std::min(credit_[a] + limit_ * count - levels.energy[a], allowance_ - levels.excess[a]);
            energy_[a] += levels.energy[a];
        }
        return false;
    }
    if (synthesiser.blocks_on_host()) return cap(samples, count);
    synthesiser.fetch(samples, count * axes_, host_.data());
    const bool capped = cap(host_.data(), count);
    if (capped) synthesiser.store(host_.data(), count * axes_, samples);
    return capped;
}

bool PowerGuard::clearly_within(const SampleStats& levels) const {
    for (int a = 0; a < axes_; a++) {
        // A burst can hide within one of the synthesiser's stretches.
        const double hidden = std::min(levels.energy[a], limit_ * SampleStats::stretch);
        const bool little_is_hidden = hidden <= 2 * doubt * allowance_;
        if (!(little_is_hidden && levels.excess[a] <= std::min(credit_[a], doubt * allowance_))) return false;
    }
    return true;
}

bool PowerGuard::cap(int16_t* samples, int count) {
    bool capped = false;
    for (int start = 0; start < count; start += step_)
        for (int a = 0; a < axes_; a++) {
            const int length = std::min(step_, count - start);
            int16_t* own = samples + start * axes_ + a;
            const double allowed = credit_[a] + limit_ * length;
            double energy = energy_of(own, length, axes_);
            if (energy > allowed) {
                // Rounding towards zero keeps the power under its cap.
                const double gain = std::sqrt(allowed / energy);
                for (int k = 0; k < length; k++) own[k * axes_] = int16_t(own[k * axes_] * gain);
                energy = allowed;
                capped = true;
            }
            credit_[a] = std::min(allowed - energy, allowance_);
            energy_[a] += energy;
        }
    return capped;
}

double PowerGuard::take_power(int a, int count) { return std::exchange(energy_[a], 0) / (count * full_power); }

}  // namespace aod
