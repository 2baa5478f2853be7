// One period of a still segment, kept as it is first rendered and copied from then on.
#pragma once

#include "../platform.hpp"
#include "cursor.hpp"
#include "periods.hpp"

namespace aod {

class HoldCopy {
public:
    // `ring_blocks` is how many blocks the card takes in turn and leaves as they are, or 0 if that is not known.
    HoldCopy(int axes, double rate, int block_samples, int ring_blocks);

    void forget() { kept_ = 0; }
    void restart() { silent_blocks_ = 0; }  // the card begins its ring anew

    // Fills the cursor's next block if it can, and then gives its levels. Call it for every block.
    std::optional<SampleStats> copy(const Cursor& cursor, int16_t* block);
    // Offers the block that the cursor has just passed, as it was rendered.
    void keep(const Cursor& cursor, const int16_t* block, const SampleStats& levels);

private:
    bool covers_block(const Cursor& cursor) const;

    const int axes_;
    const int block_samples_;
    const int ring_blocks_;
    const int64_t room_;  // samples
    const Memory memory_;
    uint64_t changes_ = 0;  // the cursor's count, which tells one segment from the next
    int64_t start_ = 0;     // within the segment
    int64_t kept_ = 0;
    int64_t silent_blocks_ = 0;  // in a row
    SampleStats levels_;         // the mean energy and the worst excess of a block
    bool steady_ = false;        // throughout the block that is being made
};

}  // namespace aod
