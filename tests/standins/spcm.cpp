// A stand-in for the card's driver: one M4i.6631 in FIFO or sequence replay, strict about order and sizes, with faults
// on demand. The FIFO drains a block at each wait, and the sequencer plays `pace` samples at each call, so tests do not
// depend on the machine's speed.
//
// Tests set and read it by name. A name that is a number reads that register.
//
// The card:
//   channels, sequence, scapp, netbox   Its outputs and features.
//   model_662x, model_m5i               It is a slower model, or one of another family.
//   generation, lanes, payload          Its PCIe link.
//   rate_step, x0_output_only           It rounds the sample rate down to this, or its line X0 cannot be an input.
//   x1_asynchronous_only                Its line X1 cannot follow a bit of the samples.
//   lookahead                           The bytes that its output FIFO holds.
// Time and signals:
//   pace, play                          The samples that pass at each call, or that pass now.
//   edge, start_pulse                   Setting either sends one pulse to the trigger input.
//   pulse_mv, source_ohms               That pulse's voltage without a load, and the impedance of its source.
//   inputs                              The levels that are applied to the X lines, one bit each.
//   log                                 While this is set, the sequencer's output is logged.
//   upload_waits                        This many waits time out before each upload ends.
//   more_blocks                         A stream frees this many more blocks at each wait.
// Faults:
//   failing_call, failing_upload        The n-th coming call or upload fails.
//   hanging_call                        Calls block while this is set.
//   error                               Reading the sequencer's status, or a stream's wait, fails with this code.
//   underrun, timeouts                  A stream has an underrun, or this many of its waits time out.
//   stalled                             The clock runs, but the step never changes.
//   ignores_stop, ignores_force         The command to stop, or to force a trigger, does nothing.
// Other answers to what the vendor's manual leaves open:
//   keeps_early_edges                   A trigger outside a wait ends the next wait.
//   early_trigger_bit                   The trigger bit is set as soon as the card is armed.
//   stale_reads, stale_restart_reads    The status stays stale for this many reads after the first or a later start.
//   keeps_segment_length                A segment keeps the length of its first upload.
//   upload_drops_force                  A trigger that is forced during an upload is lost.
//   upload_freezes_status               The status does not change during an upload.
// To read:
//   clock, logged                       The samples since standin_reset, and the samples in the log.
//   columns                             The outputs that each sample of the log has.
//   open, triggered, emitting           The card is open, its output has begun, or it puts out rf.
//   starts                              How often the card was started.
//   outputs, line_levels                What was written to the X lines, and their levels with nothing connected.
//   highest_slot, lit_uploads           The highest segment that was uploaded, and the uploads that were not silent.
//   direction, ring_bytes, given_bytes  A stream's transfer, and the bytes that it has handed over.
#include <algorithm>
#include <bit>
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <map>
#include <mutex>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "spcm_markers.hpp"
#include "spcm_registers.hpp"
#include "spcm_sequence.hpp"
#include "system.hpp"

namespace {

constexpr uint64_t device_tag = uint64_t(1) << 60;  // This bit marks an address on the GPU, as in cuda.cpp.
constexpr uint64_t host_page = 4096;
constexpr uint64_t gpu_page = 65536;
constexpr int64_t memory_bytes = int64_t(1) << 32;
constexpr int64_t bytes_per_value = 2;
constexpr int64_t min_segment_bytes = 768;
constexpr int64_t max_segments = 65536;
constexpr int64_t max_fill_level = 987;  // Nothing promises that the buffer ever reads 1000 per mille.
constexpr int64_t min_start_fill_level = 800;
constexpr size_t max_stream_log_bytes = 32 << 20;
constexpr int64_t min_amplitude_mv = 80;
constexpr int64_t max_trigger_level_mv = 10000;
constexpr int64_t first_stale_status = 7;
constexpr int max_outputs = 4;
constexpr int line_count = MarkerDecoder::line_count;
constexpr std::chrono::microseconds wait_time{300};

// Everything that a reset of the card clears.
struct CardState {
    std::map<int32_t, int64_t> registers = {{SPC_TRIG_EXT0_ACDC, COUPLING_AC}};
    bool is_set_up = false;
    bool is_armed = false;       // It has been started and not stopped, whether or not its trigger has come.
    bool has_triggered = false;  // This outlasts a stop, until the next start.
    bool is_transferring = false;

    // The transfer: a stream's ring buffer, or the waveform of an upload.
    char* buffer = nullptr;
    int64_t buffer_bytes = 0;

    // FIFO replay
    int64_t block_bytes = 0;
    int64_t given_bytes = 0;
    int64_t taken_bytes = 0;
    int64_t prefilled_bytes = 0;
    bool is_last_block_lit = false;
    uint8_t last_marker_levels = 0;

    // Sequence replay
    Sequencer sequencer;
    std::map<int64_t, int64_t> first_segment_bytes;
    int64_t status = first_stale_status;
    int64_t stale_reads_left = 0;
    int64_t upload_waits_left = 0;
    int64_t runs = 0;
};

std::mutex mutex;
std::map<std::string, int64_t> knob;
CardState card;
OutputLog output_log;   // It holds the samples as they were sent, with their marker bits.
MarkerDecoder decoder;  // This is the layout of the last set-up. It outlasts a reset, so that the log can be read.
int64_t sample_bytes = 4;
bool has_replayed = false;
std::string device_path, error_text, violations;
int device_file = -1;
uint32_t pending_error = ERR_OK;
uint64_t card_handle;

int64_t& reg(int32_t name) { return card.registers[name]; }
bool in_sequence_mode() { return reg(SPC_CARDMODE) == SPC_REP_STD_SEQUENCE; }
bool is_playing() { return card.is_armed && card.has_triggered; }
bool is_active(int output) { return reg(SPC_CHENABLE) >> output & 1; }
int64_t active_outputs() { return std::popcount(uint64_t(reg(SPC_CHENABLE))); }
int64_t max_rate() { return knob["model_662x"] ? 625000000 : 1250000000; }
int64_t max_amplitude_mv() { return knob["model_662x"] ? 2500 : 2000; }
int64_t segment_granule() { return knob["model_m5i"] ? 64 : 32; }

int64_t line_modes(int line) {
    int64_t modes = SPCM_XMODE_ASYNCIN | SPCM_XMODE_ASYNCOUT | SPCM_XMODE_DIGOUT;
    if (line == 0 && knob["x0_output_only"]) modes &= ~SPCM_XMODE_ASYNCIN;
    if (line == 1 && knob["x1_asynchronous_only"]) modes &= ~SPCM_XMODE_DIGOUT;
    return modes;
}

// A line has one mode at a time, and only a synchronous output has a source.
bool is_line_mode(int line, int64_t value) {
    const int64_t source = value & (SPCM_XMODE_DIGOUTSRC_CHMASK | SPCM_XMODE_DIGOUTSRC_BITMASK);
    const int64_t mode = value & ~source;
    return !(mode & ~line_modes(line)) && std::popcount(uint64_t(mode)) <= 1 && (!source || mode == SPCM_XMODE_DIGOUT);
}

// Returns true when a knob that counts down to a fault has just run out.
bool count_down(const char* name) { return knob[name] > 0 && --knob[name] == 0; }

// Returns an error, which locks the driver until it has been read.
uint32_t fail(uint32_t code, const std::string& text) {
    error_text = text;
    return pending_error = code;
}

uint32_t violate(const std::string& text) {
    violations += text + "; ";
    return fail(ERR_SEQUENCE, text);
}

// Time and triggers

// Brings the sequencer up to date with its knobs, and returns it.
Sequencer& sequencer() {
    card.sequencer.lookahead = knob["lookahead"];
    card.sequencer.keeps_early_edges = knob["keeps_early_edges"];
    return card.sequencer;
}

void record_sequencer_violation() {
    const std::string violation = card.sequencer.take_violation();
    if (!violation.empty()) violations += violation + "; ";
}

void update_status() {
    const bool is_frozen = card.is_transferring && knob["upload_freezes_status"];
    if (is_playing() && card.stale_reads_left == 0 && !is_frozen) card.status = card.sequencer.step_at_output();
}

void play(int64_t samples) {
    knob["clock"] += samples;
    if (reg(SPC_CARDMODE) == SPC_REP_FIFO_SINGLE) return;
    OutputLog* const log = knob["log"] ? &output_log : nullptr;
    const int64_t bytes = samples * sample_bytes;
    if (!is_playing()) {
        if (log && has_replayed) log->append_zeros(bytes);
        return;
    }
    if (knob["stalled"])
        sequencer().stall(bytes, log);
    else
        sequencer().play(bytes, log);
    record_sequencer_violation();
    update_status();
}

// Starts the output of a card that is armed, or passes the trigger to the sequencer of one that is playing.
void trigger() {
    if (!card.is_armed) return;
    const bool was_playing = std::exchange(card.has_triggered, true);
    if (!in_sequence_mode()) return;
    if (was_playing) return sequencer().trigger();
    has_replayed = true;
    card.stale_reads_left = knob[card.runs++ == 0 ? "stale_reads" : "stale_restart_reads"];
    update_status();
}

// With AC coupling the level is measured from the signal's mean, so no pulse can be relied on. Here all are lost.
void receive_pulse() {
    const bool is_selected = reg(SPC_TRIG_ORMASK) & SPC_TMASK_EXT0 && reg(SPC_TRIG_EXT0_MODE) == SPC_TM_POS;
    if (!is_selected || reg(SPC_TRIG_EXT0_ACDC) == COUPLING_AC) return;
    const int64_t input_ohms = reg(SPC_TRIG_TERM) ? 50 : 1000;
    const int64_t input_mv = knob["pulse_mv"] * input_ohms / (input_ohms + knob["source_ohms"]);
    const int64_t level_mv = reg(SPC_TRIG_EXT0_LEVEL0);
    if (0 < level_mv && level_mv < input_mv) trigger();
}

// FIFO replay

int64_t fill_level() {
    const int64_t capacity = reg(SPC_DATA_OUTBUFSIZE);
    return capacity ? std::min(max_fill_level, 1000 * card.prefilled_bytes / capacity) : 0;
}

void take_block() {
    const char* block = card.buffer + card.taken_bytes % card.buffer_bytes;
    const char* end = block + card.block_bytes;
    card.is_last_block_lit = decoder.is_lit(block, card.block_bytes);
    card.last_marker_levels = decoder.levels(reinterpret_cast<const int16_t*>(end - sample_bytes));
    Bytes& log = output_log.bytes;  // A stream is logged from its first block that has rf or a marker.
    const bool has_signal = std::any_of(block, end, [](char byte) { return byte != 0; });
    if ((has_signal || !log.empty()) && log.size() < max_stream_log_bytes) log.insert(log.end(), block, end);
    card.taken_bytes += card.block_bytes;
}

// Until its output begins, the card fills its on-board buffer, and once it is armed, the output FIFO behind that too.
void prefill() {
    if (!card.is_transferring || is_playing()) return;
    const int64_t capacity = reg(SPC_DATA_OUTBUFSIZE) + (card.is_armed ? knob["lookahead"] : 0);
    while (card.prefilled_bytes < capacity && card.taken_bytes < card.given_bytes) {
        take_block();
        card.prefilled_bytes += card.block_bytes;
    }
}

uint32_t set_up_stream() {
    if (reg(SPC_CARDMODE) != SPC_REP_FIFO_SINGLE || reg(SPC_LOOPS) != 0)
        return violate("not FIFO replay without a loop limit");
    if (!reg(SPC_DATA_OUTBUFSIZE)) return violate("set-up written without SPC_DATA_OUTBUFSIZE");
    if (knob["netbox"]) return violate("a stream to a remote card");
    return ERR_OK;
}

uint32_t define_ring(uint32_t direction, uint32_t block_bytes, uint64_t address, uint64_t bytes) {
    const bool is_from_gpu = direction == SPCM_DIR_GPUTOCARD;
    // The real driver rounds the address down, and plays whatever lies before the ring.
    if (is_from_gpu && address % gpu_page) return violate("a ring on the GPU is not aligned to 64 kB");
    if (direction != (address & device_tag ? SPCM_DIR_GPUTOCARD : SPCM_DIR_PCTOCARD) || (is_from_gpu && !knob["scapp"]))
        return violate("wrong direction for this memory");
    if (address % host_page || block_bytes % host_page || bytes % block_bytes)
        return violate("ring is not aligned, or no whole number of blocks");
    card.block_bytes = block_bytes;
    card.given_bytes = card.taken_bytes = card.prefilled_bytes = 0;
    knob["direction"] = direction;
    knob["ring_bytes"] = bytes;
    return ERR_OK;
}

uint32_t hand_over(int64_t bytes) {
    const bool overfills = card.given_bytes + bytes - card.taken_bytes > card.buffer_bytes;
    if (!card.buffer || in_sequence_mode() || bytes % card.block_bytes || overfills)
        return violate("bad size handed over");
    card.given_bytes += bytes;
    prefill();
    return ERR_OK;
}

uint32_t start_stream_transfer() {
    if (!card.buffer || card.given_bytes != card.buffer_bytes) return violate("DMA started before the ring was full");
    card.is_transferring = true;
    prefill();
    return ERR_OK;
}

uint32_t wait_for_block() {
    if (knob["timeouts"] > 0) {
        knob["timeouts"]--;
        return ERR_TIMEOUT;
    }
    if (!is_playing()) return ERR_TIMEOUT;
    if (knob["underrun"] || card.taken_bytes == card.given_bytes) {
        knob["underrun"] = 0;
        card.is_armed = false;
        return fail(ERR_FIFOHWOVERRUN, "hardware buffer underrun");
    }
    if (knob["error"]) return fail(uint32_t(knob["error"]), "the link is down");
    for (int64_t blocks = 1 + knob["more_blocks"]; blocks > 0 && card.taken_bytes < card.given_bytes; blocks--)
        take_block();
    return ERR_OK;
}

// Sequence replay

uint32_t set_up_sequencer() {
    const int64_t segments = reg(SPC_SEQMODE_MAXSEGMENTS);
    if (!knob["sequence"]) return fail(ERR_FEATURE, "the feature is not installed");
    if (segments < 2 || segments > max_segments || !std::has_single_bit(uint64_t(segments)))
        return violate("bad number of segments");
    card.sequencer = {};
    return ERR_OK;
}

uint32_t start_upload() {
    const int64_t slot = reg(SPC_SEQMODE_WRITESEGMENT);
    const int64_t samples = reg(SPC_SEQMODE_SEGMENTSIZE);
    const int64_t segments = reg(SPC_SEQMODE_MAXSEGMENTS);
    const int64_t bytes = samples * sample_bytes;
    if (!card.buffer || card.is_transferring || card.buffer_bytes != bytes)
        return violate("an upload out of turn, or not of the segment's size");
    if (slot < 0 || slot >= segments) return violate("no such segment");
    if (samples % segment_granule() || bytes < min_segment_bytes || bytes > memory_bytes / segments)
        return violate("a segment of a bad size");
    if (card.is_armed && card.sequencer.uses(slot)) return violate("a segment was written while it is in use");
    card.sequencer.erase_slot(slot);
    card.is_transferring = true;
    card.upload_waits_left = knob["upload_waits"];
    return ERR_OK;
}

// The buffer is read only at the end, so a caller that reuses it too early gets the wrong samples.
uint32_t wait_for_upload() {
    if (card.upload_waits_left > 0 && knob["upload_waits"] > 0) {
        card.upload_waits_left--;
        return ERR_TIMEOUT;  // A time-out does not lock the driver.
    }
    if (count_down("failing_upload")) return fail(ERR_ABORT, "the link is down");
    const int64_t slot = reg(SPC_SEQMODE_WRITESEGMENT);
    Bytes waveform(card.buffer, card.buffer + card.buffer_bytes);
    const int64_t first_bytes = card.first_segment_bytes.try_emplace(slot, card.buffer_bytes).first->second;
    if (knob["keeps_segment_length"]) waveform.resize(first_bytes);
    knob["lit_uploads"] += std::any_of(waveform.begin(), waveform.end(), [](char byte) { return byte != 0; });
    card.sequencer.store_slot(slot, std::move(waveform));
    card.is_transferring = false;
    card.buffer = nullptr;
    knob["highest_slot"] = std::max(knob["highest_slot"], slot);
    return ERR_OK;
}

uint32_t write_step(int64_t index, int64_t entry) {
    if (!card.is_set_up || !in_sequence_mode()) return violate("a step written out of turn");
    const std::string violation = card.sequencer.write_step(index, entry);
    return violation.empty() ? ERR_OK : violate(violation);
}

int64_t read_sequencer_status() {
    if (is_playing() && card.stale_reads_left > 0) card.stale_reads_left--;
    return card.status;
}

// Commands

uint32_t write_setup() {
    for (int output = 0; output < max_outputs; output++)
        if (is_active(output) && reg(SPC_CH0_STOPLEVEL + output) != SPCM_STOPLVL_ZERO)
            return violate("stop level is not zero");
    if (const uint32_t error = in_sequence_mode() ? set_up_sequencer() : set_up_stream()) return error;
    const std::string violation =
        decoder.set_up({reg(SPCM_X0_MODE), reg(SPCM_X0_MODE + 1), reg(SPCM_X0_MODE + 2)}, reg(SPC_CHENABLE));
    if (!violation.empty()) return violate(violation);
    if (knob["rate_step"]) reg(SPC_SAMPLERATE) -= reg(SPC_SAMPLERATE) % knob["rate_step"];
    sample_bytes = bytes_per_value * active_outputs();
    card.is_set_up = true;
    return ERR_OK;
}

uint32_t start_card(bool enables_trigger) {
    if (card.is_armed || !enables_trigger) return violate("started twice, or with no trigger enabled");
    if (!in_sequence_mode() && (!card.is_transferring || fill_level() <= min_start_fill_level))
        return violate("card started before its buffer was full");
    card.is_armed = true;
    card.has_triggered = false;
    knob["starts"]++;
    if (in_sequence_mode()) {
        sequencer().arm(reg(SPC_SEQMODE_STARTSTEP));
        record_sequencer_violation();
    }
    if (reg(SPC_TRIG_ORMASK) & SPC_TMASK_SOFTWARE) trigger();
    if (!in_sequence_mode()) prefill();
    return ERR_OK;
}

void force_trigger() {
    const bool is_lost = knob["ignores_force"] || (card.is_transferring && knob["upload_drops_force"]);
    if (!is_lost) trigger();
}

uint32_t run_commands(int64_t bits) {
    if (bits & M2CMD_CARD_RESET) card = {};
    if (bits & M2CMD_CARD_WRITESETUP)
        if (const uint32_t error = write_setup()) return error;
    if (bits & M2CMD_DATA_STARTDMA)
        if (const uint32_t error = in_sequence_mode() ? start_upload() : start_stream_transfer()) return error;
    if (bits & M2CMD_CARD_START)
        if (const uint32_t error = start_card(bits & M2CMD_CARD_ENABLETRIGGER)) return error;
    if (bits & M2CMD_CARD_FORCETRIGGER) force_trigger();
    if (bits & M2CMD_CARD_STOP && !knob["ignores_stop"]) card.is_armed = false;
    if (bits & M2CMD_DATA_STOPDMA) {
        card.is_transferring = false;
        card.buffer = nullptr;
    }
    if (bits & M2CMD_DATA_WAITDMA) {
        if (!card.is_transferring || !reg(SPC_TIMEOUT)) return violate("waiting without DMA, or without a time-out");
        return in_sequence_mode() ? wait_for_upload() : wait_for_block();
    }
    return ERR_OK;
}

// Registers

uint32_t write_lines(int64_t levels) {
    for (int line = 0; line < line_count; line++)
        if (levels >> line & 1 && reg(SPCM_X0_MODE + line) != SPCM_XMODE_ASYNCOUT)
            return violate("writing to a line that is no output");
    knob["outputs"] = levels;
    return ERR_OK;
}

bool is_in_range(int32_t name, int64_t value) {
    for (int output = 0; output < max_outputs; output++)
        if (name == SPC_AMP0 + output * output_register_stride)
            return output < knob["channels"] && min_amplitude_mv <= value && value <= max_amplitude_mv();
    for (int line = 0; line < line_count; line++)
        if (name == SPCM_X0_MODE + line) return is_line_mode(line, value);
    if (name == SPC_TRIG_EXT0_LEVEL0) return std::abs(value) <= max_trigger_level_mv;
    if (name == SPC_CHENABLE) {
        const int count = std::popcount(uint64_t(value));
        return value >> knob["channels"] == 0 && (count == 1 || count == 2 || count == 4);
    }
    return true;
}

// The card takes any rate in silence, and then runs at one that it can make.
int64_t nearest_rate(int64_t rate) {
    constexpr int64_t gap_start = 750000000, gap_end = 757000000;
    return gap_start < rate && rate < gap_end ? gap_start : std::min(rate, max_rate());
}

uint32_t write_register(int32_t name, int64_t value) {
    if (name == SPC_M2CMD) return run_commands(value);
    if (name == SPC_DATA_AVAIL_CARD_LEN) return hand_over(value);
    if (name == SPCM_XX_ASYNCIO) return write_lines(value);
    if (SPC_SEQMODE_STEPMEM0 <= name && name <= SPC_SEQMODE_STEPMEM8191)
        return write_step(name - SPC_SEQMODE_STEPMEM0, value);
    if (!is_in_range(name, value)) return fail(ERR_VALUE, "value out of range");
    if (name == SPC_SEQMODE_WRITESEGMENT || name == SPC_SEQMODE_SEGMENTSIZE) {
        if (card.is_transferring) return violate("the segment was changed during an upload");
    } else if (card.is_armed) {
        return violate("set-up changed while running");
    }
    reg(name) = name == SPC_SAMPLERATE ? nearest_rate(value) : value;
    return ERR_OK;
}

int64_t status_bits() {
    const bool shows_trigger = card.has_triggered || (card.is_armed && knob["early_trigger_bit"]);
    const bool has_stopped = !card.is_armed && knob["starts"];  // Nothing promises this bit before the first run.
    return (shows_trigger ? M2STAT_CARD_TRIGGER : 0) | (has_stopped ? M2STAT_CARD_READY : 0);
}

int64_t features() {
    return (knob["scapp"] ? SPCM_FEAT_SCAPP : 0) | (knob["sequence"] ? SPCM_FEAT_SEQUENCE : 0) |
           (knob["netbox"] ? SPCM_FEAT_NETBOX : 0);
}

int64_t read_register(int32_t name) {
    // clang-format off
    switch (name) {
        case SPC_M2STATUS: return status_bits();
        case SPC_SEQMODE_STATUS: return read_sequencer_status();
        case SPC_DATA_AVAIL_USER_LEN: return card.buffer_bytes - (card.given_bytes - card.taken_bytes);
        case SPC_DATA_AVAIL_USER_POS: return card.buffer_bytes ? card.given_bytes % card.buffer_bytes : 0;
        case SPC_FILLSIZEPROMILLE: return fill_level();
        case SPCM_XX_ASYNCIO: return knob["inputs"] | knob["outputs"];
        case SPC_CHCOUNT: return active_outputs();
        case SPC_MIINST_MODULES: return 1;
        case SPC_MIINST_CHPERMODULE: return knob["channels"];
        case SPC_MIINST_BYTESPERSAMPLE: return bytes_per_value;
        case SPC_MIINST_BITSPERSAMPLE: return 16;
        case SPC_MIINST_MAXADCVALUE: return 32768;
        case SPC_MIINST_MINADCLOCK: return 50000000;
        case SPC_MIINST_MAXADCLOCK: return max_rate();
        case SPC_MIINST_MINEXTREFCLOCK: return 10000000;
        case SPC_MIINST_MAXEXTREFCLOCK: return 1250000000;
        case SPC_PCITYP: return knob["model_m5i"] ? TYP_M5I6357_X16 : TYP_M4I6631_X8;
        case SPC_FNCTYPE: return SPCM_TYPE_AO;
        case SPC_PCISERIALNO: return 12345;
        case SPC_PCIEXPGENERATION: return knob["generation"];
        case SPC_PCIEXPLANES: return knob["lanes"];
        case SPC_PCIEXPPAYLOAD: return knob["payload"];
        case SPC_PCIMEMSIZE: return memory_bytes;
        case SPC_PCIFEATURES: return features();
        case SPC_READAOGAINMIN: return min_amplitude_mv;
        case SPC_READAOGAINMAX: return max_amplitude_mv();
        case SPC_TRIG_EXT_AVAIL0_MIN: return -max_trigger_level_mv;
        case SPC_TRIG_EXT_AVAIL0_MAX: return max_trigger_level_mv;
        case SPC_SEQMODE_AVAILMAXSTEPS: return Sequencer::step_count;
        case SPCM_X0_AVAILMODES: return line_modes(0);
        case SPCM_X0_AVAILMODES + 1: return line_modes(1);
        case SPCM_X0_AVAILMODES + 2: return line_modes(2);
        default: return reg(name);
    }
    // clang-format on
}

// What every call on an open card does first. The lock is released while the call hangs.
uint32_t begin_call(std::unique_lock<std::mutex>& lock, void* handle) {
    while (knob["hanging_call"]) {
        lock.unlock();
        std::this_thread::sleep_for(wait_time);
        lock.lock();
    }
    if (handle != &card_handle || device_file < 0) return violate("call on a closed card");
    if (pending_error) return ERR_LASTERR;
    play(knob["pace"]);
    return count_down("failing_call") ? fail(ERR_ABORT, "the link is down") : ERR_OK;
}

bool is_emitting() {
    bool has_enabled_output = false;
    for (int output = 0; output < max_outputs; output++)
        has_enabled_output |= is_active(output) && reg(SPC_ENABLEOUT0 + output * output_register_stride);
    if (!is_playing() || !has_enabled_output) return false;
    if (!in_sequence_mode()) return card.is_last_block_lit;
    const Bytes& waveform = card.sequencer.waveform_at_output();
    return decoder.is_lit(waveform.data(), waveform.size());
}

// At the stop level of zero, the synchronous outputs are low whenever the card is not playing.
int64_t marker_levels() {
    if (!is_playing()) return 0;
    return in_sequence_mode() ? decoder.levels(card.sequencer.sample_at_output()) : card.last_marker_levels;
}

// A line that is not an output is pulled up, as all of them are after a reset.
int64_t line_levels() {
    int64_t levels = knob["outputs"] | marker_levels();
    for (int line = 0; line < line_count; line++) {
        const bool is_marker = card.is_set_up && decoder.drives(line);
        if (!is_marker && reg(SPCM_X0_MODE + line) != SPCM_XMODE_ASYNCOUT) levels |= 1 << line;
    }
    return levels;
}

}  // namespace

extern "C" {

void* spcm_hOpen(const char* name) {
    const std::lock_guard guard(mutex);
    const bool is_this_card = name == device_path || std::strcmp(name, "/dev/spcm0") == 0;
    const int file = is_this_card ? standin::open_exclusively(device_path) : standin::missing_file;
    if (file == standin::missing_file) {
        if (pending_error != ERR_BOARDINUSE) fail(ERR_NR, "no such card");
        return nullptr;
    }
    if (file == standin::file_in_use) {
        fail(ERR_BOARDINUSE, "card is in use");
        return nullptr;
    }
    device_file = file;
    pending_error = ERR_OK;
    return &card_handle;
}

void spcm_vClose(void*) {
    const std::lock_guard guard(mutex);
    if (card.is_armed || card.is_transferring) violate("closed while running");
    close(device_file);
    device_file = -1;
}

uint32_t spcm_dwGetErrorInfo_i32(void*, uint32_t*, int32_t*, char* text) {
    const std::lock_guard guard(mutex);
    if (text) std::snprintf(text, ERRORTEXTLEN, "%s", error_text.c_str());
    return std::exchange(pending_error, ERR_OK);
}

uint32_t spcm_dwSetParam_i64(void* handle, int32_t name, int64_t value) {
    std::unique_lock lock(mutex);
    const bool is_wait = name == SPC_M2CMD && value == M2CMD_DATA_WAITDMA;
    if (is_wait && (!in_sequence_mode() || card.upload_waits_left > 0)) {
        lock.unlock();
        std::this_thread::sleep_for(wait_time);
        lock.lock();
    }
    if (const uint32_t error = begin_call(lock, handle)) return error;
    return write_register(name, value);
}

uint32_t spcm_dwGetParam_i64(void* handle, int32_t name, int64_t* value) {
    std::unique_lock lock(mutex);
    if (name == SPC_GETDRVVERSION || name == SPC_GETKERNELVERSION) {
        *value = 0x07090000 + 30000;  // Version 7.9, build 30000.
        return ERR_OK;
    }
    if (const uint32_t error = begin_call(lock, handle)) return error;
    if (name == SPC_SEQMODE_STATUS && knob["error"]) return fail(uint32_t(knob["error"]), "the link is down");
    *value = read_register(name);
    return ERR_OK;
}

uint32_t spcm_dwGetParam_ptr(void*, int32_t, void* text, uint64_t) {
    const std::lock_guard guard(mutex);
    std::strcpy(static_cast<char*>(text), knob["model_m5i"] ? "M5i.6357-x16" : "M4i.6631-x8");
    return ERR_OK;
}

uint32_t spcm_dwDefTransfer_i64(void* handle, uint32_t type, uint32_t direction, uint32_t block_bytes, void* buffer,
                                uint64_t offset, uint64_t bytes) {
    std::unique_lock lock(mutex);
    if (const uint32_t error = begin_call(lock, handle)) return error;
    const uint64_t address = reinterpret_cast<uint64_t>(buffer);
    if (!card.is_set_up || card.is_transferring || type != SPCM_BUF_DATA || offset)
        return violate("transfer defined out of turn");
    if (!in_sequence_mode()) {
        if (const uint32_t error = define_ring(direction, block_bytes, address, bytes)) return error;
    } else if (direction != SPCM_DIR_PCTOCARD || block_bytes != 0 || address % host_page) {
        return violate("an upload from the wrong kind of buffer");
    }
    card.buffer = reinterpret_cast<char*>(address & ~device_tag);
    card.buffer_bytes = int64_t(bytes);
    return ERR_OK;
}

uint32_t spcm_dwSetParam_ptr() { return ERR_OK; }  // spcm writes its version to the driver's log.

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

void standin_reset(const char* path) {
    // clang-format on
    const std::lock_guard guard(mutex);
    device_path = path;
    knob = {{"sequence", 1}, {"generation", 2}, {"lanes", 8},       {"payload", 128},
            {"channels", 2}, {"pace", 3000},    {"pulse_mv", 3300}, {"lookahead", 96 * 1024}};
    card = {};
    output_log = {};
    decoder = {};
    has_replayed = false;
    violations.clear();
    pending_error = ERR_OK;
}

void standin_set(const char* name, int64_t value) {
    const std::lock_guard guard(mutex);
    const std::string key = name;
    knob[key] = value;
    if (key == "play") play(value);
    if (key == "edge" || (key == "start_pulse" && value)) receive_pulse();
}

int64_t standin_get(const char* name) {
    const std::lock_guard guard(mutex);
    const std::string key = name;
    if (key == "emitting") return is_emitting();
    if (key == "triggered") return is_playing();
    if (key == "open") return device_file >= 0;
    if (key == "logged") return int64_t(output_log.bytes.size()) / sample_bytes;
    if (key == "columns") return decoder.columns();
    if (key == "line_levels") return line_levels();
    if (key == "given_bytes") return card.given_bytes;
    return std::isdigit(name[0]) ? reg(std::stoi(key)) : knob[key];
}

const char* standin_violations() { return violations.c_str(); }

void standin_clear_violations() {
    const std::lock_guard guard(mutex);
    violations.clear();
}

// Decodes the start of the log into each sample's analogue values and its lines' levels, one bit each.
void standin_copy_log(int16_t* values, uint8_t* levels, int64_t samples) {
    const std::lock_guard guard(mutex);
    const auto* sample = reinterpret_cast<const int16_t*>(output_log.bytes.data());
    for (; samples > 0; samples--, sample += decoder.columns()) {
        for (int column = 0; column < decoder.columns(); column++) *values++ = decoder.analogue(sample, column);
        *levels++ = decoder.levels(sample);
    }
}
}
