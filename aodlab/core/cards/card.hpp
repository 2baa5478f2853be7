// The interface between the streaming loop and a card, which is anything that takes blocks of samples. To support a
// card of another make, derive a class from Card. This is the only header of aodlab that such a class needs.
#pragma once

#include <cstdint>

namespace aod {

// Why the loop wants a block. A simulated card may set its pace by this; a real one has a clock and ignores it.
struct Demand {
    bool urgent;     // A request or a recording is waiting.
    bool playing;    // A sequence is under way.
    bool repeating;  // An endlessly repeated sequence has completed its first lap.
    double cost;     // The seconds that it took to make the last block.
};

// A card in stream mode. The loop calls start(), then acquire() and commit() for each block, and finally stop().
//
// Every method except wake() is called on the streaming thread. To report an error of the driver, throw a
// std::exception, which ends the stream.
class Card {
public:
    enum Status { ready, not_yet, underrun };
    static constexpr int interface_version = 1;

    Card(int axes, double rate, int block_samples) : axes(axes), rate(rate), block_samples(block_samples) {}
    virtual ~Card() = default;

    // Prepares the card to take blocks. Its output should begin once its buffers are full. To restart after an
    // underrun, the loop calls stop() and then start() again.
    virtual void start() = 0;
    // Points `block` at room for block_samples samples, with the axes interleaved, and returns `ready`. If there is no
    // room within a fraction of a second, it returns `not_yet`. If the card has run out of samples, it returns
    // `underrun`.
    virtual Status acquire(const Demand& demand, int16_t*& block) = 0;
    // Hands the filled block to the card, and returns `ready` or `underrun`.
    virtual Status commit() = 0;
    // Returns the number of samples that have been committed but not yet output.
    virtual int64_t backlog() = 0;
    // Stops the card and leaves its output at zero.
    virtual void stop() noexcept = 0;

    // Returns whether a trigger has arrived at the card's input since the last call.
    virtual bool trigger_edge() { return false; }
    // Sets the level of the marker output.
    virtual void set_marker(bool) {}
    // Returns the number of blocks in the ring buffer, if the card uses them in turn and never alters them. The loop
    // then writes silence to each block only once. Otherwise it returns 0.
    virtual int ring_blocks() const { return 0; }
    // Returns how many adjacent blocks are free, starting with the one that was just acquired. The loop may fill
    // several of them at once, and then calls commit() once for each.
    virtual int blocks_free(const Demand&) { return 1; }
    // Tells the card that the demand has changed, so that acquire() can stop waiting. Any thread may call it.
    virtual void wake() {}

    const int built_for = interface_version;  // aodlab refuses a card that was compiled with another version.
    const int axes;
    const double rate;  // In samples per second.
    const int block_samples;
};

}  // namespace aod
