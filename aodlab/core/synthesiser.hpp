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
    static constexpr int max_pieces = 512;
    static constexpr int arena_size = 4 * table_rows * max_tones;

    const Model* model;
    int axes, count, used;
    Piece pieces[max_pieces];
    alignas(64) double arena[arena_size];
};

struct Levels {
    double energy[2] = {};  // sum of squared samples, LSB^2
    int64_t clipped = 0;

    AOD_INLINE void operator+=(const Levels& more) {
        energy[0] += more.energy[0];
        energy[1] += more.energy[1];
        clipped += more.clipped;
    }
};

// `block` is the card's memory, interleaved int16. It may be on a GPU, so only the synthesiser touches it.
// These calls run in the loop: they allocate nothing, and throw only for a fault that ends the stream.
class Synthesiser {
public:
    virtual ~Synthesiser() = default;
    virtual void attach() {}  // once, on the thread that will render
    virtual Levels render(const Batch& batch, int16_t* block) = 0;
    virtual void attenuate(int16_t* block, int samples, int axes, const float (&gain)[2]);
    virtual void fetch(const int16_t* from, int values, int16_t* host);
};

}  // namespace aod
