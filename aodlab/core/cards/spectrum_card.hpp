// Streams to a Spectrum card in the mode that the vendor calls FIFO replay. Python opens and configures the card; this
// class makes only the driver calls that start it, feed it block by block, and stop it.
//
// Starting has three stages. The loop first fills the ring buffer in the computer. The card then copies from that into
// its on-board buffer by direct memory access (DMA). Once the on-board buffer is nearly full, the output is started.
#pragma once

#include "../platform.hpp"
#include "card.hpp"

namespace aod {

// A Spectrum card in stream mode. Python keeps ownership of the driver's handle and of the ring buffer.
class SpectrumCard final : public Card {
public:
    static constexpr int no_line = -1;

    // What Python has set up.
    struct Setup {
        uintptr_t handle, ring;             // The driver's handle of the card, and the address of the ring buffer.
        int64_t ring_bytes, onboard_bytes;  // The sizes of the ring buffer and of the card's on-board buffer.
        bool on_gpu;                        // The ring buffer is in GPU memory.
        int trigger_line, marker_line;      // The numbers of the card's multi-purpose X lines, or no_line.
    };

    SpectrumCard(int axes, double rate, int block_samples, Setup setup)
        : Card(axes, rate, block_samples),
          setup_(setup),
          handle_(reinterpret_cast<void*>(setup.handle)),
          block_bytes_(int64_t(sizeof(int16_t)) * axes * block_samples) {
        // The driver would round the address down and play whatever lies before the ring, which no guard has checked.
        if (setup.on_gpu && setup.ring % gpu_page != 0)
            throw std::runtime_error("its ring on the GPU does not start on a 64 kB boundary");
    }

    void start() override {
        throw_if_error(define_transfer_(handle_, data_buffer, setup_.on_gpu ? gpu_to_card : pc_to_card,
                                        uint32_t(block_bytes_), reinterpret_cast<void*>(setup_.ring), 0,
                                        uint64_t(setup_.ring_bytes)));
        stage_ = filling_ring;
        bytes_committed_ = 0;
        free_bytes_ = 0;
        last_progress_time_ = now();
        triggered_ = false;
    }

    Status acquire(const Demand&, int16_t*& block) override {
        int64_t position = bytes_committed_;
        if (stage_ != filling_ring) {
            if (const Status status = wait_for_room(); status != ready) return status;
            if (!check_no_underrun(get_param_(handle_, user_position, &position))) return underrun;
            if (position < 0 || position + block_bytes_ > setup_.ring_bytes)
                throw std::runtime_error("the card's driver gave a position outside the ring");
        }
        block_offset_ = position;
        block = reinterpret_cast<int16_t*>(setup_.ring + position);
        return ready;
    }

    Status commit() override {
        last_progress_time_ = now();
        bytes_committed_ += block_bytes_;
        if (stage_ != filling_ring) {
            free_bytes_ -= block_bytes_;
            return check_no_underrun(set_param_(handle_, card_length, block_bytes_)) ? ready : underrun;
        }
        if (bytes_committed_ == setup_.ring_bytes) {
            throw_if_error(set_param_(handle_, card_length, bytes_committed_));
            throw_if_error(set_param_(handle_, command, start_dma));
            stage_ = filling_card;
        }
        return ready;
    }

    // The on-board buffer is assumed to be full, so the result errs towards a later output.
    int64_t backlog() override {
        const int64_t bytes =
            stage_ == streaming ? setup_.ring_bytes - free_bytes_ + setup_.onboard_bytes : bytes_committed_;
        return std::min(bytes, bytes_committed_) / int64_t(sizeof(int16_t) * axes);
    }

    int ring_blocks() const override { return int(setup_.ring_bytes / block_bytes_); }

    // The trigger and marker lines are served between fills, so a card that uses either takes its blocks one by one.
    int blocks_free(const Demand&) override {
        const bool has_lines = setup_.trigger_line != no_line || setup_.marker_line != no_line;
        if (has_lines || stage_ != streaming) return 1;
        return int(std::min(free_bytes_, setup_.ring_bytes - block_offset_) / block_bytes_);
    }

    bool trigger_edge() override {
        if (setup_.trigger_line == no_line) return false;
        const bool high = (read_register(async_io) >> setup_.trigger_line) & 1;
        const bool was_high = std::exchange(line_high_, high);
        return high && !was_high;
    }

    void set_marker(bool high) override {
        if (setup_.marker_line == no_line) return;
        const int64_t line_bit = int64_t(1) << setup_.marker_line;
        throw_if_error(set_param_(handle_, async_io, high ? line_bit : 0));
    }

    void stop() noexcept override {
        // The driver refuses every call until its last error has been read.
        get_error_info_(handle_, nullptr, nullptr, nullptr);
        set_param_(handle_, command, card_stop | stop_dma);
        if (setup_.marker_line != no_line) set_param_(handle_, async_io, 0);
    }

private:
    // These numbers are defined by the vendor's driver.
    enum Register : int32_t {
        command = 100,
        status_bits = 110,
        user_length = 200,
        user_position = 201,
        card_length = 202,
        async_io = 47220,
        fill_promille = 200910
    };
    enum Command {
        card_start = 0x4,
        enable_trigger = 0x8,
        card_stop = 0x40,
        start_dma = 0x10000,
        wait_dma = 0x20000,
        stop_dma = 0x40000
    };
    enum Error : uint32_t { timed_out = 0x107, buffer_underrun = 0x300, hardware_underrun = 0x301 };
    enum Direction : uint32_t { pc_to_card = 0, gpu_to_card = 3 };
    static constexpr uint32_t data_buffer = 1000;
    static constexpr int64_t has_triggered = 0x2;

    // The output starts when the on-board buffer is this full, in parts per thousand. The vendor's examples do the
    // same, since the level may never read 1000.
    static constexpr int64_t start_fill_level = 800;
    static constexpr uintptr_t gpu_page = 65536;          // In bytes.
    static constexpr double fill_poll_interval = 100e-6;  // In seconds.
    static constexpr double stall_timeout = 2;  // It is a fault if the card takes no samples for this many seconds.

    using SetParam = uint32_t(void*, int32_t, int64_t);
    using GetParam = uint32_t(void*, int32_t, int64_t*);
    using GetErrorInfo = uint32_t(void*, uint32_t*, int32_t*, char*);
    using DefineTransfer = uint32_t(void*, uint32_t, uint32_t, uint32_t, void*, uint64_t, uint64_t);

    const Setup setup_;
    void* const handle_;
    const int64_t block_bytes_;
    const Library driver_{spectrum_driver};
    SetParam* const set_param_ = driver_.find<SetParam>("spcm_dwSetParam_i64");
    GetParam* const get_param_ = driver_.find<GetParam>("spcm_dwGetParam_i64");
    GetErrorInfo* const get_error_info_ = driver_.find<GetErrorInfo>("spcm_dwGetErrorInfo_i32");
    DefineTransfer* const define_transfer_ = driver_.find<DefineTransfer>("spcm_dwDefTransfer_i64");

    enum { filling_ring, filling_card, streaming } stage_ = filling_ring;
    int64_t bytes_committed_ = 0;  // Since start().
    int64_t free_bytes_ = 0;       // In the ring buffer.
    int64_t block_offset_ = 0;     // The place in the ring buffer of the block that was acquired last, in bytes.
    double last_progress_time_ = 0;
    bool line_high_ = true;   // It starts as true, so that a trigger line that is already high gives no edge.
    bool triggered_ = false;  // The card has had the trigger that starts its output.

    // Waits briefly for a block of the ring buffer to become free, and starts the output when it is time to.
    Status wait_for_room() {
        if (stage_ == filling_card && read_register(fill_promille) > start_fill_level) {
            throw_if_error(set_param_(handle_, command, card_start | enable_trigger));
            stage_ = streaming;
        }
        if (!read_free_bytes()) return underrun;
        if (free_bytes_ >= block_bytes_) return ready;
        // Until its output starts, the card frees nothing once its on-board buffer is full, so the driver's wait is of
        // no use.
        if (stage_ == filling_card) {
            sleep_for(fill_poll_interval);
            return check_for_stall();
        }
        const uint32_t status = set_param_(handle_, command, wait_dma);
        if (status == timed_out) return check_for_stall();
        if (!check_no_underrun(status) || !read_free_bytes()) return underrun;
        return free_bytes_ >= block_bytes_ ? ready : not_yet;
    }

    void throw_if_error(uint32_t status) const {
        if (status == 0) return;
        char text[256] = "";
        get_error_info_(handle_, nullptr, nullptr, text);
        throw std::runtime_error("the card's driver reported error " + std::to_string(status) + ": " + text);
    }

    // Returns false if the driver's status is an underrun, and true if it is a success. It throws for any other error.
    bool check_no_underrun(uint32_t status) const {
        if (status == hardware_underrun || status == buffer_underrun) return false;
        throw_if_error(status);
        return true;
    }

    bool read_free_bytes() { return check_no_underrun(get_param_(handle_, user_length, &free_bytes_)); }

    // Returns a register's value. It ignores an underrun, which the next transfer call will report too.
    int64_t read_register(Register name) const {
        int64_t value = 0;
        check_no_underrun(get_param_(handle_, name, &value));
        return value;
    }

    // Returns `not_yet`, or throws if the card has taken no samples for too long. One time-out of the driver is not a
    // fault, and a card may wait for its start trigger for any length of time.
    Status check_for_stall() {
        if (stage_ == streaming && !triggered_) {
            triggered_ = read_register(status_bits) & has_triggered;
            last_progress_time_ = now();
        }
        if (now() - last_progress_time_ > stall_timeout + 2 * block_samples / rate)
            throw std::runtime_error("the card has taken no samples for 2 s; check its clock");
        return not_yet;
    }
};

}  // namespace aod
