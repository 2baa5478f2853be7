// Markers are digital outputs of the card that change in step with the rf. The card reads their levels from the highest
// bits of the samples, and shifts the remaining bits back up before it converts them.
//
// With two channels, line k is in bit 15 - k / 2 of channel k % 2. With one channel, it is in bit 15 - k. The levels of
// all lines together are an integer in which bit k is line k.
#pragma once

#include <cstdint>
#include <vector>

namespace aod {

constexpr int max_markers = 3;
constexpr int all_markers = (1 << max_markers) - 1;

// The lines that go high and those that go low at one instant. The other lines stay as they are.
struct MarkerChange {
    int high = 0;
    int low = 0;

    int apply(int levels) const { return (levels & ~low) | high; }
    // Returns the change that has the same effect as this one followed by `next`.
    MarkerChange then(MarkerChange next) const { return {next.apply(high), (low & ~next.high) | next.low}; }
};

// The last stage of the output in both modes, which puts the markers into a block of finished samples. Without lines,
// it leaves the samples as they are. It allocates only when it is constructed.
class MarkerStage {
public:
    MarkerStage(int lines, int axes, int max_samples);

    // Notes the levels of the block's next samples.
    void append(int samples, int levels);
    // Puts the levels that have been appended into the block, which must be in main memory, and starts a new block.
    void encode(int16_t* block);

private:
    const int lines_;
    const int axes_;
    std::vector<uint8_t> levels_;  // One for each sample.
    int filled_ = 0;
};

// Undoes MarkerStage::encode(). It leaves the rf in `samples`, and writes `lines` levels for each sample to `levels`.
void decode_markers(int16_t* samples, int64_t count, int axes, int lines, bool* levels);

}  // namespace aod
