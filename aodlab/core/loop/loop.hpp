// The streaming loop, which runs on a thread of its own and fills the card's blocks in real time. So that nothing can
// delay it, it never takes Python's global interpreter lock (GIL), and it does not allocate, lock, log or free.
//
// For each block, the Card provides the memory and the Schedule moves the Cursor to the segment that is due. The
// samples come from the PeriodCache if it has them, and otherwise from the Synthesiser by way of the BatchBuilder. The
// PowerGuard checks them, the MarkerStage adds the markers, and the block is committed to the card.
#pragma once

#include "../cards/card.hpp"
#include "batch_builder.hpp"
#include "guard.hpp"
#include "period_cache.hpp"
#include "schedule.hpp"

namespace aod {

// The statistics that the loop reports to the caller, and two flags that the caller sets for the loop.
struct Counters {
    static constexpr int history = 1 << 16;  // The number of blocks whose times are kept.

    std::atomic<int64_t> samples{0};  // The samples that have been handed to the card.
    std::atomic<int64_t> played{0};   // The samples that have left the card.
    std::atomic<int64_t> blocks{0};
    std::atomic<int64_t> segments{0};
    std::atomic<int64_t> underruns{0};
    std::atomic<int64_t> restarts{0};
    std::atomic<int64_t> clipped{0};    // The values that clipped.
    std::atomic<int64_t> capped{0};     // The blocks that the power guard attenuated.
    std::atomic<double> load{0};        // A moving average of the time to make a block, divided by its duration.
    std::atomic<double> latency{0};     // The seconds from the latest request to the output of its first sample.
    std::atomic<double> power[2] = {};  // Each axis's mean power fraction in the latest block.
    std::atomic<bool> waiting{false};   // The output is waiting for a trigger.
    std::atomic<float> block_time[history] = {};  // The seconds that it took to make block n are at n % history.

    // The caller sets these.
    std::atomic<bool> marker{false};   // The level that the marker output should have.
    std::atomic<bool> closing{false};  // The loop should end.
};

// The streaming thread's side of a stream. Stream is the caller's side.
class StreamLoop {
public:
    static constexpr size_t max_recordings = 16;  // This many recordings can be under way at once.

    struct Options {
        double power_limit;  // As a power fraction.
        bool restart;        // After an underrun, the loop restarts the card instead of ending.
        int markers;         // The number of marker lines that the samples carry.
    };

    StreamLoop(Card& card, Synthesiser& synthesiser, const Model* model, Options options, SharedState& shared,
               Counters& counters);

    // Starts the card and fills its blocks until Counters::closing is set. Throws if a fault ends the stream.
    void run();

private:
    Demand current_demand() const;
    void iterate();
    void fill(int16_t* block, const Demand& demand);
    int count_blocks_to_fill(const Demand& demand);
    Card::Status commit();
    void process_controls();
    void on_request_started();
    void advance_schedule(int16_t* block, int sample);
    void render(int16_t* block);
    void guard_up_to(int16_t* block, int sample, const SampleStats& stats);
    void update_counters(double seconds);
    void report_delivery(int64_t played);
    void recover_from_underrun();
    void start_recording(Request* request);
    void record(const int16_t* block);
    void release(Request* request);

    Card& card_;
    Synthesiser& synthesiser_;
    SharedState& shared_;
    Counters& counters_;
    const bool restart_;
    Cursor cursor_;
    BatchBuilder builder_;
    Schedule schedule_;
    PowerGuard guard_;
    PeriodCache period_cache_;
    MarkerStage marker_stage_;

    // Each of these pointers is counted in its request's ref_count.
    Request* current_ = nullptr;        // The request that is playing or being held.
    Request* calibration_ = nullptr;    // The request that owns the model in use.
    Request* first_started_ = nullptr;  // The first request that began in this block.
    Request* recordings_[max_recordings] = {};

    // The loop may fill several adjacent blocks of the card as if they were one.
    int fill_blocks_ = 1;                  // The number of blocks that are being filled.
    int fill_samples_ = 0;                 // Their total length.
    int guarded_samples_ = 0;              // How many of those samples the power guard has checked.
    bool block_capped_ = false;            // The guard has attenuated some of them.
    bool latest_samples_clipped_ = false;  // There was clipping in the samples that the guard checked last.

    bool marker_high_ = false;  // The level to which the card's marker output was last set.
    double block_cost_ = 0;     // The seconds that it took to make the last block.
};

}  // namespace aod
