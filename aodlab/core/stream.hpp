// The real-time loop. Requests reach it through lock-free queues and go back, spent, through another.
#pragma once

#include <string>
#include <thread>
#include <unordered_map>

#include "card.hpp"
#include "playhead.hpp"
#include "realtime.hpp"

namespace aod {

struct Request {
    enum Kind { play, show, calibrate, record };
    enum State { queued, playing, rendered, replaced, failed };

    Kind kind;
    std::shared_ptr<const Program> program;  // none: silence
    std::shared_ptr<const Model> model;
    bool repeat = false;             // until another request is waiting
    std::vector<int16_t> recording;  // filled from the request's first sample on

    std::atomic<int> state{queued};
    std::atomic<int64_t> first{-1}, end{-1}, clipped{0};  // samples since the stream began
    std::atomic<bool> recorded{false};
    // Seconds: when it was made, when its first block reached the card, and that sample's wait in the buffers.
    double requested = 0;
    std::atomic<double> delivered{0}, buffered{0};

    // For the stream alone.
    uint64_t controls_before = 0;
    int64_t triggers_before = 0;
    size_t weight = 0, filled = 0;
    int holders = 0;
};

struct Counters {
    std::atomic<int64_t> samples{0}, played{0}, blocks{0}, segments{0}, underruns{0}, restarts{0}, clipped{0},
        capped{0};
    std::atomic<double> load{0}, latency{0}, power[2] = {};
    std::atomic<bool> waiting{false};
    static constexpr int history = 1 << 16;
    std::atomic<float> block_time[history] = {};  // seconds, for the latest blocks
};

// The calls that are not the loop's must come from one thread at a time.
class Stream {
public:
    static constexpr size_t max_requests = 4096, max_controls = 1024, max_weight = size_t(1) << 30, max_recordings = 16;
    struct Options {
        double power_limit;
        bool blank_when_dry, restart;
    };

    Stream(std::shared_ptr<Card> card, std::shared_ptr<Synthesiser> synthesiser, std::shared_ptr<const Model> model,
           Options options);
    ~Stream() { close(); }

    bool offer(const std::shared_ptr<Request>& request);  // false while the queue is full
    void collect();                                       // frees what the loop has finished with
    std::vector<std::shared_ptr<const Program>> programs();
    size_t queued() { return collect(), plays_; }
    void trigger() { triggers_++, wake(); }
    void mark(bool high) { marker_ = high, wake(); }
    void close();
    bool settled(const Request& request) const;
    bool ended() const { return ended_; }
    std::string fault() const { return ended_ ? fault_ : ""; }
    int thread_id() const;

    const int axes;
    Counters counters;

private:
    void run();
    void run_block(int16_t* block);
    void obey_controls();
    void begin(Request* request, int64_t sample);
    void advance(int64_t sample);
    bool take_trigger();
    Request* next_request() const;
    void abandon(Request::State state, uint64_t controls);
    void guard_power(int16_t* block, const Levels& levels);
    void record(const int16_t* block);
    void start_recording(Request* request);
    void release(Request* request);
    void recover();
    void wake() { card_ ? card_->wake() : void(); }

    std::shared_ptr<Card> card_;
    std::shared_ptr<Synthesiser> synthesiser_;
    const std::shared_ptr<const Model> first_model_;
    const Options options_;
    Ring<Request, max_requests> queue_;
    Ring<Request, max_controls> controls_;
    Ring<Request, 2 * max_requests> spent_;
    std::atomic<int64_t> triggers_{0};
    std::atomic<bool> marker_{false}, closing_{false}, ended_{false};
    std::atomic<int> thread_id_{0};
    char fault_[400] = "";

    // The caller's side.
    std::unordered_map<Request*, std::shared_ptr<Request>> lent_;
    uint64_t controls_sent_ = 0;
    size_t plays_ = 0, recordings_lent_ = 0, weight_ = 0;

    // The loop's side.
    std::unique_ptr<Playhead> head_;
    Request *current_ = nullptr, *calibration_ = nullptr, *first_begun_ = nullptr;
    Request* recordings_[max_recordings] = {};
    size_t index_ = 0;
    bool active_ = false, marked_ = false;  // active: current_ has segments left to play
    uint64_t controls_seen_ = 0;
    int64_t triggers_used_ = 0;
    double credit_[2] = {}, cost_ = 0;
    std::thread thread_;
};

}  // namespace aod
