#include "cursor.hpp"

#include <algorithm>

namespace aod {
namespace {

// Returns the minimum-jerk profile, which rises from 0 to 1 with no slope or curvature at either end.
double minimum_jerk(double u) { return u * u * u * (10 + u * (6 * u - 15)); }

}  // namespace

Cursor::Cursor(double rate) : rate_(rate) {
    silence_.period = 1;
    silence_.silent = true;
}

void Cursor::enter(const Segment& next, bool later_lap) {
    compute_state(before_);
    enter_after(before_, next, later_lap);
}

void Cursor::enter_after(const ToneState& before, const Segment& next, bool later_lap) {
    before_ = before;
    join(before_, next, rate_, later_lap, entry_);
    segment_ = &next;
    position_ = 0;
    steering_start_ = 0;
    steering_length_ = 0;
    if (entry_[0].steers || entry_[1].steers) {
        const bool is_steering_segment = next.flags & Segment::steer;
        steering_length_ = is_steering_segment ? next.samples : steering_samples(rate_);
    }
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
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = segment_->axis[a];
        AxisState& axis_state = state.axis[a];
        const bool is_mid_steering = entry_[a].steers && ahead < steering_remaining();
        axis_state.count = tones.count;
        axis_state.has_phase_relation = entry_[a].has_phase_relation && tones.moves_rigidly && !is_mid_steering;
        compute_phases(a, axis_state.phase, ahead);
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

ProgramIterator::ProgramIterator(Cursor& cursor, const Program& program, const ToneState& before)
    : cursor_(cursor), program_(program) {
    cursor_.enter_after(before, program_.segments[0]);
    if (cursor_.segment().flags & Segment::steer_to_best) cursor_.steer_to_best_phases();
}

void ProgramIterator::enter_next_if_due() {
    if (cursor_.remaining() != 0) return;
    index_++;
    const bool enters_hold = index_ == program_.segments.size();
    cursor_.enter(enters_hold ? program_.final_hold : program_.segments[index_]);
    const bool would_clip = enters_hold ? program_.steers_hold : cursor_.segment().flags & Segment::steer_to_best;
    if (would_clip) cursor_.steer_to_best_phases();
}

int64_t ProgramIterator::next_span(int64_t wanted) {
    enter_next_if_due();
    return std::min(wanted, cursor_.remaining());
}

void ProgramIterator::skip(int64_t samples) {
    while (samples > 0) {
        const int64_t step = next_span(samples);
        cursor_.advance(step);
        samples -= step;
    }
}

void ProgramIterator::skip_to_hold() {
    while (index_ < program_.segments.size()) {
        cursor_.advance(cursor_.remaining());
        enter_next_if_due();
    }
}

}  // namespace aod
