// Keeps track of the position of the output within a segment, and of every tone's phase there. The stream moves a
// Cursor as it plays. Offline rendering and predictions move one in the same way with a ProgramIterator.
#pragma once

#include "phases.hpp"
#include "position.hpp"

namespace aod {

// A position in a segment, with the phases at which the tones entered that segment. Later phases are computed from the
// segment's start, so rounding errors do not accumulate from block to block. A new cursor is in silence.
class Cursor {
public:
    explicit Cursor(double rate);

    // Starts a segment on the coming sample, continuing from the present state. The present segment must still exist.
    void enter(const Transition& next);
    // Starts a segment on the coming sample, as if it followed the state `before`.
    void enter_after(const ToneState& before, const Transition& next);
    void enter_silence() { enter({silence_, {}}); }
    void change_markers(MarkerChange change) { markers_ = change.apply(markers_); }
    void advance(int64_t samples) { position_ += samples; }

    // Starts to steer the tones of a still segment to its given phases, or to Narahashi phases if none are given and
    // the tones lie on a lattice. Returns false if it does not: the tones have those phases, there are none to steer
    // to, or they have been steered in this segment before.
    bool steer_to_best_phases();

    const Segment& segment() const { return *segment_; }
    // Returns the state from which the segment was entered.
    const ToneState& before() const { return before_; }
    const Entry& entry(int a) const { return entry_[a]; }
    double rate() const { return rate_; }
    // Returns the levels of the marker lines.
    int markers() const { return markers_; }
    // Returns the number of samples since the segment's start.
    int64_t position() const { return position_; }
    // Returns the number of samples to the segment's end. It goes negative while a trigger wait outlasts its duration.
    int64_t remaining() const { return segment_->samples - position_; }
    // Returns a number that grows whenever a segment is entered or steering starts. Caches use it to see a change.
    uint64_t revision() const { return revision_; }

    // These are in samples, and the start is a position in the segment.
    int64_t steering_start() const { return steering_start_; }
    int64_t steering_length() const { return steering_length_; }
    int64_t steering_remaining() const;
    // Returns the samples from the segment's start until no tone is steered, and no dark tone's phase is remembered.
    int64_t settling_samples() const;

    // These write one axis's phases, or the whole tone state, as they will be `ahead` samples later in this segment.
    void compute_phases(int a, double* turns, int64_t ahead = 0) const;
    void compute_state(ToneState& state, int64_t ahead = 0) const;

private:
    void compute_dark_tones(int a, int64_t position, AxisState& state) const;

    const double rate_;
    int markers_ = 0;
    Segment silence_;
    const Segment* segment_ = &silence_;
    int64_t position_ = 0;
    int64_t steering_start_ = 0;
    int64_t steering_length_ = 0;
    uint64_t revision_ = 0;
    ToneState before_;
    Entry entry_[2];
};

}  // namespace aod
