// A simulated card for stream mode, which takes blocks into a ring buffer in memory and discards them.
//
// It has one of two clocks. With the wall clock, it consumes samples at the sample rate like a real card, and it
// underruns if the loop is too slow. With the virtual clock it never underruns: it takes blocks as fast as they come
// while there is something to play, and only now and then during a hold.
#pragma once

#include "../platform.hpp"
#include "block_recorder.hpp"
#include "card.hpp"

namespace aod {

// A card that consists only of memory and a clock.
class SimulatedCard final : public Card {
public:
    // These two control the virtual clock.
    std::atomic<double> speed{0};  // The seconds of a sequence to play in one second; 0 means as fast as possible.
    std::atomic<int> steppers{0};  // While this is positive, no time passes in a hold unless a request needs it.

    std::atomic<bool> marker{false};   // The level of the marker output.
    std::atomic<bool> running{false};  // The output has started, and has not been stopped.
    BlockRecorder recorder;

    SimulatedCard(int axes, double rate, int block_samples, int blocks, bool wall_clock, bool external_start)
        : Card(axes, rate, block_samples),
          blocks_(blocks),
          wall_clock_(wall_clock),
          awaiting_start_(external_start),
          ring_(allocate_zeroed(sizeof(int16_t) * axes * block_samples * blocks)) {}

    // Simulates the external trigger that starts the output.
    void pulse_start() {
        awaiting_start_ = false;
        wake();
    }

    // Simulates an edge at the trigger input.
    void pulse_trigger() {
        pending_triggers_++;
        wake();
    }

    void start() override {
        samples_written_ = 0;
        start_time_ = 0;
    }

    Status acquire(const Demand& demand, int16_t*& block) override {
        block = next_block();
        // With the wall clock, the output does not start until the ring buffer has been filled once.
        const bool is_primed = !wall_clock_ || samples_written_ >= int64_t(blocks_) * block_samples;
        if (!is_primed) return ready;
        if (awaiting_start_) {
            wakeup_.wait_for(max_sleep);
            return not_yet;
        }
        if (start_time_ == 0) {
            start_time_ = now();
            last_block_time_ = start_time_;
            running = true;
        }
        return wall_clock_ ? wait_for_room() : wait_for_demand(demand);
    }

    Status commit() override {
        last_block_time_ = now();
        if (wall_clock_ && samples_played() > samples_written_) return underrun;
        recorder.add(next_block(), size_t(block_samples) * axes);
        samples_written_ += block_samples;
        return ready;
    }

    int64_t backlog() override { return wall_clock_ ? std::max<int64_t>(0, samples_written_ - samples_played()) : 0; }
    int ring_blocks() const override { return blocks_; }

    int blocks_free(const Demand& demand) override {
        const int to_ring_end = blocks_ - int(samples_written_ / block_samples % blocks_);
        if (wall_clock_) return std::min(to_ring_end, blocks_ - int((backlog() + block_samples - 1) / block_samples));
        const bool is_on_schedule = speed > 0 && (demand.cost == 0 || block_interval(demand, true) > 0);
        return is_on_schedule ? 1 : to_ring_end;
    }

    bool trigger_edge() override {
        if (pending_triggers_ <= 0) return false;
        pending_triggers_--;
        return true;
    }

    void set_marker(bool high) override { marker = high; }

    void stop() noexcept override {
        running = false;
        marker = false;
    }

    void wake() override {
        if (!wall_clock_) wakeup_.notify();
    }

private:
    static constexpr double max_sleep = 0.02;  // This and the other times are in seconds.
    // A sleep can overshoot by milliseconds, so with a shorter buffer than this the thread spins instead.
    static constexpr double min_buffer_for_sleep = 4e-3;
    // Waking for every block costs as much as copying it. A sleep therefore lasts for at least this long, unless that
    // would make fewer than sleeps_per_buffer of them in the buffer's duration.
    static constexpr double preferred_min_sleep = 1e-3;
    static constexpr double sleeps_per_buffer = 32;
    static constexpr double wakeup_resolution = 1e-3;
    // In a hold, the virtual clock rests for this many times a block's cost, so that it takes a fortieth of a core.
    static constexpr double idle_factor = 40;

    const int blocks_;
    const bool wall_clock_;
    std::atomic<bool> awaiting_start_;
    std::atomic<int> pending_triggers_{0};
    Memory ring_;
    WakeupEvent wakeup_;
    int64_t samples_written_ = 0;
    double start_time_ = 0;  // It is 0 until the output starts.
    double last_block_time_ = 0;

    int16_t* next_block() const {
        const int64_t ring_index = samples_written_ / block_samples % blocks_;
        return static_cast<int16_t*>(ring_.get()) + ring_index * block_samples * axes;
    }

    int64_t samples_played() const { return start_time_ > 0 ? int64_t((now() - start_time_) * rate) : 0; }

    // Sets the pace of the wall clock: a block is ready once the oldest one in the ring buffer has been played.
    Status wait_for_room() {
        const double buffer_duration = double(blocks_) * block_samples / rate;
        const double wait = double(samples_written_ - int64_t(blocks_ - 1) * block_samples - samples_played()) / rate;
        if (wait <= 0) return samples_played() > samples_written_ ? underrun : ready;
        if (buffer_duration > min_buffer_for_sleep) {
            const double min_sleep = std::min(preferred_min_sleep, buffer_duration / sleeps_per_buffer);
            sleep_for(std::clamp(wait, min_sleep, max_sleep));
        } else {
            spin_pause();
        }
        return not_yet;
    }

    // Returns the seconds that the virtual clock leaves between blocks, in slow motion or else in a hold.
    double block_interval(const Demand& demand, bool slow_motion) const {
        constexpr double never = 1e9;
        if (slow_motion) return block_samples / rate / speed - demand.cost;
        return steppers > 0 ? never : std::max(max_sleep, idle_factor * demand.cost);
    }

    // Sets the pace of the virtual clock.
    Status wait_for_demand(const Demand& demand) {
        const bool slow_motion = speed > 0 && (demand.playing || demand.repeating);
        if (!slow_motion && (demand.urgent || demand.playing)) return ready;
        const double wait = last_block_time_ + block_interval(demand, slow_motion) - now();
        if (wait <= 0) return ready;
        if (wait > 2 * wakeup_resolution)
            wakeup_.wait_for(wait - wakeup_resolution);
        else
            sleep_for(wait);
        return not_yet;
    }
};

}  // namespace aod
