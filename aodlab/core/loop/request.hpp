// A request to the streaming loop, and the state that the caller's thread shares with the streaming thread.
//
// The caller fills in a Request and pushes a pointer to it onto a queue. The loop plays it, reports its progress in
// atomic fields, and finally pushes it onto the `released` queue, so that the caller's thread frees the memory.
#pragma once

#include <memory>

#include "phases.hpp"
#include "queues.hpp"

namespace aod {

// One thing for the loop to do. A request of the kind `play` is a play request, or a play for short. Any other
// is a control request, or a control.
struct Request {
    enum class Kind {
        play,       // Play a program after whatever is queued.
        show,       // Preempt whatever is playing and queued with a program.
        blank,      // Preempt it with silence.
        halt,       // Preempt it, and hold the tones at the frequencies and levels that they have reached.
        calibrate,  // Use another model from now on.
        record      // Record the output without changing it.
    };
    enum class State {
        queued,    // It has not begun.
        playing,   // Its samples are being made.
        rendered,  // All of its samples (the first lap's, if it is endless) are made, but may not have left the card.
        replaced,  // Another request took its place before it was rendered.
        failed     // An underrun ended it before it was rendered.
    };
    static constexpr int64_t endless = 0;  // As the number of laps, it means: repeat until another request is queued.
    static constexpr int no_trigger_wait = -1;

    // The caller sets these before it submits the request.
    Kind kind = Kind::play;
    std::shared_ptr<const Program> program;
    std::shared_ptr<const Model> model;
    int64_t laps = 1;
    bool then_blank = false;         // If no request follows, the output is silent instead of holding.
    std::vector<int16_t> recording;  // The loop fills this with the output from the request's first sample on.
    double requested = 0;            // When the request was made, in seconds on the monotonic clock.

    // The loop reports through these. Samples are counted from the start of the stream.
    std::atomic<State> state{State::queued};
    std::atomic<int64_t> first{-1};                // Its first sample, once it has begun.
    std::atomic<int64_t> end{-1};                  // The sample after its last, once it is rendered.
    std::atomic<int64_t> gap{0};                   // The samples for which the request before it was held.
    std::atomic<int64_t> clipped{0};               // The number of values that clipped, including those of its hold.
    std::atomic<int64_t> capped{0};                // The number of blocks that the power guard attenuated.
    std::atomic<size_t> first_needed_segment{0};   // The segments before this one will not be played again.
    std::atomic<bool> over{false};                 // None of its segments will be played again, except as a hold.
    std::atomic<int> stopped_at{no_trigger_wait};  // The index of the trigger wait at which an underrun left it.
    std::atomic<bool> recorded{false};             // The recording is complete.
    std::atomic<double> delivered{0};              // When its first block reached the card, on the monotonic clock.
    std::atomic<double> buffered{0};               // The seconds that its first sample then spent in the buffers.

    // Stream sets these when it submits the request.
    uint64_t serial = 0;           // Requests are numbered from 1 in the order in which they are accepted.
    uint64_t controls_before = 0;  // The number of controls that were submitted before it.
    int64_t triggers_before = 0;   // The number of triggers that came before it. They do not end its waits.
    size_t bytes = 0;              // What its program counts towards the queue's memory limit.

    // Only the streaming thread uses these.
    size_t values_recorded = 0;
    int ref_count = 0;  // The number of the loop's pointers to it. When the last goes, the request is released.

    bool preempts() const { return kind == Kind::show || kind == Kind::blank || kind == Kind::halt; }
};

// The tone state at one instant of the stream. By following the later requests from there, the caller can predict the
// state from which a new request will start.
struct StateSnapshot {
    ToneState tone_state;
    uint64_t next_serial = 0;  // The requests from this serial number on come after the instant.
};

// The lock-free structures through which the caller's thread and the streaming thread communicate.
struct SharedState {
    static constexpr size_t max_plays = 4096;
    static constexpr size_t max_controls = 1024;

    SpscQueue<Request, max_plays> plays;
    SpscQueue<Request, max_controls> controls;   // Controls have their own queue so that they can overtake the plays.
    SpscQueue<Request, 2 * max_plays> released;  // The loop has finished with these, and the caller may free them.
    TripleBuffer<StateSnapshot> snapshot;
    std::atomic<int64_t> triggers{0};  // The number of triggers so far, from software and from the card's input.
};

}  // namespace aod
