// Decides which segment of which request is due. All of it runs on the loop's thread.
#pragma once

#include "cursor.hpp"
#include "request.hpp"

namespace aod {

class Schedule {
public:
    Schedule(Exchange& exchange, Cursor& cursor);

    // Every control passes through here, in the order in which they were sent.
    void note_control(Request* control, int64_t sample);
    // Moves the cursor to whatever is due at `sample`. The caller must keep the request that then is current.
    void advance(int64_t sample);
    // A request that ends on a block's edge is done then, not a block later.
    void end_block(int64_t sample);
    // A hold or a trigger wait that clips is steered to better phases, once.
    void clipping_heard();
    // After an underrun: drops every sequence, and holds the next trigger wait or else the end of the playing one.
    void fail();

    Request* current() const { return current_; }  // playing, or held
    int64_t segments_played() const { return segments_played_; }
    bool has_news() const { return blank_ || cutting_in_ || (!active_ && next_play()); }
    bool waiting() const;
    bool repeating() const;
    bool playing() const;
    // How many of the coming samples, up to `most`, the current request is sure to have rendered. They end at a
    // trigger wait, and where a still segment lasts for `block_samples` or more and so may be copied.
    int64_t samples_to_render(int64_t most, int block_samples) const;

private:
    Request* next_play() const;
    bool at_wait() const { return active_ && cursor_.remaining() <= 0 && cursor_.segment().waits(); }
    bool trigger_pending() const;
    bool gives_way() const { return current_->laps == Request::endless && next_play(); }
    bool on_last_segment() const { return index_ + 1 == current_->program->segments.size(); }
    bool laps_left() const { return lap_ + 1 < current_->laps; }
    bool halt_can_wait() const;

    void pass_wait_or_give_way(int64_t sample);
    void leave_segment(int64_t sample);
    void enter_segment(size_t index, bool later_lap);
    void begin(Request* request, int64_t sample);
    void stand_still();
    void hold(const Segment& segment);
    void finish(int64_t sample);
    void leave(Request::State state);
    void drop(Request* request, Request::State state);
    void drop_plays(Request::State state, uint64_t controls);
    void publish_hold();

    Exchange& exchange_;
    Cursor& cursor_;
    Request* current_ = nullptr;
    Request* blank_ = nullptr;       // to come on the next sample
    Request* cutting_in_ = nullptr;  // a show or a halt, to come after that
    bool active_ = false;            // the current request has segments left to play
    size_t index_ = 0;
    int64_t lap_ = 0;
    uint64_t controls_seen_ = 0;
    int64_t triggers_used_ = 0;
    int64_t segments_played_ = 0;
    uint64_t clipping_heard_at_ = 0;  // in the cursor's count of changes
    ToneState halted_;
    Segment standing_;
};

}  // namespace aod
