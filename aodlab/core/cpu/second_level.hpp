// A second, coarser filter bank within one sub-band of the first, for tones that hardly chirp.
//
// Each tone is computed once in `factor` hops, and added to a narrow cell. The cells are modulated and interpolated as
// the first bank's sub-bands are, but to complex points.
#pragma once

#include "interpolation.hpp"
#include "series.hpp"

namespace aod {
namespace {

class SecondLevel {
public:
    static constexpr int factor = second_factors[lanes == 16];  // hops in a coarse hop

    // `side` is the first bank's number of points on each side of the middle.
    void begin_tile(const BankPlan& plan, int side) {
        design_ = &plan.second_level[lanes == 16];
        fine_vectors_ = vectors_for(side);
        intervals_ = intervals_for(side);
        side_ = intervals_ + usual_taps / 2;
        vectors_ = vectors_for(side_);
    }

    int vectors() const { return vectors_; }
    float extent() const { return float(side_ * factor); }  // hops

    // Which tones stay in the pass band of a cell, if they chirp by this much in turns a hop.
    AOD_INLINE Ints accepts(const ToneSeries& tones, Floats chirp) const {
        const Floats from_centre = 0.5f * magnitude(fraction(tones.offset * float(2 * factor)));
        const Ints smooth = change_up_to(tones.share, extent()) < smooth_share * tones.share[0];
        return smooth & (from_centre + chirp * float(factor) <= design_->pass);
    }

    AOD_INLINE void begin_band(bool odd) {
        odd_ = odd;
        for (int v = Cell::centre - vectors_; v < Cell::centre + vectors_; v++) {
            AOD_UNROLL for (Cell& cell : cells_)
                cell.part[0][v] = cell.part[1][v] = in_register(Floats{});
        }
    }

    // Adds the chosen lanes, with the chirp of `phase` in place of their own. It is nil in the lanes `still`.
    AOD_STAGE void add(const ToneSeries& tones, const PhaseSeries& phase, unsigned chosen, unsigned still) {
        // The centre of an odd sub-band turns by half a turn a hop. At the points, that is a quarter turn, which the
        // tones take, and a sign, which the interpolator takes.
        const Floats quarter = odd_ ? 0.5f * (phase[1] - tones.offset) : Floats{};
        const Floats advance = tones.offset * float(factor);
        const Floats kept = fraction(advance);
        PhaseSeries turns = {fraction(phase[0] + quarter + 0.5f * (advance - kept)), kept};
        Floats amplitude[cubic_terms], share[max_terms];
        float scale = 1;
        AOD_UNROLL for (int k = 0; k < phase_terms; k++) {
            if (k >= 2) turns[k] = phase[k] * scale;
            if (k < cubic_terms) amplitude[k] = tones.amplitude[k] * scale;
            if (k < max_terms) share[k] = tones.share[k] * scale;
            scale *= factor;
        }
        const Floats place = 2.f * advance;
        const Ints cell = __builtin_convertvector(place - fraction(place), Ints) + reach;
        if (const unsigned easy = chosen & tones.gentle & still) add_still(easy, cell, turns, amplitude);
        add_lanes<phase_terms, cubic_terms, false>(chosen & tones.gentle & ~still, cell, turns, amplitude);
        add_lanes<phase_terms, max_terms, true>(chosen & ~tones.gentle, cell, turns, share);
    }

    // Writes the sum of the tones times `carrier`.
    AOD_STAGE void finish_band(const BandPoints& carrier, BandPoints& out) {
        pair_cells();
        modulate();
        interpolate();
        const int middle = (1 + intervals_) * factor + factor / 2;
        const auto summed = [&](int part, int v) { return load(summed_[part] + middle + v * lanes); };
        for (int v = 0; v < fine_vectors_; v++) {
            out.set_product(v, summed(0, v), summed(1, v), carrier);
            out.set_product(-1 - v, reversed(summed(0, -1 - v)), reversed(summed(1, -1 - v)), carrier);
        }
    }

private:
    static constexpr int columns = factor / lanes;
    static constexpr int reach = factor / 2;      // cells on each side of the sub-band's centre
    static constexpr float smooth_share = 0.25f;  // the most that an amplitude's square may change

    static constexpr auto intervals_for = [](int side) { return (side + factor / 2 - 1) / factor; };
    static constexpr int most_intervals = intervals_for(most_points);
    using Cell = Points<vectors_for(most_intervals + usual_taps / 2)>;

    const BankPlan::SecondLevel* design_;
    int fine_vectors_;
    int intervals_;       // coarse hops on each side of the one that spans the middle
    int side_, vectors_;  // coarse points on each side, and vectors of them
    bool odd_;
    Cell cells_[2 * reach + 1];
    Floats modulated_[2 * Cell::centre * lanes + 1][2][columns][2];   // [coarse point][part][column][parity of the tap]
    alignas(64) float summed_[2][(2 * most_intervals + 3) * factor];  // [part], from one coarse hop early

    template <int PhaseTerms, int SizeTerms, bool Squared>
    AOD_INLINE void add_lanes(unsigned chosen, const Ints& cell, const Floats* phase, const Floats* size) {
        for (; chosen; chosen &= chosen - 1) {
            const int i = __builtin_ctz(chosen);
            cells_[cell[i]].add<PhaseTerms, SizeTerms, Squared>(vectors_, lane_of(phase, i), lane_of(size, i));
        }
    }

    AOD_INLINE void add_still(unsigned chosen, const Ints& cell, const Floats* phase, const Floats* size) {
        const int vectors = vectors_;
        StillTone still[lanes];
        start_still(chosen, phase, still);
        for (; chosen; chosen &= chosen - 1) {
            const int i = __builtin_ctz(chosen);
            cells_[cell[i]].add_still<cubic_terms, false>(vectors, still[i], lane_of(size, i));
        }
    }

    // Replaces cells c and -c by their sum and by i times their difference, and puts their points in order.
    AOD_INLINE void pair_cells() {
        const auto pair = [&](int v, auto in_order) __attribute__((always_inline)) {
            for (auto& part : cells_[reach].part) part[v] = in_order(part[v]);
            AOD_UNROLL for (int c = 1; c <= reach; c++) {
                auto& above = cells_[reach + c].part;
                auto& below = cells_[reach - c].part;
                const Floats real = above[0][v] - below[0][v];
                const Floats imaginary = above[1][v] - below[1][v];
                above[0][v] = in_order(above[0][v] + below[0][v]);
                above[1][v] = in_order(above[1][v] + below[1][v]);
                below[0][v] = in_order(imaginary * -sine_over_cosine);
                below[1][v] = in_order(real * (1 / sine_over_cosine));
            }
        };
        for (int v = 0; v < vectors_; v++) {
            pair(Cell::centre + v, [](Floats x) { return x; });
            pair(Cell::centre - 1 - v, [](Floats x) { return reversed(x); });
        }
    }

    // V[m][r] = sum_c z_c[m] exp(2 pi i c (r + 1/2) / 2 factor). Odd cells change sign from tap to tap.
    AOD_STAGE void modulate() {
        const int first = Cell::centre * lanes - side_;
        for (int column = 0; column < columns; column++) {
            Floats cosine[reach + 1], sine[reach + 1];
            AOD_UNROLL for (int c = 1; c <= reach; c++) {
                cosine[c] = load(design_->twiddle[c][0] + column * lanes);
                sine[c] = load(design_->twiddle[c][1] + column * lanes);
            }
            for (int m = 0; m < 2 * side_; m++) {
                AOD_UNROLL for (int part = 0; part < 2; part++) {
                    const auto point = [&](int c) { return splat(*lane_of(cells_[reach + c].part[part], first + m)); };
                    Floats sum[2] = {point(0)};
                    AOD_UNROLL for (int c = 1; c <= reach; c++) {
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
        in_runs(2 * intervals_ + 1, [&](int q, auto run) __attribute__((always_inline)) {
            using Run = Interpolation<usual_taps, run, sizeof modulated_[0] / sizeof(Floats), max_factor>;
            _Pragma("GCC unroll 1") for (int part = 0; part < 2; part++) {
                for (int c = 0; c < columns; c++) {
                    float* out = summed_[part] + (1 + q) * factor + c * lanes;
                    Run(modulated_[q][part][c], design_->weight[odd_][0] + c * lanes).write(out, factor);
                    forget_memory();
                }
            }
        });
    }
};

}  // namespace
}  // namespace aod
