// Copies the blocks that a simulated card takes, exactly as they reach it, so that its connectors can be looked at.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <utility>
#include <vector>

#include "../platform.hpp"

namespace aod {

// The streaming thread calls add(), which neither allocates nor waits. One other thread at a time calls the rest.
class BlockRecorder {
public:
    // Starts to collect this many values, in place of any recording that is under way.
    void start(size_t count) {
        stop();
        values_.assign(count, 0);
        filled_ = 0;
        state_ = collecting;
    }

    bool is_collecting() const { return state_ != idle; }

    // Ends the recording and returns it. Values that never came are zero.
    std::vector<int16_t> finish() {
        stop();
        return std::exchange(values_, {});
    }

    void add(const int16_t* values, size_t count) {
        State expected = collecting;
        if (!state_.compare_exchange_strong(expected, copying)) return;
        count = std::min(count, values_.size() - filled_);
        std::copy_n(values, count, values_.data() + filled_);
        filled_ += count;
        state_ = filled_ < values_.size() ? collecting : idle;
    }

private:
    enum State { idle, collecting, copying };  // The streaming thread owns the values unless the state is idle.
    std::atomic<State> state_{idle};
    std::vector<int16_t> values_;
    size_t filled_ = 0;

    void stop() {
        while (state_ != idle) {
            State expected = collecting;
            if (!state_.compare_exchange_strong(expected, idle)) spin_pause();
        }
    }
};

}  // namespace aod
