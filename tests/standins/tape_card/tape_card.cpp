// The C++ half of an example card of another make. It writes its samples to a "tape" in memory, and takes only as many
// blocks as a test has granted it, so that the test controls the passing of time. tape_card.py is the other half.
#include <atomic>
#include <chrono>
#include <thread>

#include "cards/card.hpp"

// tape_card.py sees this struct as an array of integers, so the two must agree on the order.
struct TapeControls {
    std::atomic<int64_t> granted;    // The number of blocks that the card may take in all.
    std::atomic<int64_t> taken;      // The number of blocks that it has taken.
    std::atomic<int64_t> eager;      // If set, it also takes a block whenever a request or a recording is waiting.
    std::atomic<int64_t> underruns;  // If set, it reports one underrun and clears this.
    std::atomic<int64_t> running;    // It is set from start() until stop().
};

class NativeTapeCard final : public aod::Card {
public:
    NativeTapeCard(double rate, int block_samples, int16_t* tape, int64_t tape_blocks, TapeControls* controls)
        : Card(tape_axes, rate, block_samples), tape_(tape), tape_blocks_(tape_blocks), controls_(*controls) {}

    void start() override { controls_.running = 1; }
    void stop() noexcept override { controls_.running = 0; }
    int64_t backlog() override { return 0; }

    Status acquire(const aod::Demand& demand, int16_t*& block) override {
        // A block is reported here rather than in commit(), so that the loop has finished all its work on that block.
        controls_.taken = committed_blocks_;
        if (controls_.underruns.exchange(0) > 0) return underrun;
        const bool may_take_block = committed_blocks_ < controls_.granted || (controls_.eager && demand.urgent);
        const bool tape_is_full = committed_blocks_ == tape_blocks_;
        if (!may_take_block || tape_is_full) {
            std::this_thread::sleep_for(poll_interval);
            return not_yet;
        }
        block = tape_ + committed_blocks_ * block_samples * axes;
        return ready;
    }

    Status commit() override {
        committed_blocks_++;
        return ready;
    }

private:
    static constexpr int tape_axes = 2;
    static constexpr std::chrono::microseconds poll_interval{100};

    int16_t* const tape_;
    const int64_t tape_blocks_;
    TapeControls& controls_;
    int64_t committed_blocks_ = 0;
};

// Python calls this through ctypes and passes the address to aodlab, which takes ownership of the card.
extern "C" aod::Card* make_card(double rate, int block_samples, int16_t* tape, int64_t tape_blocks,
                                TapeControls* controls) {
    return new NativeTapeCard(rate, block_samples, tape, tape_blocks, controls);
}
