// A vector of tones over one tile, as float32 series in hops from the tile's middle.
#pragma once

#include "envelope.hpp"
#include "points.hpp"

namespace aod {
namespace {

constexpr float cubic_error = 4e-5f;   // of an amplitude, where a cubic stands in for a root
constexpr float cubic_change = 0.02f;  // the most that such an amplitude may change over a tile

// What a tile's tones have in common.
struct Tile {
    double middle;  // the age there, in samples
    int hop;        // samples
    float reached;  // hops from the middle to either end
    float extent;   // the same, with the filter's reach
    float pass;     // of that filter, turns a hop
    int first_band, bands;
};

AOD_INLINE Ints lit(const Floats (&share)[max_terms]) {
    Floats size = {};
    for (const Floats& term : share) size += magnitude(term);
    return size > 0.f;
}

// The most that a series' value differs from its first term, up to x.
template <int Terms>
AOD_INLINE Floats change_up_to(const Floats (&series)[Terms], float x) {
    Floats change = {};
    AOD_UNROLL for (int k = Terms - 1; k > 0; k--)
        change = (change + magnitude(series[k])) * x;
    return change;
}

// The same for the slope of a phase: how far a tone chirps.
AOD_INLINE Floats chirp_up_to(const PhaseSeries& phase, float x) {
    Floats chirp = {};
    AOD_UNROLL for (int k = phase_terms - 1; k >= 2; k--)
        chirp = (chirp + float(k) * magnitude(phase[k])) * x;
    return chirp;
}

struct ToneSeries {
    PhaseSeries phase;              // turns
    Floats share[max_terms];        // the amplitude's square
    Floats amplitude[cubic_terms];  // for the gentle lanes
    Floats offset;                  // from the centre of the sub-band, turns a hop
    Ints band;                      // counted from the plan's first
    unsigned live;                  // lanes that make any sound
    unsigned banked;                // those that stay in their pass band, and that no one has taken yet
    unsigned gentle;                // those whose amplitude a cubic follows

    AOD_INLINE void expand(const Axis& axis, int group, const Floats (&its_share)[max_terms], const Envelope& envelope,
                           const Tile& tile) {
        const Ints fits = expand_phase(axis, group, tile);
        expand_share(its_share, envelope, tile);
        live = lanes_of(lit(its_share));
        banked = live & lanes_of(fits);
        gentle = lanes_of(take_root(tile.reached));
    }

private:
    // Returns which tones stay in their pass band.
    AOD_INLINE Ints expand_phase(const Axis& axis, int group, const Tile& tile) {
        Doubles turns[phase_terms] = {axis.row(phase_row, group)};
        AOD_UNROLL for (int k = 1; k < phase_terms; k++)
            turns[k] = axis.row(frequency_row + k - 1, group) * (1. / k);
        shift_series(turns, tile.middle);
        // Whole turns a hop drop out, but for a half turn each, since the points lie at half hops from the middle.
        const Doubles advance = turns[1] * double(tile.hop);
        const Doubles kept = fraction(advance);
        phase[0] = narrow(fraction(turns[0] + (advance + kept * -1.) * 0.5));
        phase[1] = narrow(kept);
        double scale = tile.hop;
        AOD_UNROLL for (int k = 2; k < phase_terms; k++) {
            scale *= tile.hop;
            phase[k] = narrow(turns[k] * scale);
        }
        // Sub-bands are half a turn a hop apart.
        const Floats from_centre = fraction(2.f * phase[1]);
        const Floats place = 2.f * narrow(advance) - from_centre;
        const Floats index = place - fraction(place) - float(tile.first_band);
        offset = 0.5f * from_centre;
        band = __builtin_convertvector(index, Ints);
        const Floats detuning = chirp_up_to(phase, tile.extent) + magnitude(offset);
        return (detuning <= tile.pass) & (index >= 0.f) & (index < float(tile.bands));
    }

    AOD_INLINE void expand_share(const Floats (&fitted)[max_terms], const Envelope& envelope, const Tile& tile) {
        const float origin = float((tile.middle - envelope.centre) / envelope.half);
        const float step = float(tile.hop / envelope.half);
        Floats c[max_terms];
        std::memcpy(c, fitted, sizeof c);
        AOD_UNROLL for (int i = 0; i < max_terms - 1; i++)
            for (int k = max_terms - 2; k >= i; k--) c[k] += c[k + 1] * origin;
        float power = 1;
        AOD_UNROLL for (int k = 0; k < max_terms; k++) {
            share[k] = c[k] * power;
            power *= step;
        }
    }

    // Returns which amplitudes change so little up to x that a cubic will do.
    AOD_INLINE Ints take_root(float x) {
        Floats series[max_terms] = {root(share[0])};
        const Floats scale = 0.5f / (series[0] + 1e-15f);
        AOD_UNROLL for (int k = 1; k < max_terms; k++) {
            Floats rest = share[k];
            AOD_UNROLL for (int j = 1; j < k; j++)
                rest -= series[j] * series[k - j];
            series[k] = rest * scale;
        }
        // Folded into the lower terms as Chebyshev polynomials fold, the last two leave an eighth and a sixteenth.
        const float q = x * x;
        const Floats fourth = series[4] * (q * q);
        const Floats fifth = series[5] * (q * q * x);
        const Floats lost = magnitude(fourth) / 8 + magnitude(fifth) / 16;
        amplitude[0] = series[0] - fourth / 8;
        amplitude[1] = series[1] - series[5] * (5 * q * q / 16);
        amplitude[2] = series[2] + series[4] * q;
        amplitude[3] = series[3] + series[5] * (5 * q / 4);
        return (lost < cubic_error * series[0]) & (change_up_to(series, x) < cubic_change * series[0]);
    }
};

}  // namespace
}  // namespace aod
