// The benchmark's baseline: the plain way to synthesise, tuned for the same instruction set as the kernel. It evaluates
// every tone at every sample. It does less than the kernel, since it has one axis, linear chirps and no model.
#pragma once

#include "kernel.hpp"
#include "simd.hpp"

namespace aod {
namespace {

// Writes `count` samples, which must be a multiple of plain_granule.
#ifndef __clang__
// The instruction scheduling that helps the kernel would make this loop a sixth slower.
__attribute__((optimize("no-schedule-insns")))
#endif
void synthesise_plainly(const PlainTone* tones, int tone_count, int count, int16_t* out) {
    // A stretch is as long as the registers can hold its sums. Its phases are expanded about its middle, in float64.
    constexpr int vectors = lanes == 16 ? 16 : 8;
    constexpr int stretch = vectors * lanes;
    static_assert(plain_granule % stretch == 0);
    for (int first = 0; first < count; first += stretch) {
        const double middle = first + stretch / 2;
        Floats sum[vectors] = {};
        for (int i = 0; i < tone_count; i++) {
            const PlainTone& tone = tones[i];
            const double frequency = tone.frequency + tone.chirp * middle;
            const double turns = tone.phase + 0.5 * (tone.frequency + frequency) * middle;
            const float phase[3] = {float(turns - __builtin_rint(turns)), float(frequency), float(0.5 * tone.chirp)};
            const float amplitude[2] = {float(tone.amplitude + tone.slope * middle), float(tone.slope)};
            AOD_UNROLL for (int v = 0; v < vectors; v++) {
                const Floats k = lane_numbers() + float(v * lanes - stretch / 2);
                const Floats t = wrap_turns(horner(phase, k));
                sum[v] += horner(amplitude, k) * scaled_cosine(t * t);
            }
        }
        AOD_UNROLL for (int v = 0; v < vectors; v++) {
            const Words rounded = Words(sum[v] * cosine_scale + rounding_offset);
            store(out + first + v * lanes, __builtin_convertvector(rounded, Shorts));
        }
    }
}

}  // namespace
}  // namespace aod
