// Where the output is within a segment, and every tone's phase there.
#pragma once

#include "phases.hpp"

namespace aod {

class Cursor {
public:
    explicit Cursor(double rate);

    // Starts `next` on the coming sample. The segment that it follows must still exist.
    void enter(const Segment& next, bool later_lap = false);
    void enter_after(const ToneState& before, const Segment& next, bool later_lap = false);
    void silence() { enter(silence_); }
    void move(int64_t samples) { position_ += samples; }

    // In a still segment, steers to the phases that suit it, if the tones do not have them. True if it does steer.
    bool steer_to_best_phases();

    const Segment& segment() const { return *segment_; }
    const ToneState& before() const { return before_; }  // what the segment followed
    const Entry& entry(int a) const { return entry_[a]; }
    double rate() const { return rate_; }
    int64_t position() const { return position_; }
    int64_t remaining() const { return segment_->samples - position_; }  // not positive in a trigger wait
    uint64_t changes() const { return changes_; }                        // counts entries and changes of course

    int64_t steering_start() const { return steering_start_; }
    int64_t steering_length() const { return steering_length_; }
    int64_t steering_left() const;

    // Both look `ahead` samples on, within the segment.
    void phases(int a, double* turns, int64_t ahead = 0) const;
    void sound(ToneState& sounding, int64_t ahead = 0) const;

private:
    const double rate_;
    Segment silence_;
    const Segment* segment_ = &silence_;
    int64_t position_ = 0;
    int64_t steering_start_ = 0;
    int64_t steering_length_ = 0;
    uint64_t changes_ = 0;
    ToneState before_;
    Entry entry_[2];
};

// Takes a cursor through a program, and on into its hold. A trigger wait lasts for its duration.
class Walk {
public:
    Walk(Cursor& cursor, const Program& program, const ToneState& before);

    int64_t available(int64_t wanted);  // how many of the coming samples lie in one segment
    void skip(int64_t samples);
    void skip_to_hold();

private:
    Cursor& cursor_;
    const Program& program_;
    size_t index_ = 0;
};

}  // namespace aod
