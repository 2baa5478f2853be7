// A card that is only memory and a clock.
#pragma once

#include <fcntl.h>
#include <poll.h>

#include <algorithm>
#include <stdexcept>
#include <thread>

#include "card.hpp"
#include "realtime.hpp"

namespace aod {

class SimulatedCard final : public Card {
public:
    std::atomic<double> speed{0};  // virtual clock: seconds of a sequence played in a second; 0 is flat out
    std::atomic<int> stepped{0};   // virtual clock: while positive, time passes only on request
    std::atomic<bool> marker{false}, running{false};

    SimulatedCard(int axes, double rate, int block_samples, int blocks, bool wall, bool external_start)
        : Card(axes, rate, block_samples),
          blocks_(blocks),
          wall_(wall),
          armed_(external_start),
          ring_(zeroed(sizeof(int16_t) * axes * block_samples * blocks)) {
        if (pipe(bell_)) throw std::runtime_error("no file descriptor is left for the simulated card");
        for (const int end : bell_) fcntl(end, F_SETFD, FD_CLOEXEC);
    }
    ~SimulatedCard() override { close(bell_[0]), close(bell_[1]); }

    void pulse_start() { armed_ = false, wake(); }
    void pulse_trigger() { edges_++, wake(); }

    void start() override { written_ = 0, started_ = 0; }

    Status acquire(const Demand& demand, int16_t*& block) override {
        block = static_cast<int16_t*>(ring_.get()) + written_ / block_samples % blocks_ * block_samples * axes;
        const bool full = !wall_ || written_ >= int64_t(blocks_) * block_samples;
        if (armed_ && full) return doze(0.02), not_yet;
        if (!full) return ready;
        if (!started_) started_ = last_block_ = now(), running = true;
        return wall_ ? wait_for_room() : wait_for_demand(demand);
    }

    Status commit() override {
        last_block_ = now();
        if (wall_ && started_ && drained() > written_) return underrun;
        written_ += block_samples;
        return ready;
    }

    int64_t backlog() override { return wall_ ? std::max<int64_t>(0, written_ - drained()) : 0; }
    bool trigger_edge() override { return edges_ > 0 && edges_-- > 0; }
    void set_marker(bool high) override { marker = high; }
    void stop() noexcept override { running = false, marker = false; }

    void wake() override {
        if (!wall_ && !rung_.exchange(true) && write(bell_[1], "", 1) != 1) rung_ = false;
    }

private:
    const int blocks_;
    const bool wall_;
    std::atomic<bool> armed_, rung_{false};
    std::atomic<int> edges_{0};
    Memory ring_;
    int bell_[2];
    int64_t written_ = 0;
    double started_ = 0, last_block_ = 0;

    int64_t drained() const { return started_ ? int64_t((now() - started_) * rate) : 0; }

    void doze(double seconds) {
        pollfd bell{bell_[0], POLLIN, 0};
        char byte;
        if (poll(&bell, 1, int(std::min(seconds, 0.1) * 1e3) + 1) > 0 && read(bell_[0], &byte, 1) == 1) rung_ = false;
    }

    Status wait_for_room() {
        const double buffer = double(blocks_) * block_samples / rate;
        const double wait = double(written_ - int64_t(blocks_ - 1) * block_samples - drained()) / rate;
        if (wait <= 0) return drained() > written_ ? underrun : ready;
        // A sleep can overshoot by milliseconds, so only a long buffer can afford one.
        if (buffer > 10e-3)
            std::this_thread::sleep_for(std::chrono::duration<double>(std::min(wait, 0.02)));
        else
            relax();
        return not_yet;
    }

    Status wait_for_demand(const Demand& demand) {
        const bool slow = speed > 0 && (demand.playing || demand.repeating);
        if (!slow && (demand.urgent || demand.playing)) return ready;
        // When idle, time trickles on at a pace that costs a fortieth of a core for each thread.
        const double pause = slow      ? block_samples / rate / speed - demand.cost
                             : stepped ? 1e9
                                       : std::max(0.02, 40 * demand.cost);
        const double wait = last_block_ + pause - now();
        if (wait <= 0) return ready;
        if (wait > 2e-3)
            doze(wait - 1e-3);
        else
            std::this_thread::sleep_for(std::chrono::duration<double>(wait));
        return not_yet;
    }
};

}  // namespace aod
