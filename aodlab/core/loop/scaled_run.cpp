#include "scaled_run.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <numeric>
#include <utility>

#include "inverse_model.hpp"
#include "periods.hpp"

namespace aod {
namespace {

constexpr double weight_tolerance = 1e-12;  // This allows for rounding.
// Computing a period in advance pays only if the run lasts for several.
constexpr int min_periods = 3;

// Returns whether every term of the tones' levels is their weights times that term of the levels' sum.
bool follows_weights(const SegmentAxis& tones, const double* weight, const double* level_sum) {
    int mismatches = 0;
    for (int k = 0; k < tones.level_terms; k++) {
        const double* level = tones.level(k);
        const double tolerance = weight_tolerance * std::abs(level_sum[k]);
        for (int i = 0; i < tones.count; i++) mismatches += !(std::abs(level[i] - weight[i] * level_sum[k]) <= tolerance);
    }
    return mismatches == 0;
}

double played_frequency(const SegmentAxis& tones, int i) {
    return tones.frequency(0)[i] + tones.row(SegmentAxis::detuning)[i];
}

}  // namespace

ScaledRunTracker::Outcome ScaledRunTracker::examine(const Cursor& cursor, const Model& model, bool may_continue, int64_t elapsed) {
    const Segment& segment = cursor.segment();
    const auto stands_still = [](const SegmentAxis& tones) { return tones.frequency_terms <= 1 && tones.merged_tones.empty(); };
    const bool is_candidate = !(segment.flags & Segment::raw) && !segment.is_still() &&
                              std::all_of(segment.axis, segment.axis + 2, stands_still) &&
                              cursor.steering_remaining() == 0;
    may_continue &= run_.id != 0;
    const uint64_t last_id = std::exchange(run_.id, 0);
    if (!is_candidate) return Outcome::not_scaled;

    double level_sum[2][max_terms] = {};
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = segment.axis[a];
        for (int k = 0; k < tones.level_terms; k++)
            level_sum[a][k] = std::reduce(tones.level(k), tones.level(k) + tones.count);
    }
    const bool is_same_waveform = may_continue && continues_run(cursor, level_sum);
    const int64_t known_length = cursor.remaining() + (is_same_waveform ? elapsed : 0);
    // A run of short segments begins anew with its period once it has proved to be long.
    const bool continues = is_same_waveform && (run_.period > 0 || !is_worth_storing(known_length));
    if (continues) {
        run_.id = last_id;
    } else {
        // Any instant at which both axes are lit will do to find the shares.
        constexpr double u = 0.4;
        for (int a = 0; a < model.constants.axes; a++) {
            const SegmentAxis& tones = segment.axis[a];
            const double sum = horner(level_sum[a], u);
            if (!(sum > 0)) return Outcome::not_scaled;
            for (int i = 0; i < tones.count; i++) weight_[a][i] = tones.level_at(i, u) / sum;
            if (!follows_weights(tones, weight_[a], level_sum[a])) return Outcome::not_scaled;
        }
        begin_run(cursor, model, u);
        run_.period = is_worth_storing(known_length) ? int(period_) : 0;
    }
    for (int a = 0; a < 2; a++) {
        double scale = 1;
        for (int k = 0; k < max_terms; k++) {
            run_.level_sum[a][k] = level_sum[a][k] * scale;
            scale /= double(segment.samples);
        }
        shift_series(run_.level_sum[a], double(cursor.position()));
    }
    return continues ? Outcome::continues : Outcome::begins;
}

// Returns whether the segment has the run's tones with the same weights, and whether all of them keep their phases.
bool ScaledRunTracker::continues_run(const Cursor& cursor, const double (&level_sum)[2][max_terms]) const {
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = cursor.segment().axis[a];
        if (tones.count != count_[a]) return false;
        const int* source = cursor.entry(a).source;
        int mismatches = 0;
        for (int i = 0; i < tones.count; i++)
            mismatches += (played_frequency(tones, i) != frequency_[a][i]) | ((source[i] != i) & (weight_[a][i] > 0));
        if (mismatches > 0 || !follows_weights(tones, weight_[a], level_sum[a])) return false;
    }
    return true;
}

void ScaledRunTracker::begin_run(const Cursor& cursor, const Model& model, double u) {
    static std::atomic<uint64_t> last_id{0};
    const Segment& segment = cursor.segment();
    const double load = invert_model(model, segment, u, {share_[0], share_[1]});
    // With two axes, L^2 is proportional to the product of the levels' sums. With one, L is proportional to the sum.
    run_.load_factor = std::pow(load, model.constants.axes);
    int64_t period = 2;  // The kernel keeps even and odd samples apart.
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = segment.axis[a];
        count_[a] = tones.count;
        if (a >= model.constants.axes) continue;
        const double gain = saturation_gain(axis_load(a, load, segment.balance_at(u), model.ceiling));
        double level_sum = 0;
        for (int i = 0; i < tones.count; i++) {
            frequency_[a][i] = played_frequency(tones, i);
            share_[a][i] /= gain * gain;
            level_sum += tones.level_at(i, u);
            if (period > 0 && weight_[a][i] > 0)
                period = extend_period(period, frequency_[a][i], cursor.rate(), ScaledRun::max_period);
        }
        run_.load_factor /= level_sum;
    }
    period_ = period;
    run_.id = ++last_id;
}

bool ScaledRunTracker::is_worth_storing(int64_t samples) const {
    return period_ > 0 && samples >= min_periods * (period_ + SampleStats::stretch);
}

}  // namespace aod
