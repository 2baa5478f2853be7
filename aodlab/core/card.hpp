// The loop's second plug-in point: whatever takes blocks of samples.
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

// All but wake() run on the loop's thread. They throw for a driver's error, which ends the stream.
class Card {
public:
    enum Status { ready, not_yet, underrun };

    Card(int axes, double rate, int block_samples) : axes(axes), rate(rate), block_samples(block_samples) {}
    virtual ~Card() = default;

    virtual void start() = 0;  // and again after an underrun; output begins once the buffers are full
    virtual Status acquire(const Demand& demand, int16_t*& block) = 0;  // waits a fraction of a second at most
    virtual Status commit() = 0;
    virtual int64_t backlog() = 0;  // samples committed but not yet output
    virtual bool trigger_edge() = 0;
    virtual void set_marker(bool high) = 0;
    virtual void stop() noexcept = 0;  // leaves the output at zero
    virtual void wake() {}

    const int axes;
    const double rate;
    const int block_samples;
};

}  // namespace aod
