// How the stand-in card splits a sample into its analogue values and its synchronous digital outputs. The layout comes
// from the registers of the X lines alone.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <string>

#include "spcm_registers.hpp"

class MarkerDecoder {
public:
    static constexpr int line_count = 3;

    // Takes the layout from the lines' modes and the mask of enabled outputs. Returns the rule that they break, if any.
    std::string set_up(const std::array<int64_t, line_count>& modes, uint64_t enabled_outputs) {
        *this = {};
        columns_ = std::popcount(enabled_outputs);
        for (int line = 0; line < line_count; line++) {
            if (!(modes[line] & SPCM_XMODE_DIGOUT)) continue;
            const uint64_t output_mask = (modes[line] & SPCM_XMODE_DIGOUTSRC_CHMASK) / SPCM_XMODE_DIGOUTSRC_CH0;
            const uint64_t bit_mask = (modes[line] & SPCM_XMODE_DIGOUTSRC_BITMASK) / SPCM_XMODE_DIGOUTSRC_BIT15;
            if (!std::has_single_bit(output_mask) || !std::has_single_bit(bit_mask))
                return "a digital output needs one source channel and one source bit";
            if (!(output_mask & enabled_outputs)) return "a digital output's source channel is not enabled";
            const int bits_above = std::countr_zero(bit_mask);
            if (bits_above >= line_count) return "a digital output can follow only bit 15, 14 or 13";
            const int column = std::popcount(enabled_outputs & (output_mask - 1));
            sources_[line] = {column, top_bit - bits_above};
            shifts_[column] = std::max(shifts_[column], bits_above + 1);
        }
        return "";
    }

    int columns() const { return columns_; }
    bool drives(int line) const { return sources_[line].column >= 0; }

    // Returns the value that reaches a channel's converter.
    int16_t analogue(const int16_t* sample, int column) const {
        return int16_t(uint16_t(sample[column]) << shifts_[column]);
    }

    // Returns the levels of the lines, one bit each.
    uint8_t levels(const int16_t* sample) const {
        uint8_t levels = 0;
        for (int line = 0; line < line_count; line++)
            if (drives(line)) levels |= (uint16_t(sample[sources_[line].column]) >> sources_[line].bit & 1) << line;
        return levels;
    }

    // Returns whether any of these samples puts out rf.
    bool is_lit(const char* bytes, int64_t byte_count) const {
        const auto* values = reinterpret_cast<const int16_t*>(bytes);
        for (int64_t start = 0; start < byte_count / int64_t(sizeof(int16_t)); start += columns_)
            for (int column = 0; column < columns_; column++)
                if (analogue(values + start, column)) return true;
        return false;
    }

private:
    static constexpr int top_bit = 15;
    static constexpr int max_columns = 4;

    struct Source {
        int column = -1, bit = 0;
    };

    int columns_ = 2;
    std::array<Source, line_count> sources_;
    std::array<int, max_columns> shifts_{};
};
