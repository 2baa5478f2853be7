// A second, coarser filter bank within one sub-band of the first, for tones that hardly chirp.
//
// Each tone is computed once per coarse hop, which is `factor` hops, and is added to the nearest of several narrow
// bins. The bins are modulated and interpolated just as the first level's sub-bands are, except that the results are
// the complex points of one sub-band.
#pragma once

#include "interpolation.hpp"
#include "series.hpp"

namespace aod {
namespace {

class SecondLevelBank {
public:
    static constexpr int design_index = lanes == 16 ? 1 : 0;
    static constexpr int factor = second_factors[design_index];  // hops in a coarse hop

    // Starts a tile for which the first level has `side_points` points on each side of the middle.
    void begin_tile(const BankPlan& plan, int side_points) {
        design_ = &plan.second_level[design_index];
        fine_vectors_ = vectors_for(side_points);
        side_hops_ = side_hops_for(side_points);
        side_points_ = side_hops_ + second_taps / 2;
        vectors_ = vectors_for(side_points_);
    }

    int vectors() const { return vectors_; }

    // Returns how many hops the coarse points cover on each side of the middle.
    float extent() const { return float(side_points_ * factor); }

    // Returns which tones have a smooth amplitude and stay in the pass band of a bin, if their frequencies change by
    // `chirp` turns per hop.
    AOD_INLINE Ints accepts(const ToneSeries& tones, Floats chirp) const {
        const Floats from_centre = 0.5f * magnitude(wrap_turns(tones.offset * float(2 * factor)));
        const Ints smooth = change_bound(tones.share, extent()) < max_share_change * tones.share[0];
        return smooth & (from_centre + chirp * float(factor) <= design_->pass);
    }

    AOD_INLINE void begin_band(bool odd) {
        odd_ = odd;
        for (int v = BinPoints::centre - vectors_; v < BinPoints::centre + vectors_; v++) {
            AOD_UNROLL for (BinPoints& bin : bins_)
                bin.part[0][v] = bin.part[1][v] = in_register(Floats{});
        }
    }

    // Adds the chosen lanes, with the dechirped `phase` in place of their own. The lanes in `still` have no chirp left.
    AOD_STAGE void add(const ToneSeries& tones, const PhaseSeries& phase, unsigned chosen, unsigned still) {
        // The centre of an odd sub-band advances by half a turn per hop. At the points, that amounts to a quarter turn
        // and an alternating sign. The quarter turn goes into the tones' phases, and the sign is in the filter's
        // weights.
        const Floats quarter_turn = odd_ ? 0.5f * (phase[1] - tones.offset) : Floats{};
        const Floats advance = tones.offset * float(factor);
        const Floats wrapped_advance = wrap_turns(advance);
        PhaseSeries turns = {wrap_turns(phase[0] + quarter_turn + 0.5f * (advance - wrapped_advance)), wrapped_advance};
        Floats amplitude[max_terms];
        Floats share[max_terms];
        float scale = 1;
        AOD_UNROLL for (int k = 0; k < phase_terms; k++) {
            if (k >= 2) turns[k] = phase[k] * scale;
            if (k < max_terms) amplitude[k] = tones.amplitude[k] * scale;
            if (k < max_terms) share[k] = tones.share[k] * scale;
            scale *= factor;
        }
        const Floats bin_position = 2.f * advance;
        const Ints bin = __builtin_convertvector(bin_position - wrap_turns(bin_position), Ints) + side_bins;
        if (const unsigned still_smooth = chosen & tones.smooth & still)
            add_still_lanes(still_smooth, bin, turns, amplitude);
        add_lanes<phase_terms, max_terms, false>(chosen & tones.smooth & ~still, bin, turns, amplitude);
        add_lanes<phase_terms, max_terms, true>(chosen & ~tones.smooth, bin, turns, share);
    }

    // Writes the sum of the tones, times `carrier`, to the sub-band's points.
    AOD_STAGE void finish_band(const BandPoints& carrier, BandPoints& out) {
        pair_bins();
        modulate();
        interpolate();
        const int middle = (1 + side_hops_) * factor + factor / 2;
        const auto interpolated = [&](int part, int v) { return load(interpolated_[part] + middle + v * lanes); };
        for (int v = 0; v < fine_vectors_; v++) {
            out.set_product(v, interpolated(0, v), interpolated(1, v), carrier);
            out.set_product(-1 - v, reversed(interpolated(0, -1 - v)), reversed(interpolated(1, -1 - v)), carrier);
        }
    }

private:
    static constexpr int columns = factor / lanes;
    static constexpr int side_bins = factor / 2;      // bins on each side of the sub-band's centre
    static constexpr float max_share_change = 0.25f;  // relative, of an amplitude's square over the tile

    static constexpr auto side_hops_for = [](int side_points) { return (side_points + factor / 2 - 1) / factor; };
    static constexpr int max_side_hops = side_hops_for(max_side_points);
    using BinPoints = ComplexPoints<vectors_for(max_side_hops + second_taps / 2)>;

    const BankPlan::SecondLevel* design_;
    int fine_vectors_;
    int side_hops_;    // coarse hops on each side of the one that spans the middle
    int side_points_;  // coarse points on each side of the middle
    int vectors_;      // vectors of those points
    bool odd_;
    BinPoints bins_[2 * side_bins + 1];
    Floats modulated_[2 * BinPoints::centre * lanes + 1][2][columns]
                     [2];  // [coarse point][part][column][parity of the tap]
    alignas(64) float interpolated_[2][(2 * max_side_hops + 3) * factor];  // [part], starting one coarse hop early

    template <int PhaseTerms, int AmplitudeTerms, bool Squared>
    AOD_INLINE void add_lanes(unsigned chosen, const Ints& bin, const Floats* phase, const Floats* amplitude) {
        for (; chosen; chosen &= chosen - 1) {
            const int i = __builtin_ctz(chosen);
            bins_[bin[i]].add<PhaseTerms, AmplitudeTerms, Squared>(vectors_, lane_of(phase, i), lane_of(amplitude, i));
        }
    }

    AOD_INLINE void add_still_lanes(unsigned chosen, const Ints& bin, const Floats* phase, const Floats* amplitude) {
        const int vectors = vectors_;
        Oscillator oscillators[lanes];
        start_oscillators(chosen, phase, oscillators);
        for (; chosen; chosen &= chosen - 1) {
            const int i = __builtin_ctz(chosen);
            bins_[bin[i]].add_oscillator<max_terms, false>(vectors, oscillators[i], lane_of(amplitude, i));
        }
    }

    // Replaces bins c and -c by their sum and by i times their difference, and sorts their points by time. The
    // modulation then needs only real twiddle factors.
    AOD_INLINE void pair_bins() {
        const auto pair = [&](int v, auto in_order) __attribute__((always_inline)) {
            for (auto& part : bins_[side_bins].part) part[v] = in_order(part[v]);
            AOD_UNROLL for (int c = 1; c <= side_bins; c++) {
                auto& above = bins_[side_bins + c].part;
                auto& below = bins_[side_bins - c].part;
                const Floats real = above[0][v] - below[0][v];
                const Floats imaginary = above[1][v] - below[1][v];
                above[0][v] = in_order(above[0][v] + below[0][v]);
                above[1][v] = in_order(above[1][v] + below[1][v]);
                below[0][v] = in_order(imaginary * -sine_over_cosine);
                below[1][v] = in_order(real * (1 / sine_over_cosine));
            }
        };
        for (int v = 0; v < vectors_; v++) {
            pair(BinPoints::centre + v, [](Floats x) { return x; });
            pair(BinPoints::centre - 1 - v, [](Floats x) { return reversed(x); });
        }
    }

    // Computes, for each coarse point m and for the bins c,
    //
    //     V[m][r] = sum_c z_c[m] exp(2 pi i c (r + 1/2) / (2 factor))
    //
    // Odd bins change sign from one tap to the next.
    AOD_STAGE void modulate() {
        const int first = BinPoints::centre * lanes - side_points_;
        for (int column = 0; column < columns; column++) {
            Floats cosine[side_bins + 1];
            Floats sine[side_bins + 1];
            AOD_UNROLL for (int c = 1; c <= side_bins; c++) {
                cosine[c] = load(design_->twiddle[c][0] + column * lanes);
                sine[c] = load(design_->twiddle[c][1] + column * lanes);
            }
            for (int m = 0; m < 2 * side_points_; m++) {
                AOD_UNROLL for (int part = 0; part < 2; part++) {
                    const auto point = [&](int c) {
                        return splat(*lane_of(bins_[side_bins + c].part[part], first + m));
                    };
                    Floats sum[2] = {point(0)};
                    AOD_UNROLL for (int c = 1; c <= side_bins; c++) {
                        sum[c % 2] = c == 1 ? point(c) * cosine[c] : sum[c % 2] + point(c) * cosine[c];
                        sum[c % 2] += point(-c) * sine[c];
                    }
                    modulated_[m][part][column][0] = sum[0] - sum[1];
                    modulated_[m][part][column][1] = sum[0] + sum[1];
                }
            }
        }
    }

    AOD_STAGE void interpolate() {
        for_each_run(2 * side_hops_ + 1, [&](int q, auto run) __attribute__((always_inline)) {
            using Run = Interpolator<second_taps, run, sizeof modulated_[0] / sizeof(Floats), max_factor>;
            _Pragma("GCC unroll 1") for (int part = 0; part < 2; part++) {
                for (int c = 0; c < columns; c++) {
                    float* out = interpolated_[part] + (1 + q) * factor + c * lanes;
                    Run(modulated_[q][part][c], design_->weight[odd_][0] + c * lanes).write(out, factor);
                    compiler_barrier();
                }
            }
        });
    }
};

}  // namespace
}  // namespace aod
