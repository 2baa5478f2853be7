// The caller's side of the loop: it starts the thread, lends it requests and takes them back. Its calls must come
// from one thread at a time.
#pragma once

#include <map>
#include <string>
#include <thread>

#include "loop.hpp"

namespace aod {

class Stream {
public:
    static constexpr size_t max_queued_bytes = size_t(1) << 30;

    Stream(std::shared_ptr<Card> card, std::shared_ptr<Synthesiser> synthesiser, std::shared_ptr<const Model> model,
           Loop::Options options);
    ~Stream() { close(); }

    bool offer(const std::shared_ptr<Request>& request);  // false while the queue is full
    void trigger();
    void mark(bool high);
    void close();

    // The programs that have segments left to play, each with the first of those.
    std::vector<std::pair<std::shared_ptr<const Program>, size_t>> remaining();
    bool idle();                       // only a hold is left
    void final_state(ToneState& end);  // what is held once everything has played

    size_t queued();
    bool settled(const Request& request) const;
    bool ended() const { return ended_; }
    std::string fault() const { return ended_ ? fault_ : ""; }
    int thread_id() const;

    const int axes;
    Counters counters;

private:
    void run();
    bool has_room_for(const Request& request) const;
    void collect();  // frees what the loop has finished with
    void wake();

    std::shared_ptr<Card> card_;
    std::shared_ptr<Synthesiser> synthesiser_;
    const std::shared_ptr<const Model> first_model_;
    const std::shared_ptr<const Program> silence_;
    const std::unique_ptr<Exchange> exchange_;
    std::unique_ptr<Loop> loop_;
    std::atomic<bool> ended_{false};
    std::atomic<int> thread_id_{0};
    char fault_[400] = "";

    std::map<uint64_t, std::shared_ptr<Request>> lent_;  // by serial
    uint64_t serial_ = 0;
    uint64_t last_to_replace_ = 0;  // the serial of the latest show, blank or halt
    uint64_t controls_sent_ = 0;
    size_t plays_ = 0;
    size_t recordings_ = 0;
    size_t bytes_ = 0;
    std::thread thread_;
};

}  // namespace aod
