// The interface between the CPU kernels and the rest of the core. The kernel is compiled once for each instruction set.
//
// docs/synthesis.md explains the method, and defines the terms that this folder uses.
#pragma once

#include "../loop/synthesiser.hpp"

namespace aod {

constexpr int tile_hops = 768;   // hops in the longest tile
constexpr int max_hop = 128;     // samples
constexpr int hop_step = 32;     // The filter bank makes a multiple of this many samples in a hop.
constexpr int max_bands = 34;    // sub-bands
constexpr int short_taps = 6;    // of the interpolation filters that droop
constexpr int max_taps = 16;     // of the flat interpolation filter
constexpr int second_taps = 12;  // of the second-level bank's interpolation filter

// The flat upsampler's filter is symmetric, so its taps come in pairs. The kernels have code for these numbers of
// pairs.
constexpr int upsampler_pairs[] = {7, 10, 12};
constexpr int max_upsampler_pairs = 12;

// The hops in one coarse hop of the second-level bank, for kernels with up to 8 lanes and for those with 16.
constexpr int second_factors[] = {8, 16};
constexpr int max_factor = 16;

// The factors that scaled_cosine and scaled_sine in simd.hpp leave out.
constexpr float cosine_scale = 45.6465603f;
constexpr float sine_scale = 32.781401f;

// The filter bank's design, as aodlab/synthesis/filter_bank.py computes it. The index r counts samples within a hop.
struct BankPlan {
    // An interpolation filter.
    struct Filter {
        int taps;
        float response[5];     // as a power series in the square of the offset, which is in turns per hop
        float droop_slope[2];  // the same for the derivative of -ln(response), divided by the offset
        float pass;            // half the width of the pass band, in turns per hop
        alignas(64) float weight[2][max_taps][max_hop / 2];  // [first half of a hop, second half reversed][tap][r]
    };

    // The upsampler that droops. Its series are in a position that runs from -1 to 1 over the range that it serves.
    struct ShortUpsampler {
        int odd_pairs;          // 2 or 3, or 0 if there is no such filter for this band, and the response is 1
        float even_weights[2];  // of the pairs around the sample itself, whose weight is 1
        float odd_weights[3];
        float position_of_zero;
        float positions_per_turn;  // for a frequency in turns per hop
        float response[7];
        float droop_slope[3];  // the derivative of -ln(response) with respect to the frequency in turns per hop
    };

    // The design of a second-level bank. Here r counts hops within a coarse hop.
    struct SecondLevel {
        float pass;  // half the width of the pass band, in turns per coarse hop
        alignas(64) float weight[2][second_taps][max_factor];          // [parity of the sub-band][tap][r]
        alignas(64) float twiddle[max_factor / 2 + 1][2][max_factor];  // [bin][cosine, sine][r]
    };

    int hop;     // samples, or 0 to synthesise every tone sample by sample
    int stride;  // 2 if the bank makes only the even samples and the upsampler the odd ones, and 1 otherwise
    int pairs;   // of the upsampler's taps
    float upsampler_weights[max_upsampler_pairs];  // the upsampler's weights, from the innermost pair outwards
    int first_band;                                // the number of the lowest sub-band
    int bands;                                     // how many sub-bands there are

    // The short filters serve still tones and gentle changes, and the flat one all others. Their pass bands are ever
    // wider.
    enum { still, gentle, flat, filters };
    Filter filter[filters];
    ShortUpsampler short_upsampler;

    // The indices are [sub-band][cosine, sine][r]. The values include cosine_scale and sine_scale.
    alignas(64) float twiddle[max_bands][2][max_hop / 2];
    SecondLevel second_level[2];  // one for each of second_factors
};

// A tone of the benchmark's baseline, in turns, samples and LSB.
struct PlainTone {
    double phase, frequency, chirp, amplitude, slope;
};
constexpr int plain_granule = 256;  // samples

// The entry points of one build of the kernel.
struct Kernel {
    // The size of the workspace that each thread needs. It must be zeroed, and aligned to 64 bytes.
    size_t workspace_bytes;
    // Writes samples [begin, end) of the block.
    SampleStats (*render)(void* workspace, const BankPlan&, const Batch&, int begin, int end, int16_t* block);
    // The benchmark's baseline; see plain_synthesis.hpp.
    void (*synthesise_plainly)(const PlainTone* tones, int tone_count, int count, int16_t* out);
};

}  // namespace aod
