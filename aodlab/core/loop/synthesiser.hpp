// The interface between the streaming loop and a back end. The loop describes the coming samples as a Batch of tone
// tables, and a Synthesiser turns the batch into samples. core/cpu and core/cuda each implement one.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "model.hpp"

namespace aod {

// A calibration, prepared for one sample rate. It never changes once make_model() has built it.
struct Model {
    static constexpr int zones = 64;  // The band is divided into this many equal zones for `min_alpha`.

    uint64_t id;  // No two models in a process have the same id.
    ModelConstants constants;
    double low, high;     // The edges of the calibrated band, in Hz.
    double smooth_sweep;  // Alpha and beta follow a quintic over this frequency range, in turns per sample.
    double xi0, xi[2];    // The coupling's strength, and its centre on each axis as a position in the band.
    double ceiling;       // The load up to which a balance may drive an axis.
    std::vector<double> alpha[2], beta[2];  // Each axis's tables, at evenly spaced frequencies from low to high.
    std::vector<Cell> cells[2];             // The same tables in float32, for the kernels.

    // The checks use these bounds to accept most segments without a search.
    std::vector<double> min_alpha[2];  // The smallest alpha in each zone.
    double max_beta[2];                // The largest beta in the band.
};

// Consecutive spans of one block, with everything that is needed to synthesise them.
struct Batch {
    static constexpr int arena_size = 4 * table_rows * max_tones;

    const Model* model = nullptr;
    int axes = 0;
    int count = 0;                    // The number of spans.
    int used = 0;                     // The number of doubles of the arena that are in use.
    double mean_square_limit = 1e30;  // The power guard's limit in LSB^2, from which SampleStats::excess is counted.
    Span spans[max_spans];
    alignas(64) double arena[arena_size];  // The storage for the spans' tone tables.
};

// What a synthesiser has measured of the samples that it made, for the power guard and the count of clipped values.
struct SampleStats {
    static constexpr int stretch = 2048;  // The excess is measured over stretches of at most this many samples.

    double energy[2] = {};  // Each axis's sum of squared samples, in LSB^2.
    double excess[2] = {};  // Each axis's energy above the batch's limit, summed over the stretches that exceed it.
    int64_t clipped = 0;    // The number of values that were saturated.

    // Adds the energy of one stretch of axis `a`. The comparison is written so that a NaN counts as an excess.
    AOD_INLINE void add_stretch(int a, double stretch_energy, double allowed) {
        energy[a] += stretch_energy;
        if (!(stretch_energy <= allowed)) excess[a] += stretch_energy - allowed;
    }

    AOD_INLINE void operator+=(const SampleStats& other) {
        for (int a = 0; a < 2; a++) {
            energy[a] += other.energy[a];
            excess[a] += other.excess[a];
        }
        clipped += other.clipped;
    }
};

// A back end that turns batches into samples.
//
// `block` points into the card's ring buffer, which holds int16 values with the axes interleaved. That memory may be
// on a GPU, so other code must go through fetch() and store() unless blocks_on_host() is true. The methods run on the
// streaming thread: they must not allocate, and they throw only for a fault that ends the stream.
class Synthesiser {
public:
    virtual ~Synthesiser() = default;

    // Prepares the calling thread for rendering. It is called before that thread's first render().
    virtual void attach() {}
    // Writes the batch's samples to their places in the block, and returns what it measured of them.
    virtual SampleStats render(const Batch& batch, int16_t* block) = 0;
    // Returns whether it is faster to render several adjacent blocks as one batch than one by one.
    virtual bool prefers_multiple_blocks() const { return false; }
    // Returns whether it can render the spans of a ScaledRun.
    virtual bool takes_scaled_runs() const { return false; }
    // Returns whether the blocks are in the computer's main memory.
    virtual bool blocks_on_host() const { return true; }
    // Copies values from a block to main memory.
    virtual void fetch(const int16_t* block, int values, int16_t* host);
    // Copies values from main memory to a block.
    virtual void store(const int16_t* host, int values, int16_t* block);
};

}  // namespace aod
