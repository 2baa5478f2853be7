// The real-time loop: one thread that fills the card's blocks. It never takes the GIL, and does not allocate, lock,
// log or free.
#pragma once

#include "../cards/card.hpp"
#include "guard.hpp"
#include "hold_copy.hpp"
#include "playhead.hpp"
#include "schedule.hpp"

namespace aod {

// What the loop tells its caller, and the two switches that go the other way.
struct Counters {
    std::atomic<int64_t> samples{0};  // handed to the card
    std::atomic<int64_t> played{0};   // out of the card
    std::atomic<int64_t> blocks{0};
    std::atomic<int64_t> segments{0};
    std::atomic<int64_t> underruns{0};
    std::atomic<int64_t> restarts{0};
    std::atomic<int64_t> clipped{0};
    std::atomic<int64_t> capped{0};
    std::atomic<double> load{0};
    std::atomic<double> latency{0};
    std::atomic<double> power[2] = {};
    std::atomic<bool> waiting{false};
    static constexpr int history = 1 << 16;
    std::atomic<float> block_time[history] = {};  // seconds, for the latest blocks

    std::atomic<bool> marker{false};
    std::atomic<bool> closing{false};
};

class Loop {
public:
    static constexpr size_t max_recordings = 16;
    struct Options {
        double power_limit;
        bool restart;  // after an underrun
    };

    Loop(Card& card, Synthesiser& synthesiser, const Model* model, Options options, Exchange& exchange,
         Counters& counters);

    void run();  // until it is closed; throws for a fault

private:
    Demand demand() const;
    void turn();
    void fill(int16_t* block, const Demand& demand);
    int blocks_in_run(const Demand& demand);
    Card::Status commit();
    void obey_controls();
    void follow_new_request();
    void follow_schedule(int16_t* block, int sample);
    void render(int16_t* block);
    void guard_up_to(int16_t* block, int sample, const SampleStats& levels);
    void count_block(double seconds);
    void report_delivery(int64_t played);
    void recover();
    void start_recording(Request* request);
    void record(const int16_t* block);
    void release(Request* request);

    Card& card_;
    Synthesiser& synthesiser_;
    Exchange& exchange_;
    Counters& counters_;
    const bool restart_;
    Cursor cursor_;
    Playhead head_;
    Schedule schedule_;
    PowerGuard guard_;
    HoldCopy hold_copy_;

    // Each of these counts as a holder of its request.
    Request* sounding_ = nullptr;
    Request* calibration_ = nullptr;
    Request* first_begun_ = nullptr;  // in this block
    Request* recordings_[max_recordings] = {};

    int blocks_ = 1;   // that are being filled as one
    int size_ = 0;     // their samples
    int guarded_ = 0;  // samples of this block
    bool block_capped_ = false;
    bool block_ends_clipping_ = false;
    bool marked_ = false;
    double cost_ = 0;  // seconds that the last block took
};

}  // namespace aod
