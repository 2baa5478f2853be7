// Decides which segment of which request is due at each sample of a stream. It handles the queue, preemption, laps,
// trigger waits and holds, and it reports each request's state. All of it runs on the streaming thread.
#pragma once

#include "cursor.hpp"
#include "request.hpp"

namespace aod {

// Takes requests from the shared queues and moves a cursor from segment to segment. Each argument called `sample` is
// the number of the coming sample, counted from the start of the stream.
class Schedule {
public:
    Schedule(SharedState& shared, Cursor& cursor);

    // Takes note of a control. Every control must pass through here, in the order in which they were submitted.
    void on_control(Request* control, int64_t sample);
    // Moves the cursor to whatever is due at `sample`. The caller must keep current() alive afterwards.
    void advance(int64_t sample);
    // Marks the current request as rendered if it ends at `sample`. The loop calls this at the end of each block, so
    // that a request that ends there is not reported a block late.
    void finish_if_complete(int64_t sample);
    // Steers a hold or a trigger wait that has clipped to better phases, if there is time. It tries only once for each.
    void on_clipping();
    // Marks the playing and queued requests as failed. It then holds the tones of the playing one's next trigger wait,
    // or its final tones if it has no further wait.
    void on_underrun();

    // Returns the request that is playing or being held, or null before the first.
    Request* current() const { return current_; }
    int64_t segments_played() const { return segments_played_; }
    // Returns whether a request is ready to take over from whatever is playing.
    bool has_pending_request() const { return blank_ || preempting_ || (!active_ && next_play()); }
    // Returns whether the output stays as it is until a trigger arrives.
    bool is_waiting() const;
    // Returns whether an endless request is past its first lap, with nothing queued behind it.
    bool is_repeating() const;
    // Returns whether tones are being steered, or a request is under way that neither waits nor repeats.
    bool is_playing() const;
    // Returns how many of the coming samples, up to `max_samples`, are sure to belong to the current request and to
    // need synthesis. The count stops at a trigger wait, and at a periodic segment that lasts for at least a block,
    // since that may come from the PeriodCache.
    int64_t samples_to_render(int64_t max_samples, int block_samples) const;

private:
    Request* next_play() const;
    // A trigger wait first plays for its duration like any segment, and only then looks for a trigger.
    bool at_trigger_wait() const { return active_ && cursor_.remaining() <= 0 && cursor_.segment().is_trigger_wait(); }
    bool is_trigger_pending() const;
    // An endless request yields as soon as another is queued.
    bool should_yield() const { return current_->laps == Request::endless && next_play(); }
    // This is false for an endless request, each of whose laps may be the last.
    bool has_laps_left() const { return lap_ + 1 < current_->laps; }
    bool should_defer_halt() const;

    void handle_trigger_wait(int64_t sample);
    void leave_segment(int64_t sample);
    void enter_segment(const Transition& transition);
    void begin_request(Request* request, int64_t sample);
    void halt_tones();
    void hold(const Segment& segment);
    void mark_rendered(int64_t sample);
    void end_request(Request::State state);
    void drop(Request* request, Request::State state);
    void drop_plays(Request::State state, uint64_t controls);
    void publish_hold();

    SharedState& shared_;
    Cursor& cursor_;
    Request* current_ = nullptr;
    Request* blank_ = nullptr;       // A blank that begins on the next sample.
    Request* preempting_ = nullptr;  // A show or a halt that begins next, but after the blank if there is one.
    bool active_ = false;            // The current request has segments left to play.
    ProgramPosition position_;       // The segment that is playing.
    int64_t lap_ = 0;
    uint64_t controls_seen_ = 0;
    int64_t triggers_used_ = 0;
    int64_t segments_played_ = 0;
    uint64_t clipping_handled_revision_ = 0;  // The cursor's revision after on_clipping() last tried to steer.
    ToneState halted_state_;                  // The tones at the instant of the latest halt.
    Segment halted_segment_;                  // The still segment that holds them.
};

}  // namespace aod
