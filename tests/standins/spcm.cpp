// A stand-in for libspcm_linux.so: one M4i.6631 in FIFO replay, strict about order and sizes, with faults on demand.
// The FIFO drains a block at each wait, so tests do not depend on the machine's speed.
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
#include <vector>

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

uint32_t fail(uint32_t code, const std::string& text) {
    message = text;
    return pending = code;
}
uint32_t violate(const std::string& text) {
    violations += text + "; ";
    return fail(0x103, text);
}
bool triggered() { return started && (reg[40410] == 1 || knob["start_pulse"]); }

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
    if (bits & 0x1) {
        reg.clear();
        written = dma = started = false;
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
        if (!dma || onboard < reg[209] || !(bits & 0x8)) return violate("card started before its buffer was full");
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
    if (name == 100 && value & 0x20000) usleep(300);
    const std::lock_guard guard(lock);
    if (handle != &card_handle || file < 0) return violate("call on a closed card");
    if (pending) return 0x10;  // locked until the error is read
    if (name == 100) return command(value);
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
    if ((name == 30010 || name == 30110) && (value < 80 || value > 2500)) return fail(0x101, "amplitude out of range");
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
    const std::map<int32_t, int64_t> computed = {
        {110, triggered() ? 2 : 0},
        {200, ring_bytes - (given - taken)},
        {201, ring_bytes ? given % ring_bytes : 0},
        {1120, 2},
        {1125, 16},
        {1126, 32768},
        {2000, 0x76631},
        {2001, 2},
        {2030, 12345},
        {2120, knob["scapp"] ? 0x20000 : 0},
        {11001, reg[11000] == 3 ? 2 : 1},
        {47220, knob["inputs"] | knob["outputs"]},
        {200910, reg[209] ? std::min<int64_t>(1000, 1000 * onboard / reg[209]) : 0}};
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
UNUSED(spcm_dwGetErrorInfo_i64)
UNUSED(spcm_dwGetErrorInfo_d64)
UNUSED(spcm_dwGetParam_i32)
UNUSED(spcm_dwGetParam_d64)
UNUSED(spcm_dwSetParam_i32)
UNUSED(spcm_dwSetParam_d64) UNUSED(spcm_dwSetParam_i64m) UNUSED(spcm_dwInvalidateBuf) UNUSED(spcm_dwGetContBuf_i64)
    UNUSED(spcm_dwDiscovery) UNUSED(spcm_dwSendIDNRequest)

        void standin_reset(const char* device) {
    const std::lock_guard guard(lock);
    path = device;
    knob.clear();
    reg.clear();
    arrived.clear();
    violations.clear();
    pending = 0;
}
void standin_set(const char* name, int64_t value) {
    const std::lock_guard guard(lock);
    knob[name] = value;
}
int64_t standin_get(const char* name) {
    const std::lock_guard guard(lock);
    const std::string key = name;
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
