// A card that is only memory and a clock.
#pragma once

#include "../platform.hpp"
#include "card.hpp"

namespace aod {

class SimulatedCard final : public Card {
public:
    std::atomic<double> speed{0};  // virtual clock: seconds of a sequence played in a second; 0 is flat out
    std::atomic<int> stepped{0};   // virtual clock: while positive, time passes only on request
    std::atomic<bool> marker{false};
    std::atomic<bool> running{false};

    SimulatedCard(int axes, double rate, int block_samples, int blocks, bool wall, bool external_start)
        : Card(axes, rate, block_samples),
          blocks_(blocks),
          wall_(wall),
          armed_(external_start),
          ring_(allocate_zeroed(sizeof(int16_t) * axes * block_samples * blocks)) {}

    void pulse_start() {
        armed_ = false;
        wake();
    }

    void pulse_trigger() {
        edges_++;
        wake();
    }

    void start() override {
        written_ = 0;
        started_ = 0;
    }

    Status acquire(const Demand& demand, int16_t*& block) override {
        const int64_t place = written_ / block_samples % blocks_;
        block = static_cast<int16_t*>(ring_.get()) + place * block_samples * axes;
        const bool full = !wall_ || written_ >= int64_t(blocks_) * block_samples;
        if (!full) return ready;
        if (armed_) {
            bell_.wait_for(longest_sleep);
            return not_yet;
        }
        if (started_ == 0) {
            started_ = now();
            last_block_ = started_;
            running = true;
        }
        return wall_ ? wait_for_room() : wait_for_demand(demand);
    }

    Status commit() override {
        last_block_ = now();
        if (wall_ && drained() > written_) return underrun;
        written_ += block_samples;
        return ready;
    }

    int64_t backlog() override { return wall_ ? std::max<int64_t>(0, written_ - drained()) : 0; }
    int ring_blocks() const override { return blocks_; }

    int blocks_free(const Demand& demand) override {
        const int to_ring_end = blocks_ - int(written_ / block_samples % blocks_);
        if (wall_) return std::min(to_ring_end, blocks_ - int((backlog() + block_samples - 1) / block_samples));
        const bool keeps_its_pace = speed > 0 && (demand.cost == 0 || pause(demand, true) > 0);
        return keeps_its_pace ? 1 : to_ring_end;
    }

    bool trigger_edge() override { return edges_ > 0 && edges_-- > 0; }
    void set_marker(bool high) override { marker = high; }

    void stop() noexcept override {
        running = false;
        marker = false;
    }

    void wake() override {
        if (!wall_) bell_.notify();
    }

private:
    static constexpr double longest_sleep = 0.02;     // seconds
    static constexpr double buffer_for_sleep = 4e-3;  // a sleep can overshoot by milliseconds
    static constexpr double worth_waking = 1e-3;      // waking for every block costs as much as copying it
    static constexpr double naps_in_buffer = 32;
    static constexpr double bell_resolution = 1e-3;  // seconds
    static constexpr double idle_rest = 40;          // times a block's cost, so that idling takes a fortieth of a core

    const int blocks_;
    const bool wall_;
    std::atomic<bool> armed_;
    std::atomic<int> edges_{0};
    Memory ring_;
    WakeupEvent bell_;
    int64_t written_ = 0;
    double started_ = 0;
    double last_block_ = 0;

    int64_t drained() const { return started_ > 0 ? int64_t((now() - started_) * rate) : 0; }

    Status wait_for_room() {
        const double buffer = double(blocks_) * block_samples / rate;
        const double wait = double(written_ - int64_t(blocks_ - 1) * block_samples - drained()) / rate;
        if (wait <= 0) return drained() > written_ ? underrun : ready;
        if (buffer > buffer_for_sleep)
            sleep_for(std::min(std::max(wait, std::min(worth_waking, buffer / naps_in_buffer)), longest_sleep));
        else
            spin_pause();
        return not_yet;
    }

    // Seconds from one block to the next, when nothing is in a hurry.
    double pause(const Demand& demand, bool slow_motion) const {
        constexpr double for_ever = 1e9;
        if (slow_motion) return block_samples / rate / speed - demand.cost;
        return stepped > 0 ? for_ever : std::max(longest_sleep, idle_rest * demand.cost);
    }

    Status wait_for_demand(const Demand& demand) {
        const bool slow_motion = speed > 0 && (demand.playing || demand.repeating);
        if (!slow_motion && (demand.urgent || demand.playing)) return ready;
        const double wait = last_block_ + pause(demand, slow_motion) - now();
        if (wait <= 0) return ready;
        if (wait > 2 * bell_resolution)
            bell_.wait_for(wait - bell_resolution);
        else
            sleep_for(wait);
        return not_yet;
    }
};

}  // namespace aod
