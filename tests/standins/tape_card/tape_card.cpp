// A card of another make: it writes to a tape in memory, and takes only as many blocks as a test grants it.
#include <atomic>
#include <chrono>
#include <thread>

#include "cards/card.hpp"

// Shared with tape_card.py.
struct Controls {
    std::atomic<int64_t> granted;    // blocks, since the start
    std::atomic<int64_t> taken;      // blocks
    std::atomic<int64_t> eager;      // takes a block whenever a request is waiting, granted or not
    std::atomic<int64_t> underruns;  // still to be reported
    std::atomic<int64_t> running;
};

class TapeCard final : public aod::Card {
public:
    TapeCard(double rate, int block_samples, int16_t* tape, int64_t blocks, Controls* controls)
        : Card(2, rate, block_samples), tape_(tape), blocks_(blocks), controls_(*controls) {}

    void start() override { controls_.running = 1; }
    void stop() noexcept override { controls_.running = 0; }
    int64_t backlog() override { return 0; }

    Status acquire(const aod::Demand& demand, int16_t*& block) override {
        controls_.taken = committed_;
        if (controls_.underruns.exchange(0) > 0) return underrun;
        const bool wanted = committed_ < controls_.granted || (controls_.eager && demand.urgent);
        if (!wanted || committed_ == blocks_) {
            std::this_thread::sleep_for(std::chrono::microseconds(100));
            return not_yet;
        }
        block = tape_ + committed_ * block_samples * axes;
        return ready;
    }

    Status commit() override {
        committed_++;
        return ready;
    }

private:
    int16_t* const tape_;
    const int64_t blocks_;
    Controls& controls_;
    int64_t committed_ = 0;
};

extern "C" aod::Card* make_card(double rate, int block_samples, int16_t* tape, int64_t blocks, Controls* controls) {
    return new TapeCard(rate, block_samples, tape, blocks, controls);
}
