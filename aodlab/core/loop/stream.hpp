// The caller's side of stream mode. A Stream starts the streaming thread and passes requests to it. It owns each
// request for as long as the loop uses it, so that all allocating and freeing happens on the caller's side.
#pragma once

#include <map>
#include <string>
#include <thread>

#include "loop.hpp"

namespace aod {

// A running stream. Only one thread at a time may call the methods that are not const.
class Stream {
public:
    static constexpr size_t max_queued_bytes = size_t(1) << 30;

    // Starts the streaming thread, which starts the card.
    Stream(std::shared_ptr<Card> card, std::shared_ptr<Synthesiser> synthesiser, std::shared_ptr<const Model> model,
           StreamLoop::Options options);
    ~Stream() { close(); }

    // Submits a request. Returns false, without waiting, if there is no room for it or the stream is closed.
    bool offer(const std::shared_ptr<Request>& shared_request);
    // Sends a software trigger.
    void trigger();
    // Sets the level of the card's marker output.
    void mark(bool high);
    // Ends the streaming thread, which leaves the output at zero. The counters can still be read afterwards.
    void close();

    // Returns the programs that have segments left to play, each with the index of the first such segment.
    std::vector<std::pair<std::shared_ptr<const Program>, size_t>> remaining();
    // Returns whether nothing but a hold is left to play.
    bool idle();
    // Writes the tone state that will be held once every submitted request has played.
    void final_state(ToneState& state);

    // Returns the number of `play` requests that the loop has not released, including one that is playing or held.
    size_t queued();
    // Returns whether the request has left the card with its recording complete, or was replaced, or has failed. A
    // halt counts as done as soon as the loop has carried it out.
    bool is_done(const Request& request) const;
    // Returns whether the streaming thread has ended, through close() or a fault.
    bool ended() const { return ended_; }
    // Returns the message of the fault that ended the stream, or an empty string.
    std::string fault() const { return ended_ ? fault_ : ""; }
    // Returns the operating system's id of the streaming thread.
    int thread_id() const;

    const int axes;
    Counters counters;

private:
    void run();
    bool has_room_for(const Request& request) const;
    void free_released_requests();
    void wake();

    std::shared_ptr<Card> card_;
    std::shared_ptr<Synthesiser> synthesiser_;
    const std::shared_ptr<const Model> first_model_;  // Any later model is owned by its `calibrate` request.
    const std::shared_ptr<const Program> silence_;    // The program of every blank.
    const std::unique_ptr<SharedState> shared_;
    std::unique_ptr<StreamLoop> loop_;
    std::atomic<bool> ended_{false};
    std::atomic<int> thread_id_{0};
    char fault_[400] = "";

    // The requests that have been submitted and not yet freed, by serial number.
    std::map<uint64_t, std::shared_ptr<Request>> in_flight_;
    uint64_t last_serial_ = 0;
    uint64_t last_preempting_serial_ = 0;
    uint64_t controls_sent_ = 0;
    size_t plays_in_flight_ = 0;
    size_t recordings_in_flight_ = 0;
    size_t bytes_in_flight_ = 0;
    std::thread thread_;
};

}  // namespace aod
