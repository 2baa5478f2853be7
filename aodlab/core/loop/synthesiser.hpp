// The loop's first plug-in point: whatever turns tone tables into samples.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "model.hpp"

namespace aod {

// A calibration at one sample rate. Immutable once built.
struct Model {
    uint64_t id;
    ModelConstants constants;
    double low, high;     // Hz
    double smooth_sweep;  // turns a sample over which alpha and beta follow a quintic
    double xi0, xi[2];
    std::vector<double> alpha[2], beta[2];
    std::vector<Cell> cells[2];
    std::vector<double> least_alpha[2];  // over each of `zones` equal parts of the band
    double most_beta[2];
    static constexpr int zones = 64;
};

// Consecutive pieces of one block, with everything needed to synthesise them.
struct Batch {
    static constexpr int arena_size = 4 * table_rows * max_tones;

    const Model* model = nullptr;
    int axes = 0;
    int count = 0;                    // of pieces
    int used = 0;                     // of the arena
    double mean_square_limit = 1e30;  // LSB^2; see SampleStats::excess
    Span spans[max_spans];
    alignas(64) double arena[arena_size];
};

// What a synthesiser measured of the samples that it made.
struct SampleStats {
    static constexpr int stretch = 2048;

    double energy[2] = {};  // sum of squared samples, LSB^2
    double excess[2] = {};  // energy above the batch's limit, summed over stretches of at most `stretch` samples
    int64_t clipped = 0;

    AOD_INLINE void add_stretch(int a, double its_energy, double allowed) {
        energy[a] += its_energy;
        if (!(its_energy <= allowed)) excess[a] += its_energy - allowed;
    }

    AOD_INLINE void operator+=(const SampleStats& more) {
        for (int a = 0; a < 2; a++) {
            energy[a] += more.energy[a];
            excess[a] += more.excess[a];
        }
        clipped += more.clipped;
    }
};

// `block` is the card's memory, interleaved int16. It may be on a GPU, so only the synthesiser touches it.
// These calls run in the loop: they allocate nothing, and throw only for a fault that ends the stream.
class Synthesiser {
public:
    virtual ~Synthesiser() = default;
    virtual void attach() {}  // once, on the thread that will render
    virtual SampleStats render(const Batch& batch, int16_t* block) = 0;
    virtual bool prefers_multiple_blocks() const { return false; }  // of several blocks in one batch
    virtual bool blocks_on_host() const { return true; }
    virtual void fetch(const int16_t* block, int values, int16_t* host);
    virtual void store(const int16_t* host, int values, int16_t* block);
};

}  // namespace aod
