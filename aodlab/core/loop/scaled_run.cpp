#include "scaled_run.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstring>
#include <numeric>

#include "inverse_model.hpp"
#include "periods.hpp"

namespace aod {
namespace {

constexpr double probe = 0.4;               // The weights and shares are found at this value of u.
constexpr double weight_tolerance = 1e-12;  // This allows for rounding.
// Computing a period in advance pays only if the run lasts for several.
constexpr int min_periods = 3;

// Returns whether the tones keep their frequencies and their weights, and are lit. If so, it stores the weights.
bool find_axis_weights(SegmentAxis& tones) {
    if (tones.count == 0) return true;
    for (int k = 0; k < tones.level_terms; k++)
        tones.level_sum[k] = std::accumulate(tones.level(k), tones.level(k) + tones.count, 0.);
    const double sum = horner(tones.level_sum, probe);
    if (!(sum > 0)) return false;
    tones.weights.resize(tones.count);
    for (int i = 0; i < tones.count; i++) {
        const double weight = tones.level_at(i, probe) / sum;
        tones.weights[i] = float(weight);
        for (int k = 0; k < tones.level_terms; k++) {
            const double error = tones.level(k)[i] - weight * tones.level_sum[k];
            if (!(std::abs(error) <= weight_tolerance * (std::abs(tones.level_sum[k]) + sum))) return false;
        }
    }
    return true;
}

template <class T>
bool have_same_bits(const T* one, const T* other, int count) {
    return count == 0 || std::memcmp(one, other, count * sizeof(T)) == 0;
}

}  // namespace

void find_weights(Segment& segment) {
    const auto stands_still = [](const SegmentAxis& tones) {
        return tones.frequency_terms <= 1 && tones.merged_tones.empty();
    };
    segment.is_scaled = !(segment.flags & Segment::raw) && !segment.is_still() && segment.axis[0].count > 0 &&
                        std::all_of(segment.axis, segment.axis + 2, stands_still) &&
                        std::all_of(segment.axis, segment.axis + 2, find_axis_weights);
}

ScaledRunTracker::Outcome ScaledRunTracker::examine(const Cursor& cursor, const Model& model, bool may_continue,
                                                    int64_t elapsed) {
    const Segment& segment = cursor.segment();
    const bool has_every_axis = segment.axis[model.constants.axes - 1].count > 0;
    if (!segment.is_scaled || !has_every_axis || cursor.steering_remaining() > 0) {
        run_.id = 0;
        return Outcome::not_scaled;
    }
    const bool is_same_waveform = may_continue && run_.id != 0 && continues_run(cursor);
    const int64_t known_length = cursor.remaining() + (is_same_waveform ? elapsed : 0);
    // A run of short segments begins anew with its period once it has proved to be long.
    const bool continues = is_same_waveform && (run_.period > 0 || !is_worth_storing(known_length));
    if (!continues) {
        begin_run(cursor, model);
        run_.period = is_worth_storing(known_length) ? int(period_) : 0;
    }
    const double per_sample = 1 / double(segment.samples);
    for (int a = 0; a < 2; a++) {
        double scale = 1;
        for (int k = 0; k < max_terms; k++) {
            run_.level_sum[a][k] = segment.axis[a].level_sum[k] * scale;
            scale *= per_sample;
        }
        if (cursor.position() > 0) shift_series(run_.level_sum[a], double(cursor.position()));
    }
    return continues ? Outcome::continues : Outcome::begins;
}

// Returns whether the segment has the run's tones with the same weights, and whether all of them keep their phases.
bool ScaledRunTracker::continues_run(const Cursor& cursor) const {
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = cursor.segment().axis[a];
        const int n = tones.count;
        const bool has_same_tones = n == count_[a] && have_same_bits(tones.frequency(0), frequency_[a], n) &&
                                    have_same_bits(tones.row(SegmentAxis::detuning), detuning_[a], n) &&
                                    have_same_bits(tones.weights.data(), weight_[a], n);
        if (!has_same_tones) return false;
        const int* source = cursor.entry(a).source;
        int interrupted_tones = 0;
        for (int i = 0; i < n; i++) interrupted_tones += (source[i] != i) & (weight_[a][i] > 0);
        if (interrupted_tones > 0) return false;
    }
    return true;
}

void ScaledRunTracker::begin_run(const Cursor& cursor, const Model& model) {
    static std::atomic<uint64_t> last_id{0};
    const Segment& segment = cursor.segment();
    const double load = invert_model(model, segment, probe, {share_[0], share_[1]});
    // With two axes, L^2 is proportional to the product of the levels' sums. With one, L is proportional to the sum.
    run_.load_factor = std::pow(load, model.constants.axes);
    int64_t period = 2;  // The kernel keeps even and odd samples apart.
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = segment.axis[a];
        count_[a] = tones.count;
        if (a >= model.constants.axes) continue;
        const double gain = saturation_gain(axis_load(a, load, segment.balance_at(probe), model.ceiling));
        std::copy_n(tones.frequency(0), tones.count, frequency_[a]);
        std::copy_n(tones.row(SegmentAxis::detuning), tones.count, detuning_[a]);
        std::ranges::copy(tones.weights, weight_[a]);
        for (int i = 0; i < tones.count; i++) {
            share_[a][i] /= gain * gain;
            if (period > 0 && weight_[a][i] > 0)
                period =
                    extend_period(period, frequency_[a][i] + detuning_[a][i], cursor.rate(), ScaledRun::max_period);
        }
        run_.load_factor /= horner(tones.level_sum, probe);
    }
    period_ = period;
    run_.id = ++last_id;
}

bool ScaledRunTracker::is_worth_storing(int64_t samples) const {
    return period_ > 0 && samples >= min_periods * (period_ + SampleStats::stretch);
}

}  // namespace aod
