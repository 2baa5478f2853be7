#include "cursor.hpp"

#include <algorithm>
#include <cmath>

#include "merging.hpp"

namespace aod {
namespace {

// Returns the minimum-jerk profile, which rises from 0 to 1 with no slope or curvature at either end.
double minimum_jerk(double u) { return u * u * u * (10 + u * (6 * u - 15)); }

}  // namespace

Cursor::Cursor(double rate) : rate_(rate) {
    silence_.flags |= Segment::blank;
    silence_.period = 1;
    silence_.silent = true;
}

void Cursor::enter(const Transition& next) {
    compute_state(before_);
    enter_after(before_, next);
}

void Cursor::enter_after(const ToneState& before, const Transition& next) {
    before_ = before;
    join(before_, next.segment, rate_, next.later_pass, entry_);
    markers_ = next.segment.flags & Segment::blank ? 0 : next.markers.apply(before_.markers);
    segment_ = &next.segment;
    position_ = 0;
    steering_start_ = 0;
    steering_length_ = entry_[0].steers || entry_[1].steers ? entry_steering_samples(*segment_, rate_) : 0;
    revision_++;
}

bool Cursor::steer_to_best_phases() {
    if (steering_length_ > 0) return false;  // The tones are being steered, or already have been.
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = segment_->axis[a];
        Entry& entry = entry_[a];
        double present[max_tones];
        double on_lattice[max_tones];
        compute_phases(a, present);
        if (tones.rule != PhaseRule::carry) {
            if (!has_given_phases(entry, tones)) steer_to(tones, present, tones.row(SegmentAxis::given_phase), entry);
        } else if (compute_lattice_phases(tones, entry.lit, on_lattice)) {
            const bool has_lattice_phases = entry.has_phase_relation && std::equal(on_lattice, on_lattice + tones.count,
                                                                                   entry.assigned_phase, same_phase);
            if (!has_lattice_phases) steer_to(tones, present, on_lattice, entry);
        }
    }
    if (!entry_[0].steers && !entry_[1].steers) return false;
    steering_start_ = position_;
    steering_length_ = steering_samples(rate_);
    revision_++;
    return true;
}

int64_t Cursor::steering_remaining() const {
    return std::max<int64_t>(0, steering_start_ + steering_length_ - position_);
}

int64_t Cursor::settling_samples() const {
    double seconds = 0;
    for (int a = 0; a < 2; a++) {
        const Entry& entry = entry_[a];
        const int n = segment_->axis[a].count;
        for (int i = 0; i < n + entry.absent; i++) {
            const bool is_dark = i >= n || !entry.audible[i];
            if (is_dark) seconds = std::max(seconds, phase_memory - entry.dark_time[i]);
        }
    }
    const int64_t dark_samples = seconds > 0 ? int64_t(seconds * rate_) + 2 : 0;  // This allows for rounding.
    return std::max(steering_start_ + steering_length_, dark_samples);
}

void Cursor::compute_phases(int a, double* turns, int64_t ahead) const {
    const SegmentAxis& tones = segment_->axis[a];
    const Entry& entry = entry_[a];
    const int64_t position = position_ + ahead;
    if (position == segment_->samples)
        std::copy_n(tones.row(SegmentAxis::advance), tones.count, turns);
    else if (position > 0)
        segment_->compute_advance(a, position, rate_, turns);
    else
        std::fill_n(turns, tones.count, 0.);
    if (entry.steers) {
        const double progress =
            minimum_jerk(std::min(1., double(position - steering_start_) / double(steering_length_)));
        for (int i = 0; i < tones.count; i++) turns[i] += progress * entry.steering[i];
    }
    for (int i = 0; i < tones.count; i++) turns[i] = wrap_turns(turns[i] + entry.phase[i]);
}

void Cursor::compute_state(ToneState& state, int64_t ahead) const {
    const bool at_end = ahead >= remaining() || segment_->is_still();
    const double u = double(position_ + ahead) / double(segment_->samples);
    state.raw = segment_->flags & Segment::raw;
    state.balance = at_end ? segment_->balance[1] : segment_->balance_at(u);
    state.markers = markers_;
    state.all_lit = at_end && segment_->stays_lit;
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = segment_->axis[a];
        AxisState& axis_state = state.axis[a];
        const bool is_mid_steering = entry_[a].steers && ahead < steering_remaining();
        axis_state.count = tones.count;
        axis_state.has_phase_relation = entry_[a].has_phase_relation && tones.moves_rigidly && !is_mid_steering;
        axis_state.interferes = entry_[a].interferes;
        compute_phases(a, axis_state.phase, ahead);
        if (!tones.merged_tones.empty() && !axis_state.interferes)
            combine_phases(tones, at_end ? 1 : u, axis_state.phase);
        compute_dark_tones(a, position_ + ahead, axis_state);
        std::copy_n(entry_[a].assigned_phase, tones.count, axis_state.assigned_phase);
        std::copy_n(tones.row(SegmentAxis::end_frequency), tones.count, axis_state.frequency);
        std::copy_n(tones.row(SegmentAxis::end_level), tones.count, axis_state.level);
        if (at_end) continue;
        for (int i = 0; i < tones.count; i++) {
            axis_state.frequency[i] = tones.frequency_at(i, u);
            axis_state.level[i] = std::max(0., tones.level_at(i, u));
        }
    }
    auto& [x, y] = state.axis;
    if (is_silenced(state.raw, {x.level, y.level}, {x.count, y.count}))
        for (AxisState& axis_state : state.axis) std::fill_n(axis_state.level, axis_state.count, 0.);
}

// Writes how long each tone has been dark at a position in the segment, and the absent tones that are still remembered.
void Cursor::compute_dark_tones(int a, int64_t position, AxisState& state) const {
    const Entry& entry = entry_[a];
    const int n = state.count;
    const double seconds = double(position) / rate_;
    std::fill_n(state.dark_time, n, 0.);
    for (int i = 0; i < n && !segment_->stays_lit; i++)
        if (!entry.audible[i]) state.dark_time[i] = entry.dark_time[i] + seconds;
    state.absent = 0;
    for (int k = 0; k < entry.absent; k++) {
        const double dark_time = entry.dark_time[n + k] + seconds;
        if (dark_time >= phase_memory) continue;
        const int i = state.total();
        state.frequency[i] = entry.absent_frequency[k];
        state.level[i] = 0;
        state.phase[i] = wrap_turns(entry.phase[n + k] + entry.absent_frequency[k] * seconds);
        state.assigned_phase[i] = entry.assigned_phase[n + k];
        state.dark_time[i] = dark_time;
        state.absent++;
    }
}

}  // namespace aod
