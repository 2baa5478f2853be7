// Makes holding a pattern nearly free. The waveform of a still segment repeats, so its first period is stored as it is
// rendered, and later blocks are copied from that instead of being synthesised.
#pragma once

#include "../platform.hpp"
#include "cursor.hpp"
#include "periods.hpp"

namespace aod {

// Stores one period of the cursor's segment. It works only with blocks in main memory.
class PeriodCache {
public:
    // `ring_blocks` is the card's Card::ring_blocks().
    PeriodCache(int axes, double rate, int block_samples, int ring_blocks);

    // Discards the stored samples.
    void clear() { stored_samples_ = 0; }
    // Notes that the card starts its ring buffer anew, so that silence has to be written to it again.
    void on_card_restart() { silent_blocks_ = 0; }

    // Fills the cursor's next block from the cache, or with silence, and returns its statistics. Returns nothing if the
    // block has to be rendered. It must be called for every block.
    std::optional<SampleStats> fill_block(const Cursor& cursor, int16_t* block);
    // Stores the block that has just been rendered, if it belongs to the period. The cursor must be at the block's end.
    void store_block(const Cursor& cursor, const int16_t* block, const SampleStats& stats);

private:
    bool is_next_block_periodic(const Cursor& cursor) const;

    const int axes_;
    const int block_samples_;
    const int ring_blocks_;
    const int64_t capacity_;  // In samples.
    const Memory memory_;
    uint64_t revision_ = 0;  // The cursor's revision when the stored samples were rendered.
    int64_t start_ = 0;      // The position of the first stored sample in its segment.
    int64_t stored_samples_ = 0;
    int64_t silent_blocks_ = 0;       // The number of consecutive silent blocks up to now.
    SampleStats stats_;               // The mean energy and the largest excess of the stored blocks.
    bool block_is_periodic_ = false;  // The result of is_next_block_periodic() for the block that is being made.
};

}  // namespace aod
