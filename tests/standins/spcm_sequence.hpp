// The stand-in card's sequencer. Time passes only when spcm.cpp says so.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <vector>

struct Sequencer {
    static constexpr int64_t steps_available = 4096;
    static constexpr int64_t on_trigger = 0x40000000;
    static constexpr int64_t most_logged = 64 << 20;  // bytes

    struct Step {
        int64_t slot = 0, next = 0, loops = 0;
        bool waits = false;
        size_t bytes = 0;  // that its slot had when it was written
    };

    std::map<int64_t, std::vector<char>> slots;
    std::map<int64_t, Step> steps;
    std::vector<char>* log = nullptr;
    std::string fault;
    int64_t sample_bytes = 4;
    int64_t index = 0;
    Step step;  // as it was when it was entered
    int64_t passes = 0;
    size_t offset = 0;  // bytes into the slot
    bool triggered = false;

    std::string write_step(int64_t at, int64_t value) {
        const Step made{value & 0xffff, value >> 16 & 0xffff, value >> 32 & 0xfffff, (value >> 32 & on_trigger) != 0};
        if (at >= steps_available || made.next >= steps_available) return "no such step";
        if (made.loops == 0 || (value >> 32 & ~(0xfffff | on_trigger))) return "a step with no loops, or unknown flags";
        if (!slots.count(made.slot)) return "a step names a segment that was never written";
        steps[at] = made;
        steps[at].bytes = slots[made.slot].size();
        return "";
    }

    bool uses(int64_t slot) const {
        std::set<int64_t> seen;
        if (step.slot == slot) return true;
        for (int64_t at = step.next; steps.count(at) && seen.insert(at).second; at = steps.at(at).next)
            if (steps.at(at).slot == slot) return true;
        return false;
    }

    void enter(int64_t at) {
        if (!steps.count(at)) {
            fault = "the card reached a step that was never written";
            return;
        }
        index = at;
        step = steps[at];
        passes = 0;
        offset = 0;
        triggered = false;
        if (step.bytes != slots[step.slot].size()) fault = "a segment changed length, and its step was not written again";
    }

    void trigger() { triggered = step.waits; }

    void play(int64_t samples) {
        for (int64_t bytes = samples * sample_bytes; bytes > 0 && fault.empty();) {
            const std::vector<char>& slot = slots[step.slot];
            const int64_t count = std::min<int64_t>(bytes, slot.size() - offset);
            if (log && int64_t(log->size()) < most_logged)
                log->insert(log->end(), slot.begin() + offset, slot.begin() + offset + count);
            bytes -= count;
            offset += count;
            if (offset < slot.size()) break;
            offset = 0;
            if (step.waits ? triggered : ++passes == step.loops) enter(step.next);
        }
    }

    bool lit() {
        const std::vector<char>& slot = slots[step.slot];
        return std::any_of(slot.begin(), slot.end(), [](char c) { return c != 0; });
    }
};
