// A stand-in for libspcm_linux.so: one M4i.6631 in FIFO or sequence replay, strict about order and sizes, with faults on
// demand. The FIFO drains a block at each wait, and the sequencer plays `pace` samples at each call, so tests do not
// depend on the machine's speed.
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <map>
#include <mutex>
#include <string>
#include <utility>
#include <vector>

#include "spcm_sequence.hpp"

namespace {

constexpr uint64_t device_tag = uint64_t(1) << 60;  // as in cuda.cpp
std::mutex lock;
std::map<std::string, int64_t> knob;
std::map<int32_t, int64_t> reg;
std::string path, message, violations;
std::vector<char> arrived;  // from the first block that is not silent
int file = -1;
uint32_t pending = 0;
uint64_t card_handle;
char* ring = nullptr;
int64_t ring_bytes, notify, given, taken, onboard;
bool written, dma, started;
Sequencer sequencer;
bool start_forced = false;
std::vector<char> upload;

constexpr uint64_t gpu_page = 65536;
constexpr int64_t fullest = 987;  // per mille; nothing promises that a buffer ever reads as full
constexpr int64_t memory_bytes = int64_t(1) << 32;

bool in_sequence_mode() { return reg[9500] == 0x40000; }
int64_t highest_rate() { return knob["model_662x"] ? 625000000 : 1250000000; }
int64_t highest_amplitude() { return knob["model_662x"] ? 2500 : 2000; }
int64_t line_modes(int line) { return line == 0 && knob["x0_output_only"] ? 2 : 3; }
int64_t fill() { return reg[209] ? std::min<int64_t>(fullest, 1000 * onboard / reg[209]) : 0; }

uint32_t fail(uint32_t code, const std::string& text) {
    message = text;
    return pending = code;
}
uint32_t violate(const std::string& text) {
    violations += text + "; ";
    return fail(0x103, text);
}
bool triggered() { return started && (reg[40410] == 1 || knob["start_pulse"] || start_forced); }

void play(int64_t samples) {
    if (!in_sequence_mode() || !triggered()) return;
    sequencer.log = knob["log"] ? &arrived : nullptr;
    sequencer.play(samples);
    if (!sequencer.fault.empty()) violations += std::exchange(sequencer.fault, "") + "; ";
}

uint32_t sequence_command(int64_t bits) {
    if (bits & 0x2) {
        const int64_t segments = reg[349910];
        if (!knob["sequence"]) return fail(0x102, "the feature is not installed");
        if (segments < 2 || segments > 65536 || segments & (segments - 1)) return violate("bad number of segments");
        if (reg[206020] != 0x10) return violate("stop level is not zero");
        sequencer = {};
        sequencer.sample_bytes = reg[11000] == 3 ? 4 : 2;
        written = true;
    }
    if (bits & 0x10000) {
        const int64_t slot = reg[349920];
        const int64_t samples = reg[349940];
        if (!written || !(bits & 0x20000) || int64_t(upload.size()) != samples * sequencer.sample_bytes)
            return violate("an upload out of turn, or not of the segment's size");
        if (samples % 32 || upload.size() < 768 || int64_t(upload.size()) > memory_bytes / reg[349910] || slot >= reg[349910])
            return violate("no such segment, or a bad size");
        if (started && sequencer.uses(slot)) return violate("a segment was written while it is in use");
        dma = true;
        if (knob["failing_upload"] > 0 && --knob["failing_upload"] == 0) {
            sequencer.slots[slot].assign(upload.size(), 0x7f);
            return fail(0x20, "the link is down");
        }
        dma = false;
        sequencer.slots[slot] = std::exchange(upload, {});
        knob["highest_slot"] = std::max(knob["highest_slot"], slot);
    }
    if (bits & 0x4) {
        if (started || !(bits & 0x8)) return violate("started twice, or with no trigger enabled");
        sequencer.enter(reg[349930]);
        started = true;
        knob["starts"]++;
    }
    if (bits & 0x10 && triggered()) sequencer.trigger();
    if (bits & 0x10) start_forced = started;
    if (bits & 0x40) started = start_forced = false;
    if (bits & 0x40000) dma = false;
    return 0;
}

void take_block() {
    const char* block = ring + taken % ring_bytes;
    const bool silent = std::all_of(block, block + notify, [](char c) { return !c; });
    if ((!silent || !arrived.empty()) && arrived.size() < 32u << 20)
        arrived.insert(arrived.end(), block, block + notify);
    knob["last_block_lit"] = !silent;
    taken += notify;
}

void fill_card() {
    for (; dma && !started && onboard < reg[209] && taken < given; onboard += notify) take_block();
}

uint32_t command(int64_t bits) {
    if (in_sequence_mode() && !(bits & 0x1)) return sequence_command(bits);
    if (bits & 0x1) {
        reg.clear();
        written = dma = started = start_forced = false;
        ring = nullptr;
    }
    if (bits & 0x2) {
        if (reg[9500] != 0x800 || reg[10020] != 0) return violate("not FIFO replay without a loop limit");
        if (!reg[209]) return violate("set-up written without SPC_DATA_OUTBUFSIZE");
        if (reg[206020] != 0x10 || (reg[11000] == 3 && reg[206021] != 0x10)) return violate("stop level is not zero");
        if (knob["rate_step"]) reg[20000] -= reg[20000] % knob["rate_step"];
        written = true;
    }
    if (bits & 0x10000) {
        if (!ring || given != ring_bytes) return violate("DMA started before the ring was full");
        dma = true;
        fill_card();
    }
    if (bits & 0x4) {
        if (!dma || fill() <= 800 || !(bits & 0x8)) return violate("card started before its buffer was full");
        started = true;
        knob["starts"]++;
    }
    if (bits & 0x40) started = false;
    if (bits & 0x40000) {
        dma = false;
        ring = nullptr;
    }
    if (bits & 0x20000) {
        if (!dma || !reg[295130]) return violate("waiting without DMA, or without a time-out");
        if (knob["timeouts"] > 0) {
            knob["timeouts"]--;
            return 0x107;
        }
        if (!triggered()) return 0x107;
        if (knob["underrun"] || taken == given) {
            knob["underrun"] = 0;
            started = false;
            return fail(0x301, "hardware buffer underrun");
        }
        if (knob["error"]) return fail(uint32_t(knob["error"]), "the link is down");
        take_block();
        for (int64_t more = knob["more_blocks"]; more > 0 && taken < given; more--) take_block();
    }
    return 0;
}

}  // namespace

extern "C" {

void* spcm_hOpen(const char* name) {
    const std::lock_guard guard(lock);
    const std::string opened = std::strcmp(name, "/dev/spcm0") ? name : path;
    const int descriptor = opened == path ? open(path.c_str(), O_RDWR | O_CLOEXEC) : -1;
    if (descriptor < 0 && pending != 0xb) fail(0x2, "no such card");
    if (descriptor < 0) return nullptr;
    if (flock(descriptor, LOCK_EX | LOCK_NB)) {
        close(descriptor);
        fail(0xb, "card is in use");
        return nullptr;
    }
    file = descriptor;
    pending = 0;
    return &card_handle;
}

void spcm_vClose(void*) {
    const std::lock_guard guard(lock);
    if (started || dma) violate("closed while running");
    close(file);
    file = -1;
}

uint32_t spcm_dwGetErrorInfo_i32(void*, uint32_t*, int32_t*, char* text) {
    const std::lock_guard guard(lock);
    if (text) std::snprintf(text, 200, "%s", message.c_str());
    const uint32_t code = pending;
    pending = 0;
    return code;
}

uint32_t spcm_dwSetParam_i64(void* handle, int32_t name, int64_t value) {
    if (name == 100 && value == 0x20000) usleep(300);
    const std::lock_guard guard(lock);
    if (handle != &card_handle || file < 0) return violate("call on a closed card");
    if (pending) return 0x10;  // locked until the error is read
    play(knob["pace"]);
    if (name == 100) return command(value);
    if (name >= 340000 && name < 348192) {
        const std::string problem = written ? sequencer.write_step(name - 340000, value) : "a step written out of turn";
        return problem.empty() ? 0 : violate(problem);
    }
    if (name == 349920 || name == 349940) {
        reg[name] = value;
        return 0;
    }
    if (name == 202) {
        if (!ring || value % notify || given + value - taken > ring_bytes) return violate("bad size handed over");
        given += value;
        fill_card();
        return 0;
    }
    if (name == 47220) {
        for (int line = 0; line < 3; line++)
            if (value >> line & 1 && reg[600200 + line] != 2) return violate("writing to a line that is no output");
        knob["outputs"] = value;
        return 0;
    }
    if ((name == 30010 || name == 30110) && (value < 80 || value > highest_amplitude())) return fail(0x101, "value out of range");
    if (name >= 600200 && name < 600203 && value & ~line_modes(name - 600200)) return fail(0x101, "value out of range");
    if (name == 11000 && value >> knob["channels"]) return fail(0x101, "value out of range");
    // The card takes any rate in silence, and then runs at one that it can make.
    if (name == 20000) value = value > 750000000 && value < 757000000 ? 750000000 : std::min(value, highest_rate());
    if (started) return violate("set-up changed while running");
    reg[name] = value;
    return 0;
}

uint32_t spcm_dwGetParam_i64(void* handle, int32_t name, int64_t* value) {
    const std::lock_guard guard(lock);
    if (name == 1200 || name == 1210) {
        *value = 0x07090000 + 30000;
        return 0;
    }
    if (handle != &card_handle || file < 0) return violate("call on a closed card");
    if (pending) return 0x10;
    play(knob["pace"]);
    if (name == 349950 && knob["error"]) return fail(uint32_t(knob["error"]), "the link is down");
    const std::map<int32_t, int64_t> computed = {
        {110, triggered() ? 2 : 0},
        {200, ring_bytes - (given - taken)},
        {201, ring_bytes ? given % ring_bytes : 0},
        {1100, 1},
        {1110, knob["channels"]},
        {1120, 2},
        {1130, 50000000},
        {1140, highest_rate()},
        {1148, 10000000},
        {1149, 1250000000},
        {2050, knob["generation"]},
        {2051, knob["lanes"]},
        {2052, knob["payload"]},
        {2110, memory_bytes},
        {9100, 80},
        {9110, highest_amplitude()},
        {349901, Sequencer::steps_available},
        {349950, sequencer.index},
        {600300, line_modes(0)},
        {600301, line_modes(1)},
        {600302, line_modes(2)},
        {1125, 16},
        {1126, 32768},
        {2000, 0x76631},
        {2001, 2},
        {2030, 12345},
        {2120, (knob["scapp"] ? 0x20000 : 0) | (knob["sequence"] ? 0x1000 : 0)},
        {11001, reg[11000] == 3 ? 2 : 1},
        {47220, knob["inputs"] | knob["outputs"]},
        {200910, fill()}};
    *value = computed.count(name) ? computed.at(name) : reg[name];
    return 0;
}

uint32_t spcm_dwGetParam_ptr(void*, int32_t, void* text, uint64_t) {
    std::strcpy(static_cast<char*>(text), "M4i.6631-x8");
    return 0;
}

uint32_t spcm_dwDefTransfer_i64(void*, uint32_t type, uint32_t direction, uint32_t block, void* buffer, uint64_t offset,
                                uint64_t bytes) {
    const std::lock_guard guard(lock);
    const uint64_t address = reinterpret_cast<uint64_t>(buffer);
    if (!written || dma || type != 1000 || offset) return violate("transfer defined out of turn");
    if (in_sequence_mode()) {
        if (direction != 0 || block != 0 || address % 4096) return violate("an upload from the wrong kind of buffer");
        upload.assign(static_cast<char*>(buffer), static_cast<char*>(buffer) + bytes);
        return 0;
    }
    // The real driver rounds the address down, and plays whatever lies before the ring.
    if (direction == 3 && address % gpu_page) return violate("a ring on the GPU is not aligned to 64 kB");
    if (direction != (address & device_tag ? 3u : 0u) || (direction == 3 && !knob["scapp"]))
        return violate("wrong direction for this memory");
    if (address % 4096 || block % 4096 || bytes % block)
        return violate("ring is not aligned, or no whole number of blocks");
    ring = reinterpret_cast<char*>(address & ~device_tag);
    ring_bytes = int64_t(bytes);
    notify = block;
    given = taken = onboard = 0;
    knob["direction"] = direction;
    knob["ring_bytes"] = ring_bytes;
    return 0;
}

uint32_t spcm_dwSetParam_ptr() { return 0; }  // spcm writes its version to the driver's log

#define UNUSED(name) \
    uint32_t name() { return violate(#name " is not modelled"); }
// clang-format off
UNUSED(spcm_dwGetErrorInfo_i64)
UNUSED(spcm_dwGetErrorInfo_d64)
UNUSED(spcm_dwGetParam_i32)
UNUSED(spcm_dwGetParam_d64)
UNUSED(spcm_dwSetParam_i32)
UNUSED(spcm_dwSetParam_d64)
UNUSED(spcm_dwSetParam_i64m)
UNUSED(spcm_dwInvalidateBuf)
UNUSED(spcm_dwGetContBuf_i64)
UNUSED(spcm_dwDiscovery)
UNUSED(spcm_dwSendIDNRequest)

void standin_reset(const char* device) {
    // clang-format on
    const std::lock_guard guard(lock);
    path = device;
    knob = {{"sequence", 1}, {"generation", 2}, {"lanes", 8}, {"payload", 128}, {"channels", 2}, {"pace", 3000}};
    reg.clear();
    arrived.clear();
    violations.clear();
    pending = 0;
}
void standin_set(const char* name, int64_t value) {
    const std::lock_guard guard(lock);
    knob[name] = value;
    if (!std::strcmp(name, "play")) play(value);
    if (!std::strcmp(name, "edge")) sequencer.trigger();
}
int64_t standin_get(const char* name) {
    const std::lock_guard guard(lock);
    const std::string key = name;
    if (key == "emitting" && in_sequence_mode()) return triggered() && sequencer.lit() && reg[30091];
    if (key == "emitting") return started && knob["last_block_lit"] && reg[30091];
    return key == "open" ? file >= 0 : std::isdigit(name[0]) ? reg[std::stoi(key)] : knob[key];
}
const char* standin_violations() { return violations.c_str(); }
int64_t standin_arrived(char* to, int64_t most) {
    const std::lock_guard guard(lock);
    const int64_t bytes = std::min<int64_t>(most, arrived.size());
    std::copy_n(arrived.data(), bytes, to);
    return bytes;
}
}
