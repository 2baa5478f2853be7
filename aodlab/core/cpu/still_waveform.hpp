// Stores the waveform of a scaled run before its gain is applied; see ScaledRun in loop/model.hpp. If the waveform
// repeats, one period serves for the whole run. Otherwise the store holds the coming samples, so that short spans need
// not each pay for a tile of their own.
#pragma once

#include "output.hpp"

namespace aod {
namespace {

class StillWaveform {
public:
    // A strip may start on a period's last sample, and is read in whole steps of the gain.
    static constexpr int overlap = SampleStats::stretch + 2 * GainCurve::step;

    // Returns how many samples from this age on are stored, which is 0 if they belong to another run.
    int64_t available(const ScaledRun& run, int64_t age) const {
        if (run.id != run_id_) return 0;
        if (period_ > 0) return INT32_MAX;
        return age >= first_ ? maximum<int64_t>(0, first_ + count_ - age) : 0;
    }

    // Discards what is stored. The calls of append() that follow begin at the age `first`.
    void begin(const ScaledRun& run, int64_t first, int planes) {
        run_id_ = run.id;
        period_ = run.period;
        first_ = first;
        count_ = 0;
        planes_ = planes;
    }

    // Forgets samples that do not repeat. Their rounding depends on how a block was divided among the threads.
    void forget_unless_periodic() {
        if (period_ == 0) run_id_ = 0;
    }

    // Appends a strip. Unless it is the last, its length must be even.
    void append(const SamplePlanes (&signal)[2], int axes, int count) {
        for (int a = 0; a < axes; a++)
            for (int p = 0; p < planes_; p++)
                std::memcpy(plane(a, p) + count_ / planes_, signal[a].plane[p],
                            sizeof(float) * round_up(count, GainCurve::step) / planes_);
        count_ += count;
    }

    // Returns one axis's samples from this age on.
    SamplePlanes at(int a, int64_t age) {
        const int index = int(period_ > 0 ? age % period_ : age - first_);
        const auto sample = [&](int k) { return plane(a, k % planes_) + k / planes_; };
        return {{sample(index), sample(index + 1)}, planes_};
    }

private:
    static constexpr int capacity = ScaledRun::max_period + 2 * overlap;

    uint64_t run_id_;
    int period_;
    int64_t first_;
    int count_;
    int planes_;
    alignas(64) float samples_[2][capacity];

    float* plane(int a, int p) { return samples_[a] + p * (capacity / 2); }
};

}  // namespace
}  // namespace aod
