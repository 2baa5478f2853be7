#include "cursor.hpp"

#include <algorithm>

namespace aod {
namespace {

double minimum_jerk(double u) { return u * u * u * (10 + u * (6 * u - 15)); }

}  // namespace

Cursor::Cursor(double rate) : rate_(rate) {
    silence_.period = 1;
    silence_.silent = true;
}

void Cursor::enter(const Segment& next, bool later_lap) {
    sound(before_);
    enter_after(before_, next, later_lap);
}

void Cursor::enter_after(const ToneState& before, const Segment& next, bool later_lap) {
    before_ = before;
    join(before_, next, rate_, later_lap, entry_);
    segment_ = &next;
    position_ = 0;
    steering_start_ = 0;
    steering_length_ = 0;
    if (entry_[0].steers || entry_[1].steers)
        steering_length_ = next.flags & Segment::steer ? next.samples : steering_samples(rate_);
    changes_++;
}

bool Cursor::steer_to_best_phases() {
    if (steering_length_ > 0) return false;  // they are on their way there, or have arrived
    for (int a = 0; a < 2; a++) {
        const Tones& tones = segment_->axis[a];
        Entry& entry = entry_[a];
        double present[max_tones];
        double on_lattice[max_tones];
        phases(a, present);
        if (tones.rule != PhaseRule::carry) {
            if (!has_given_phases(entry, tones)) steer_to(tones, present, tones.row(Tones::given_phase), entry);
        } else if (lattice_phases(tones, entry.lit, on_lattice)) {
            const bool there_already =
                entry.intact && std::equal(on_lattice, on_lattice + tones.count, entry.label, same_label);
            if (!there_already) steer_to(tones, present, on_lattice, entry);
        }
    }
    if (!entry_[0].steers && !entry_[1].steers) return false;
    steering_start_ = position_;
    steering_length_ = steering_samples(rate_);
    changes_++;
    return true;
}

int64_t Cursor::steering_left() const { return std::max<int64_t>(0, steering_start_ + steering_length_ - position_); }

void Cursor::phases(int a, double* turns, int64_t ahead) const {
    const Tones& t = segment_->axis[a];
    const Entry& entry = entry_[a];
    const int64_t position = position_ + ahead;
    if (position == segment_->samples)
        std::copy_n(t.row(Tones::advance), t.count, turns);
    else if (position > 0)
        segment_->turns_after(a, position, rate_, turns);
    else
        std::fill_n(turns, t.count, 0.);
    if (entry.steers) {
        const double done = minimum_jerk(std::min(1., double(position - steering_start_) / double(steering_length_)));
        for (int i = 0; i < t.count; i++) turns[i] += done * entry.steering[i];
    }
    for (int i = 0; i < t.count; i++) turns[i] = wrapped(turns[i] + entry.phase[i]);
}

void Cursor::sound(ToneState& sounding, int64_t ahead) const {
    const bool at_end = ahead >= remaining() || segment_->still();
    const double u = double(position_ + ahead) / double(segment_->samples);
    sounding.raw = segment_->flags & Segment::raw;
    for (int a = 0; a < 2; a++) {
        const Tones& t = segment_->axis[a];
        AxisState& axis_state = sounding.axis[a];
        const bool half_steered = entry_[a].steers && ahead < steering_left();
        axis_state.count = t.count;
        axis_state.intact = entry_[a].intact && t.keeps_shape && !half_steered;
        phases(a, axis_state.phase, ahead);
        std::copy_n(entry_[a].label, t.count, axis_state.label);
        std::copy_n(t.row(Tones::end_frequency), t.count, axis_state.frequency);
        std::copy_n(t.row(Tones::end_level), t.count, axis_state.level);
        for (int i = 0; i < t.count && !at_end; i++) {
            axis_state.frequency[i] = t.frequency_at(i, u);
            axis_state.level[i] = std::max(0., t.level_at(i, u));
        }
    }
    auto& [x, y] = sounding.axis;
    if (silenced(sounding.raw, {x.level, y.level}, {x.count, y.count}))
        for (AxisState& axis_state : sounding.axis) std::fill_n(axis_state.level, axis_state.count, 0.);
}

Walk::Walk(Cursor& cursor, const Program& program, const ToneState& before) : cursor_(cursor), program_(program) {
    cursor_.enter_after(before, program_.segments[0]);
}

int64_t Walk::available(int64_t wanted) {
    if (cursor_.remaining() == 0) {
        index_++;
        const bool holds = index_ == program_.segments.size();
        cursor_.enter(holds ? program_.last : program_.segments[index_]);
        if (holds && program_.steers_hold) cursor_.steer_to_best_phases();
    }
    return std::min(wanted, cursor_.remaining());
}

void Walk::skip(int64_t samples) {
    while (samples > 0) {
        const int64_t step = available(samples);
        cursor_.move(step);
        samples -= step;
    }
}

void Walk::skip_to_hold() {
    while (index_ < program_.segments.size()) {
        cursor_.move(cursor_.remaining());
        available(0);
    }
}

}  // namespace aod
