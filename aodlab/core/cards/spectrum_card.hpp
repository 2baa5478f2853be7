// The per-block calls of FIFO replay on a Spectrum card that Python has opened and set up.
#pragma once

#include "../platform.hpp"
#include "card.hpp"

namespace aod {

class SpectrumCard final : public Card {
public:
    static constexpr int no_line = -1;
    struct Setup {
        uintptr_t handle, ring;
        int64_t ring_bytes, onboard_bytes;
        bool on_gpu;
        int trigger_line, marker_line;  // X lines
    };

    SpectrumCard(int axes, double rate, int block_samples, Setup setup)
        : Card(axes, rate, block_samples),
          setup_(setup),
          handle_(reinterpret_cast<void*>(setup.handle)),
          block_bytes_(int64_t(sizeof(int16_t)) * axes * block_samples) {
        // The driver would round the address down, and play whatever lies before the ring, past every guard.
        if (setup.on_gpu && setup.ring % gpu_page != 0)
            throw std::runtime_error("its ring on the GPU does not start on a 64 kB boundary");
    }

    void start() override {
        require(define_(handle_, data_buffer, setup_.on_gpu ? gpu_to_card : pc_to_card, uint32_t(block_bytes_),
                        reinterpret_cast<void*>(setup_.ring), 0, uint64_t(setup_.ring_bytes)));
        stage_ = filling_ring;
        filled_ = 0;
        free_ = 0;
        progress_ = now();
        triggered_ = false;
    }

    Status acquire(const Demand&, int16_t*& block) override {
        int64_t position = filled_;
        if (stage_ != filling_ring) {
            if (const Status status = wait_for_room(); status != ready) return status;
            if (!survived(get_(handle_, user_position, &position))) return underrun;
            if (position < 0 || position + block_bytes_ > setup_.ring_bytes)
                throw std::runtime_error("the card's driver gave a position outside the ring");
        }
        position_ = position;
        block = reinterpret_cast<int16_t*>(setup_.ring + position);
        return ready;
    }

    Status commit() override {
        progress_ = now();
        filled_ += block_bytes_;
        if (stage_ != filling_ring) {
            free_ -= block_bytes_;
            return survived(set_(handle_, card_length, block_bytes_)) ? ready : underrun;
        }
        if (filled_ == setup_.ring_bytes) {
            require(set_(handle_, card_length, filled_));
            require(set_(handle_, command, start_dma));
            stage_ = filling_card;
        }
        return ready;
    }

    // The card's own buffer is taken as full, so this errs on the late side.
    int64_t backlog() override {
        const int64_t bytes = stage_ == replaying ? setup_.ring_bytes - free_ + setup_.onboard_bytes : filled_;
        return std::min(bytes, filled_) / int64_t(sizeof(int16_t) * axes);
    }

    int ring_blocks() const override { return int(setup_.ring_bytes / block_bytes_); }

    // The lines are served between blocks, so a card that has any takes its blocks one by one.
    int blocks_free(const Demand&) override {
        const bool has_lines = setup_.trigger_line != no_line || setup_.marker_line != no_line;
        if (has_lines || stage_ != replaying) return 1;
        return int(std::min(free_, setup_.ring_bytes - position_) / block_bytes_);
    }

    bool trigger_edge() override {
        if (setup_.trigger_line == no_line) return false;
        const bool high = get(async_io) >> setup_.trigger_line & 1;
        const bool was_high = std::exchange(line_high_, high);
        return high && !was_high;
    }

    void set_marker(bool high) override {
        if (setup_.marker_line != no_line) require(set_(handle_, async_io, int64_t(high) << setup_.marker_line));
    }

    void stop() noexcept override {
        error_(handle_, nullptr, nullptr, nullptr);  // the driver refuses every call until its last error is read
        set_(handle_, command, card_stop | stop_dma);
        if (setup_.marker_line != no_line) set_(handle_, async_io, 0);
    }

private:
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
    enum Error : uint32_t { timed_out = 0x107, buffer_ran_dry = 0x300, card_ran_dry = 0x301 };
    enum Direction : uint32_t { pc_to_card = 0, gpu_to_card = 3 };
    static constexpr uint32_t data_buffer = 1000;
    static constexpr int64_t has_triggered = 0x2;
    static constexpr int64_t full_enough = 800;  // per mille, as in the vendor's examples; it may never read 1000
    static constexpr uintptr_t gpu_page = 65536;
    static constexpr double fill_poll = 100e-6;  // seconds
    static constexpr double patience = 2;        // seconds without progress

    using Set = uint32_t(void*, int32_t, int64_t);
    using Get = uint32_t(void*, int32_t, int64_t*);
    using ErrorInfo = uint32_t(void*, uint32_t*, int32_t*, char*);
    using Define = uint32_t(void*, uint32_t, uint32_t, uint32_t, void*, uint64_t, uint64_t);

    const Setup setup_;
    void* const handle_;
    const int64_t block_bytes_;
    const Library driver_{spectrum_driver};
    Set* const set_ = driver_.find<Set>("spcm_dwSetParam_i64");
    Get* const get_ = driver_.find<Get>("spcm_dwGetParam_i64");
    ErrorInfo* const error_ = driver_.find<ErrorInfo>("spcm_dwGetErrorInfo_i32");
    Define* const define_ = driver_.find<Define>("spcm_dwDefTransfer_i64");

    enum { filling_ring, filling_card, replaying } stage_ = filling_ring;
    int64_t filled_ = 0;    // bytes, since the start
    int64_t free_ = 0;      // bytes of the ring
    int64_t position_ = 0;  // of the block last acquired
    double progress_ = 0;
    bool line_high_ = true;  // a line that is high from the start is no edge
    bool triggered_ = false;

    Status wait_for_room() {
        if (stage_ == filling_card && get(fill_promille) > full_enough) {
            require(set_(handle_, command, card_start | enable_trigger));
            stage_ = replaying;
        }
        if (!read_free()) return underrun;
        if (free_ >= block_bytes_) return ready;
        // Until it has started, the card frees nothing more once its own buffer is full.
        if (stage_ == filling_card) {
            sleep_for(fill_poll);
            return stalled();
        }
        const uint32_t status = set_(handle_, command, wait_dma);
        if (status == timed_out) return stalled();
        if (!survived(status) || !read_free()) return underrun;
        return free_ >= block_bytes_ ? ready : not_yet;
    }

    void require(uint32_t status) const {
        if (status == 0) return;
        char text[256] = "";
        error_(handle_, nullptr, nullptr, text);
        throw std::runtime_error("the card's driver reported error " + std::to_string(status) + ": " + text);
    }

    bool survived(uint32_t status) const {
        if (status == card_ran_dry || status == buffer_ran_dry) return false;
        require(status);
        return true;
    }

    bool read_free() { return survived(get_(handle_, user_length, &free_)); }

    // An underrun met here is left for the next transfer call, which meets it too.
    int64_t get(Register name) const {
        int64_t value = 0;
        survived(get_(handle_, name, &value));
        return value;
    }

    // One time-out is no fault, and a card may wait for its start trigger for as long as it likes.
    Status stalled() {
        if (stage_ == replaying && !triggered_) {
            triggered_ = get(status_bits) & has_triggered;
            progress_ = now();
        }
        if (now() - progress_ > patience + 2 * block_samples / rate)
            throw std::runtime_error("the card has taken no samples for 2 s; check its clock");
        return not_yet;
    }
};

}  // namespace aod
