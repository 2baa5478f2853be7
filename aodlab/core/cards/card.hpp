// The loop's second plug-in point: whatever takes blocks of samples. A card of another make includes this file alone.
#pragma once

#include <cstdint>

namespace aod {

// Why the loop wants a block. A real card has its own pace and takes no notice.
struct Demand {
    bool urgent;     // a request or a recording is waiting
    bool playing;    // a sequence is under way
    bool repeating;  // a looped sequence has been through once
    double cost;     // seconds that the last block took
};

// All but wake() run on the loop's thread. They throw a std::exception for a driver's error, which ends the stream.
class Card {
public:
    enum Status { ready, not_yet, underrun };
    static constexpr int interface_version = 1;

    Card(int axes, double rate, int block_samples) : axes(axes), rate(rate), block_samples(block_samples) {}
    virtual ~Card() = default;

    // Also called after an underrun. Output begins once the buffers are full.
    virtual void start() = 0;
    // Points `block` at room for block_samples interleaved samples. Waits a fraction of a second at most.
    virtual Status acquire(const Demand& demand, int16_t*& block) = 0;
    virtual Status commit() = 0;
    virtual int64_t backlog() = 0;     // samples committed but not yet output
    virtual void stop() noexcept = 0;  // leaves the output at zero

    virtual bool trigger_edge() { return false; }
    virtual void set_marker(bool) {}
    // How many blocks it takes in turn and leaves as they are, so that silence need be written only once; or 0.
    virtual int ring_blocks() const { return 0; }
    // After acquire(): how many blocks are free in one piece from that one on. The loop may fill several at once, and
    // then commits each.
    virtual int blocks_free(const Demand&) { return 1; }
    virtual void wake() {}  // from any thread: the demand has changed

    const int built_for = interface_version;
    const int axes;
    const double rate;  // samples a second
    const int block_samples;
};

}  // namespace aod
