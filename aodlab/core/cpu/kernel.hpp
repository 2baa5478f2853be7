// What the rest of the core sees of the CPU kernels, which are compiled once for each instruction set.
#pragma once

#include "../loop/synthesiser.hpp"

namespace aod {

constexpr int tile_hops = 768;
constexpr int max_hop = 128;  // samples
constexpr int hop_step = 32;  // the bank makes a multiple of this many samples in a hop
constexpr int max_bands = 34;
constexpr int usual_taps = 12;
constexpr int max_taps = 16;
constexpr int upsampler_pairs[] = {7, 10, 12};  // the lengths of that filter that the kernels have
constexpr int max_upsampler_pairs = 12;
constexpr int second_factors[] = {8, 16};  // hops in one of the second level's: for up to 8 lanes, and for 16
constexpr int max_factor = 16;

constexpr float cosine_scale = 45.6465603f;
constexpr float sine_scale = 32.781401f;  // see scaled_cosine

// The filter bank's design, made in aodlab/synthesis/bank.py.
struct BankPlan {
    struct Filter {
        int taps;
        float pass;                                          // half width of the pass band, turns a hop
        alignas(64) float weight[2][max_taps][max_hop / 2];  // [first half of a hop, second half reversed][tap][r]
    };
    struct SecondLevel {
        float pass;                                                    // turns a coarse hop
        alignas(64) float weight[2][usual_taps][max_factor];           // [parity of the sub-band][tap][r]
        alignas(64) float twiddle[max_factor / 2 + 1][2][max_factor];  // [cell][cosine, sine][r]
    };
    int hop;     // samples; 0 leaves every tone to the per-sample kernel
    int stride;  // 2 if the band is low enough for the bank to make every other sample only
    int pairs;   // of weights that then fill in the rest
    float halfway[max_upsampler_pairs];
    int first_band, bands;
    enum { still, slow, fast, filters };  // ever wider, for tones that chirp
    Filter filter[filters];
    alignas(64) float twiddle[max_bands][2][max_hop / 2];  // [sub-band][cosine, sine][r], times their scales
    SecondLevel second_level[2];
};

struct Kernel {
    size_t workspace;  // bytes, zeroed and aligned to 64
    // Writes samples [begin, end) of the block.
    SampleStats (*render)(void* workspace, const BankPlan&, const Batch&, int begin, int end, int16_t* block);
    // Runs about `count` independent multiply-adds, to measure the core's peak rate.
    float (*multiply_add)(int64_t count);
};

}  // namespace aod
