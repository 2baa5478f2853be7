// What the caller asks of the loop, and the queues that carry it there and back.
#pragma once

#include <memory>

#include "phases.hpp"
#include "queues.hpp"

namespace aod {

struct Request {
    enum class Kind {
        play,       // after what is queued
        show,       // instead of what is playing and queued
        blank,      // the same, with silence
        halt,       // the same, with the tones standing where they have got to
        calibrate,  // another model
        record      // only the recording
    };
    enum class State { queued, playing, rendered, replaced, failed };
    static constexpr int64_t endless = 0;
    static constexpr int at_its_end = -1;

    Kind kind = Kind::play;
    std::shared_ptr<const Program> program;
    std::shared_ptr<const Model> model;
    int64_t laps = 1;                // endless: until another request is waiting
    bool then_blank = false;         // rather than hold, if nothing follows
    std::vector<int16_t> recording;  // filled from the request's first sample on
    double requested = 0;            // seconds, on the monotonic clock

    // What the loop reports. Samples are counted from the start of the stream.
    std::atomic<State> state{State::queued};
    std::atomic<int64_t> first{-1};
    std::atomic<int64_t> end{-1};
    std::atomic<int64_t> clipped{0};          // values, its hold included
    std::atomic<int64_t> capped{0};           // blocks
    std::atomic<size_t> needed_from{0};       // the first segment that may still be played
    std::atomic<bool> over{false};            // none will be
    std::atomic<int> stopped_at{at_its_end};  // the trigger wait at which an underrun left it
    std::atomic<bool> recorded{false};
    std::atomic<double> delivered{0};  // when its first block reached the card
    std::atomic<double> buffered{0};   // how long its first sample then had to wait in the buffers

    // For the stream alone.
    uint64_t serial = 0;
    uint64_t controls_before = 0;
    int64_t triggers_before = 0;
    size_t bytes = 0;
    size_t values_recorded = 0;
    int holders = 0;

    bool replaces() const { return kind == Kind::show || kind == Kind::blank || kind == Kind::halt; }
};

// What the caller needs in order to tell what a new request will follow.
struct Outlook {
    ToneState sounding;
    uint64_t next_serial = 0;  // the requests from this one on come after that instant
};

struct Exchange {
    static constexpr size_t max_plays = 4096;
    static constexpr size_t max_controls = 1024;

    Ring<Request, max_plays> plays;
    Ring<Request, max_controls> controls;  // every other kind; they overtake the plays
    Ring<Request, 2 * max_plays> spent;
    TripleBuffer<Outlook> outlook;
    std::atomic<int64_t> triggers{0};
};

}  // namespace aod
