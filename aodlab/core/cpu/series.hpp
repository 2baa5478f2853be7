// Expands a vector of tones over one tile, as float32 power series in hops from the tile's middle.
#pragma once

#include "envelope.hpp"
#include "points.hpp"

namespace aod {
namespace {

// A Taylor series replaces the square root of a share if its last term, and the amplitude's whole change from the
// middle of the tile to either end, are below these fractions of the amplitude.
constexpr float max_last_term = 2e-4f;
constexpr float max_series_change = 0.05f;

// What the tones of a tile have in common.
struct TileGeometry {
    double middle;      // the age at the middle, in samples
    int hop;            // samples
    float half_length;  // hops from the middle to either end
    float extent;       // half_length plus the reach of the interpolation filter
    float pass;         // half the width of that filter's pass band, in turns per hop
    int first_band;
    int bands;
};

// Returns which tones are lit anywhere in the interval.
AOD_INLINE Ints is_lit(const Floats (&share)[max_terms]) {
    Floats size = {};
    for (const Floats& term : share) size += magnitude(term);
    return size > 0.f;
}

// Returns a bound on how far a series departs from its constant term between -x and x.
template <int Terms>
AOD_INLINE Floats change_bound(const Floats (&series)[Terms], float x) {
    Floats change = {};
    AOD_UNROLL for (int k = Terms - 1; k > 0; k--)
        change = (change + magnitude(series[k])) * x;
    return change;
}

// Returns a bound on how far a tone's frequency departs from its value at the middle between -x and x, in turns per
// hop.
AOD_INLINE Floats sweep_bound(const PhaseSeries& phase, float x) {
    Floats sweep = {};
    AOD_UNROLL for (int k = phase_terms - 1; k >= 2; k--)
        sweep = (sweep + float(k) * magnitude(phase[k])) * x;
    return sweep;
}

// One tone vector over one tile.
struct ToneSeries {
    PhaseSeries phase;            // turns
    Floats share[max_terms];      // the amplitude's square
    Floats amplitude[max_terms];  // valid only in the lanes of `smooth`
    Floats offset;                // from the centre of the sub-band, in turns per hop
    Ints band;                    // the sub-band, counted from the plan's first
    unsigned lit;                 // the lanes whose tones are lit
    unsigned banked;              // the lit lanes that stay in their pass band, and have not been added to the bank yet
    unsigned smooth;              // the lanes whose amplitude a quintic follows

    AOD_INLINE void expand(const AxisTable& axis, int vector, const Floats (&fitted_share)[max_terms],
                           const Envelope& envelope, const TileGeometry& tile) {
        const Ints in_pass_band = expand_phase(axis, vector, tile);
        expand_share(fitted_share, envelope, tile);
        lit = lane_mask(is_lit(fitted_share));
        banked = lit & lane_mask(in_pass_band);
    }

    // Sets the amplitude to the Taylor series of the share's square root, and finds for which tones that is accurate
    // between -x and x.
    AOD_INLINE void expand_amplitude(float x) {
        amplitude[0] = square_root(share[0]);
        constexpr float tiny_amplitude = 1e-15f;  // This avoids a division by zero for a dark tone.
        const Floats scale = 0.5f / (amplitude[0] + tiny_amplitude);
        AOD_UNROLL for (int k = 1; k < max_terms; k++) {
            Floats remainder = share[k];
            AOD_UNROLL for (int j = 1; j < k; j++)
                remainder -= amplitude[j] * amplitude[k - j];
            amplitude[k] = remainder * scale;
        }
        const Floats last_term = magnitude(amplitude[max_terms - 1]) * (x * x * x * x * x);
        smooth = lane_mask((last_term < max_last_term * amplitude[0]) &
                           (change_bound(amplitude, x) < max_series_change * amplitude[0]));
    }

private:
    // Sets the phase, the sub-band and the offset, and returns which tones stay in their pass band.
    AOD_INLINE Ints expand_phase(const AxisTable& axis, int vector, const TileGeometry& tile) {
        Doubles turns[phase_terms] = {axis.row(phase_row, vector)};
        AOD_UNROLL for (int k = 1; k < phase_terms; k++)
            turns[k] = axis.row(frequency_row + k - 1, vector) * (1. / k);
        shift_series(turns, tile.middle);
        // The points lie at odd multiples of half a hop from the middle. Each whole turn per hop therefore adds just
        // half a turn to the phase at every point, and can be dropped from the frequency.
        const Doubles advance = turns[1] * double(tile.hop);
        const Doubles wrapped_advance = wrap_turns(advance);
        phase[0] = narrow(wrap_turns(turns[0] + (advance + wrapped_advance * -1.) * 0.5));
        phase[1] = narrow(wrapped_advance);
        double scale = tile.hop;
        AOD_UNROLL for (int k = 2; k < phase_terms; k++) {
            scale *= tile.hop;
            phase[k] = narrow(turns[k] * scale);
        }
        // The centres of the sub-bands are half a turn per hop apart.
        const Floats from_centre = wrap_turns(2.f * phase[1]);
        const Floats band_position = 2.f * narrow(advance) - from_centre;
        const Floats index = band_position - wrap_turns(band_position) - float(tile.first_band);
        offset = 0.5f * from_centre;
        band = __builtin_convertvector(index, Ints);
        const Floats max_offset = sweep_bound(phase, tile.extent) + magnitude(offset);
        return (max_offset <= tile.pass) & (index >= 0.f) & (index < float(tile.bands));
    }

    // Re-expands the envelope's quintic about the middle of the tile.
    AOD_INLINE void expand_share(const Floats (&fitted)[max_terms], const Envelope& envelope,
                                 const TileGeometry& tile) {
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
};

}  // namespace
}  // namespace aod
