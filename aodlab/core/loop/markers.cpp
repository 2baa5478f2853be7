#include "markers.hpp"

#include <algorithm>
#include <utility>

namespace aod {
namespace {

constexpr int top_bit = 15;

// Returns how many of the lines ride on channel `a`.
constexpr int count_bits(int lines, int axes, int a) { return (lines + axes - 1 - a) / axes; }

// Rounds a value to the bits that remain for the rf, and puts the channel's lines above them.
template <int Lines, int Axes, int Channel>
int16_t encode_value(int value, int levels) {
    constexpr int bits = count_bits(Lines, Axes, Channel);
    if constexpr (bits == 0) return int16_t(value);
    constexpr int largest = INT16_MAX >> bits;
    constexpr int half_step = (1 << bits) / 2;
    int word = std::clamp((value + half_step) >> bits, -largest, largest) & (UINT16_MAX >> bits);
    for (int bit = 0; bit < bits; bit++) word |= (levels >> (Channel + bit * Axes) & 1) << (top_bit - bit);
    return int16_t(word);
}

// The numbers of lines and channels are template parameters, so that the compiler can vectorise the loop.
template <int Lines, int Axes>
void encode_block(int16_t* __restrict block, const uint8_t* __restrict levels, int count) {
    for (int k = 0; k < count; k++) {
        int16_t* sample = block + k * Axes;
        sample[0] = encode_value<Lines, Axes, 0>(sample[0], levels[k]);
        if constexpr (Axes == 2) sample[1] = encode_value<Lines, Axes, 1>(sample[1], levels[k]);
    }
}

using Encoder = void (*)(int16_t*, const uint8_t*, int);
constexpr Encoder encoders[max_markers][2] = {{encode_block<1, 1>, encode_block<1, 2>},
                                              {encode_block<2, 1>, encode_block<2, 2>},
                                              {encode_block<3, 1>, encode_block<3, 2>}};

}  // namespace

MarkerStage::MarkerStage(int lines, int axes, int max_samples)
    : lines_(lines), axes_(axes), levels_(lines > 0 ? max_samples : 0) {}

void MarkerStage::append(int samples, int levels) {
    if (lines_ == 0) return;
    std::fill_n(levels_.data() + filled_, samples, uint8_t(levels));
    filled_ += samples;
}

void MarkerStage::encode(int16_t* block) {
    if (lines_ > 0) encoders[lines_ - 1][axes_ - 1](block, levels_.data(), std::exchange(filled_, 0));
}

void decode_markers(int16_t* samples, int64_t count, int axes, int lines, bool* levels) {
    for (int64_t k = 0; k < count; k++) {
        int16_t* sample = samples + k * axes;
        for (int line = 0; line < lines; line++)
            levels[k * lines + line] = uint16_t(sample[line % axes]) >> (top_bit - line / axes) & 1;
        for (int a = 0; a < axes; a++) sample[a] = int16_t(uint16_t(sample[a]) << count_bits(lines, axes, a));
    }
}

}  // namespace aod
