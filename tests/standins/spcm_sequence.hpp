// The stand-in card's sequencer. Time passes only when spcm.cpp says so.
//
// The sequencer reads its memory into the output FIFO, so it runs ahead of the output. It copies each step as it enters
// it. The status names the step at the output, while a trigger acts on the step that is being read.
#pragma once

#include <algorithm>
#include <cstdint>
#include <deque>
#include <limits>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <utility>
#include <vector>

using Bytes = std::vector<char>;

// A record of the output, which stops growing when it is full.
struct OutputLog {
    static constexpr int64_t capacity = int64_t(256) << 20;  // In bytes.
    Bytes bytes;

    int64_t room() const { return capacity - int64_t(bytes.size()); }

    void append_zeros(int64_t count) { bytes.resize(bytes.size() + std::min(count, room())); }

    // Appends `count` bytes of a repeating waveform, starting `offset` bytes into the repetition.
    void append_repeated(const Bytes& waveform, int64_t offset, int64_t count) {
        const int64_t size = waveform.size();
        count = std::min(count, room());
        for (offset %= size; count > 0; offset = 0) {
            const int64_t part = std::min(count, size - offset);
            bytes.insert(bytes.end(), waveform.begin() + offset, waveform.begin() + offset + part);
            count -= part;
        }
    }
};

// All lengths and positions are in bytes.
class Sequencer {
public:
    static constexpr int64_t step_count = 4096;

    int64_t lookahead = 0;
    bool keeps_early_edges = false;

    // Returns the rule that the sequencer has found broken since the last call, or an empty string.
    std::string take_violation() { return std::exchange(violation_, ""); }

    void store_slot(int64_t slot, Bytes waveform) { slots_[slot] = std::make_shared<Bytes>(std::move(waveform)); }

    void erase_slot(int64_t slot) { slots_.erase(slot); }

    // Returns whether the slot is in the FIFO, or belongs to a step that the sequencer can reach.
    bool uses(int64_t slot) const {
        for (const EnteredStep& entered : fifo_)
            if (entered.step.slot == slot) return true;
        std::set<int64_t> visited;
        int64_t index = fifo_.back().step.next;
        for (; steps_.count(index) && visited.insert(index).second; index = steps_.at(index).next)
            if (steps_.at(index).slot == slot) return true;
        return false;
    }

    // Returns the rule that the entry breaks, or an empty string if it has been stored.
    std::string write_step(int64_t index, int64_t entry) {
        const int64_t loops_and_flags = entry >> 32;
        Step step{entry & index_mask, entry >> 16 & index_mask, loops_and_flags & loops_mask,
                  (loops_and_flags & until_trigger_flag) != 0};
        if (index >= step_count || step.next >= step_count) return "no such step";
        if (step.loops == 0) return "a step with no loops";
        if (loops_and_flags & ~(loops_mask | until_trigger_flag)) return "a step with unknown flags";
        if (!slots_.count(step.slot)) return "a step names a segment that has not been written in full";
        step.slot_length = slots_.at(step.slot)->size();
        steps_[index] = step;
        return "";
    }

    // Fills the FIFO from the first step on, as the card does before its start trigger.
    void arm(int64_t first_step) {
        fifo_.clear();
        position_ = 0;
        has_early_edge_ = false;
        enter(first_step, 0);
        read_ahead();
    }

    // Ends the wait that is being read, at the end of the loop that is being read.
    void trigger() {
        EnteredStep& reading = fifo_.back();
        if (!reading.step.waits || reading.end != never) {
            has_early_edge_ = keeps_early_edges;
            return;
        }
        const int64_t length = reading.waveform->size();
        const int64_t loops_read = std::max<int64_t>(0, position_ + lookahead - reading.start) / length;
        reading.end = reading.start + (loops_read + 1) * length;
    }

    void play(int64_t count, OutputLog* log) {
        const int64_t end = position_ + count;
        while (position_ < end) {
            output_until(std::min(end, fifo_.front().end), log);
            read_ahead();
            if (position_ == fifo_.front().end) fifo_.pop_front();
        }
    }

    // Goes on repeating the step at the output, and puts off everything that follows it.
    void stall(int64_t count, OutputLog* log) {
        for (EnteredStep& entered : fifo_) {
            if (&entered != &fifo_.front()) entered.start += count;
            if (entered.end != never) entered.end += count;
        }
        output_until(position_ + count, log);
    }

    int64_t step_at_output() const { return fifo_.front().index; }

    const Bytes& waveform_at_output() const { return *fifo_.front().waveform; }

    const int16_t* sample_at_output() const {
        const Bytes& waveform = waveform_at_output();
        const int64_t size = waveform.size();
        return reinterpret_cast<const int16_t*>(waveform.data() + (position_ - fifo_.front().start) % size);
    }

private:
    static constexpr int64_t index_mask = 0xffff;
    static constexpr int64_t loops_mask = 0xfffff;
    static constexpr int64_t until_trigger_flag = 0x40000000;
    static constexpr int64_t never = std::numeric_limits<int64_t>::max();
    static constexpr size_t garbage_length = 4096;
    static constexpr char garbage_byte = 0x7f;

    struct Step {
        int64_t slot = -1, next = -1, loops = 0;
        bool waits = false;
        size_t slot_length = 0;  // The length that the slot had when the step was written.
    };

    // The copy of a step that the sequencer made on entering it, and the positions between which it is output.
    struct EnteredStep {
        int64_t index;
        Step step;
        std::shared_ptr<const Bytes> waveform;
        int64_t start, end;
    };

    std::map<int64_t, std::shared_ptr<const Bytes>> slots_;
    std::map<int64_t, Step> steps_;
    std::deque<EnteredStep> fifo_;  // The first is at the output, and the last is being read.
    int64_t position_ = 0;
    bool has_early_edge_ = false;
    std::string violation_;

    void output_until(int64_t end, OutputLog* log) {
        const EnteredStep& playing = fifo_.front();
        if (log) log->append_repeated(*playing.waveform, position_ - playing.start, end - position_);
        position_ = end;
    }

    void read_ahead() {
        while (fifo_.back().end <= position_ + lookahead) enter(fifo_.back().step.next, fifo_.back().end);
    }

    void enter(int64_t index, int64_t start) {
        const auto step_entry = steps_.find(index);
        if (step_entry == steps_.end()) return derail(index, start, "the card reached a step that was never written");
        const Step& step = step_entry->second;
        const auto slot_entry = slots_.find(step.slot);
        if (slot_entry == slots_.end()) return derail(index, start, "the card reached a segment that is half written");
        if (slot_entry->second->size() != step.slot_length)
            return derail(index, start, "a segment changed length, and its step was not written again");
        const int64_t length = step.slot_length;
        int64_t end = start + step.loops * length;
        if (step.waits) end = std::exchange(has_early_edge_, false) ? start + length : never;
        fifo_.push_back({index, step, slot_entry->second, start, end});
    }

    // Records a violation, after which the card plays garbage until it is stopped.
    void derail(int64_t index, int64_t start, const char* violation) {
        violation_ = violation;
        fifo_.push_back({index, Step{}, std::make_shared<Bytes>(garbage_length, garbage_byte), start, never});
    }
};
