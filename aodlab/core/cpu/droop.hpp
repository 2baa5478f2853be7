// Compensates each tone in advance for the droop of the short filters.
//
// A filter can be much shorter if it need only suppress the images, and may weaken the wanted signal by a known factor.
// Together, the short interpolator and the short upsampler have the response 1 / W. To make a tone A exp(i phi) come
// out, the bank must be given
//
//     A W exp(i (phi + theta)),     theta = -(A' / A) L1 - (phi'' / 2) (L2 + L1^2)
//
// Here W is taken at the tone's instantaneous frequency, and L1 and L2 are the first two derivatives of ln W with
// respect to the angular frequency. The formula leaves out terms of second order, so it serves only tones whose
// amplitudes and frequencies change gently.
#pragma once

#include "series.hpp"

namespace aod {
namespace {

// The neglected terms stay below -80 dB up to this chirp, in turns per hop per hop, and this relative change of a
// share in a hop.
constexpr float max_compensated_chirp = 1e-3f;
constexpr float max_compensated_share_slope = 0.015f;
constexpr float max_amplitude_residual = 2e-4f;  // relative
constexpr float max_phase_residual = 1.5e-5f;    // turns

class DroopCompensator {
public:
    DroopCompensator(const BankPlan& plan, const BankPlan::Filter& filter, const TileGeometry& tile)
        : upsampler_(plan.short_upsampler), filter_(filter), tile_(tile) {}

    // Replaces the amplitudes and phases of a tone vector, and returns the lanes for which that is accurate.
    AOD_STAGE unsigned compensate(ToneSeries& tones, bool is_still) const {
        const Floats band_centre = 0.5f * (__builtin_convertvector(tones.band, Floats) + float(tile_.first_band));
        const Floats centre = band_centre * upsampler_.positions_per_turn + upsampler_.position_of_zero;
        const float reach = is_still ? 0 : tile_.extent;
        const Floats sweep = sweep_bound(tones.phase, reach) * upsampler_.positions_per_turn;
        const Ints is_in_range = magnitude(position(centre, tones.offset)) + sweep <= 1.f;
        if (is_still) {
            tones.amplitude[0] = square_root(tones.share[0]) / response(centre, tones.offset);
            for (int k = 1; k < max_terms; k++) tones.amplitude[k] = Floats{};
            return lane_mask(is_in_range);
        }

        Floats offset[max_terms] = {tones.offset};
        Floats chirp[max_terms - 1];
        Floats share_slope[max_terms - 1];
        AOD_UNROLL for (int k = 1; k < max_terms; k++) {
            offset[k] = float(k + 1) * tones.phase[k + 1];
            chirp[k - 1] = float(k) * offset[k];
            share_slope[k - 1] = float(k) * tones.share[k];
        }
        Floats amplitude[knot_count];
        Floats theta[knot_count];
        Floats largest_chirp = {};
        Floats largest_slope = {};
        AOD_UNROLL for (int j = 0; j < knot_count / 2; j++) {
            const Floats x = splat(reach * knot_position[j]);
            Floats offset_at[2], chirp_at[2], share_at[2], slope_at[2];
            evaluate_both_sides(offset, x, x * x, offset_at);
            evaluate_both_sides(chirp, x, x * x, chirp_at);
            evaluate_both_sides(tones.share, x, x * x, share_at);
            evaluate_both_sides(share_slope, x, x * x, slope_at);
            AOD_UNROLL for (int side = 0; side < 2; side++) {
                const int knot = side ? knot_count - 1 - j : j;
                const Floats share = maximum(share_at[side], splat(division_guard));
                const Floats root = square_root(share);
                const Floats weakening = response(centre, offset_at[side]);
                const Floats inverse = 1.f / (root * weakening);
                const Floats inverse_root = inverse * weakening;
                const Floats relative_slope = slope_at[side] * inverse_root * inverse_root;
                amplitude[knot] = share * inverse;
                theta[knot] = phase_correction(centre, offset_at[side], chirp_at[side], relative_slope);
                largest_chirp = max_magnitude(largest_chirp, chirp_at[side]);
                largest_slope = max_magnitude(largest_slope, relative_slope);
            }
        }
        Floats theta_series[max_terms];
        const Floats amplitude_residual = fit_quintic(amplitude, tones.amplitude);
        const Floats phase_residual = fit_quintic(theta, theta_series);
        const Ints is_accurate = is_in_range & (amplitude_residual < max_amplitude_residual * tones.amplitude[0]) &
                                 (phase_residual < max_phase_residual) & (largest_chirp < max_compensated_chirp) &
                                 (largest_slope < max_compensated_share_slope);
        float scale = 1;
        AOD_UNROLL for (int k = 0; k < max_terms; k++) {
            tones.amplitude[k] *= scale;
            tones.phase[k] += theta_series[k] * scale;
            if (k == 1) tones.offset += theta_series[k] * scale;
            scale *= 1 / reach;
        }
        return lane_mask(is_accurate);
    }

private:
    const BankPlan::ShortUpsampler& upsampler_;
    const BankPlan::Filter& filter_;
    const TileGeometry& tile_;

    // In these three functions, `centre` is the position of the sub-band's centre in the upsampler's range, and
    // `offset` is the tone's distance from that centre in turns per hop.
    AOD_INLINE Floats position(Floats centre, Floats offset) const {
        return centre + offset * upsampler_.positions_per_turn;
    }

    // Returns 1 / W.
    AOD_INLINE Floats response(Floats centre, Floats offset) const {
        return horner(filter_.response, offset * offset) * horner(upsampler_.response, position(centre, offset));
    }

    // Returns theta in turns, for a chirp in turns per hop per hop, and a share that changes by this fraction in a hop.
    AOD_INLINE Floats phase_correction(Floats centre, Floats offset, Floats chirp, Floats relative_slope) const {
        constexpr float per_turn = float(0.5 / std::numbers::pi);
        // These are derivatives of ln W with respect to the offset. The upsampler adds next to nothing to the second.
        const Floats q = offset * offset;
        const float (&slope)[2] = filter_.droop_slope;
        const Floats first =
            offset * (slope[0] + slope[1] * q) + horner(upsampler_.droop_slope, position(centre, offset));
        const Floats second = slope[0] + 3 * slope[1] * q;
        return (-0.5f * per_turn * per_turn) * (relative_slope * first + chirp * (second + first * first));
    }
};

}  // namespace
}  // namespace aod
