// The synthesis filter bank. It takes tones at one complex point per hop, and gives real samples.
//
// With T taps, point m of a tile lies (m - T/2 + 1) hops after the tile's start, less half a sample. That half sample
// makes each hop symmetric about its middle, so one set of products gives four modulated values. docs/synthesis.md has
// the equations.
#pragma once

#include "interpolation.hpp"
#include "points.hpp"

namespace aod {
namespace {

class FilterBank {
public:
    // At half rate, the bank starts this many of its own samples early and ends as many late, because the upsampler
    // reads beyond the tile. A whole number of vectors keeps the samples aligned.
    static constexpr int lead = 16;

    // Returns the even number of hops that the bank computes for a tile of `count` samples.
    static int hops(const BankPlan& plan, int count) {
        return round_up(count + 4 * lead * (plan.stride - 1), 2 * plan.hop) / plan.hop;
    }

    // Returns how many samples the middle of the points lies after the tile's first sample.
    static double middle(const BankPlan& plan, int count) {
        return 0.5 * ((hops(plan, count) + 1) * plan.hop - plan.stride) - 2 * lead * (plan.stride - 1);
    }

    // Starts a tile of `count` samples, with no tones.
    void begin(const BankPlan& plan, const BankPlan::Filter& filter, int count) {
        plan_ = &plan;
        filter_ = &filter;
        hops_ = hops(plan, count);
        side_points_ = (hops_ + filter.taps) / 2;
        vectors_ = vectors_for(side_points_);
        lowest_ = plan.bands;
        highest_ = -1;
    }

    // These return how many points, and how many vectors of points, there are on each side of the middle.
    int side_points() const { return side_points_; }
    int vectors() const { return vectors_; }

    // Returns the points of a sub-band, which are cleared when it is first used in a tile.
    AOD_INLINE BandPoints& sub_band(int band) {
        if (band < lowest_ || band > highest_) include_band(band);
        return sub_bands_[band];
    }

    // Adds the chosen lanes of a tone vector to their sub-bands. ComplexPoints::add describes the series.
    template <int PhaseTerms, int AmplitudeTerms, bool Squared>
    AOD_STAGE void add(unsigned chosen, const Ints& bands, const Floats* phase, const Floats* amplitude) {
        for (unsigned remaining = chosen; remaining; remaining &= remaining - 1)
            sub_band(bands[__builtin_ctz(remaining)]);
        for (; chosen; chosen &= chosen - 1) {
            const int i = __builtin_ctz(chosen);
            sub_bands_[bands[i]].add<PhaseTerms, AmplitudeTerms, Squared>(vectors_, lane_of(phase, i),
                                                                          lane_of(amplitude, i));
        }
    }

    bool empty() const { return highest_ < 0; }

    // Writes the tile's samples at the bank's own rate, in whole hops.
    void synthesise(float* signal) {
        // Modulation needs an even and an odd sub-band. Every plan has at least two.
        if (lowest_ == highest_) include_band(lowest_ ? lowest_ - 1 : 1);
        for (int b = lowest_; b <= highest_; b++) sub_bands_[b].sort_by_time(vectors_);
        const int hop = plan_->hop / plan_->stride;
        const int taps = filter_->taps;
        for (int r = 0; r < hop / 2; r += columns * lanes) {
            modulate(0, taps, r, window_);
            for (int q = 0; q < hops_; q += strip) {
                const int count = minimum(strip, hops_ - q);
                if (q) std::memcpy(window_, window_ + strip, taps * sizeof(ModulatedPoint));
                modulate(q + taps, count, r, window_ + taps);
                if (taps == short_taps)
                    interpolate<short_taps>(count, r, signal + q * hop);
                else
                    interpolate<max_taps>(count, r, signal + q * hop);
            }
        }
    }

private:
    // These sizes make the sums fill the registers, and keep the window in the L1 cache.
    static constexpr int columns = lanes == 16 ? 1 : 2;  // vectors of r that are computed together
    static constexpr int batch = lanes == 16 ? 6 : 3;    // points that are modulated together
    static constexpr int strip = lanes == 16 ? 48 : 72;  // hops that are interpolated together
    static constexpr int row = BandPoints::row;
    using ModulatedPoint = Floats[columns][2][2];  // [column][half of the hop][parity of the tap]

    const BankPlan* plan_;
    const BankPlan::Filter* filter_;
    int hops_;
    int side_points_;
    int vectors_;
    int lowest_;  // the range of the sub-bands that are in use
    int highest_;
    BandPoints sub_bands_[max_bands];
    ModulatedPoint window_[strip + max_taps + batch];  // the modulated points that the current strip needs

    // Widens the range of sub-bands in use to include `band`. Clearing each only when it is needed brings it into the
    // cache just once.
    AOD_STAGE void include_band(int band) {
        if (empty()) {
            lowest_ = band + 1;
            highest_ = band;
        }
        while (band < lowest_ || band > highest_) {
            const int opened = band < lowest_ ? --lowest_ : ++highest_;
            sub_bands_[opened].clear(vectors_);
        }
    }

    // Computes, for `count` points m from `first` and for the sub-bands b,
    //
    //     V[m][r] = Re sum_b z_b[m] exp(2 pi i b (r + 1/2) / 2H)
    //
    // at r, at H + r, and at their mirror images in the hop. After the H samples of a hop, even sub-bands repeat and
    // odd ones change sign, so all four values follow from the same products.
    AOD_STAGE void modulate(int first, int count, int r, ModulatedPoint* out) const {
        const int odd_first = (plan_->first_band + lowest_) & 1;
        if constexpr (lanes == 16) {
            odd_first ? add_all_bands<true>(first, count, r, out) : add_all_bands<false>(first, count, r, out);
        } else {
            add_bands<false>(lowest_ + odd_first, first, count, r, out);
            add_bands<true>(lowest_ + 1 - odd_first, first, count, r, out);
        }
    }

    // Returns the real part of a sub-band's first point.
    AOD_INLINE const float* points(int band) const {
        return lane_of(sub_bands_[band].part[0] + BandPoints::centre, -side_points_);
    }

    using Sums = Floats[2][batch][columns];  // [cosine, sine]

    // Adds one sub-band's points, times its twiddle factors, to the sums. The first sub-band overwrites them.
    static AOD_INLINE void add_band(const float* z, const float* twiddle, bool is_first, Sums& sum) {
        AOD_UNROLL for (int part = 0; part < 2; part++) {
            Floats w[columns];
            AOD_UNROLL for (int c = 0; c < columns; c++)
                w[c] = in_register(load(twiddle + part * max_hop / 2 + c * lanes));
            AOD_UNROLL for (int i = 0; i < batch; i++) {
                const Floats value = splat(z[part * row * lanes + i]);
                AOD_UNROLL for (int c = 0; c < columns; c++)
                    sum[part][i][c] = in_register(is_first ? value * w[c] : sum[part][i][c] + value * w[c]);
            }
        }
    }

    // Stores the sums over the even sub-bands in a point, or completes the point with those over the odd ones.
    template <bool Odd>
    static AOD_INLINE void write(const Sums& sum, int i, ModulatedPoint& point) {
        AOD_UNROLL for (int c = 0; c < columns; c++) {
            auto& v = point[c];
            const Floats forward = sum[0][i][c] - sum[1][i][c];
            const Floats mirror = sum[0][i][c] + sum[1][i][c];
            if constexpr (Odd) {
                const Floats even = v[0][0];
                const Floats even_mirror = v[1][0];
                v[0][0] = even - forward;
                v[0][1] = even + forward;
                v[1][0] = even_mirror + mirror;
                v[1][1] = even_mirror - mirror;
            } else {
                v[0][0] = forward;
                v[1][0] = mirror;
            }
        }
    }

    // Modulates the even and the odd sub-bands in one pass, which needs 32 vector registers.
    template <bool OddFirst>
    AOD_INLINE void add_all_bands(int first, int count, int r, ModulatedPoint* out) const {
        const float* start = points(lowest_) + first;
        const float* twiddles = plan_->twiddle[lowest_][0] + r;
        const int bands = highest_ - lowest_ + 1;
        for (int m = 0; m < count; m += batch) {
            Sums sum[2];
            const float* z = start + m;
            const float* twiddle = twiddles;
            const auto add_next_band = [&](int parity, bool is_first) __attribute__((always_inline)) {
                add_band(z, twiddle, is_first, sum[parity != OddFirst]);
                z += 2 * row * lanes;
                twiddle += max_hop;
            };
            add_next_band(0, true);
            add_next_band(1, true);
            for (int b = 2; b + 1 < bands; b += 2) {
                add_next_band(0, false);
                add_next_band(1, false);
            }
            if (bands & 1) add_next_band(0, false);
            AOD_UNROLL for (int i = 0; i < batch; i++) {
                write<false>(sum[0], i, out[m + i]);
                write<true>(sum[1], i, out[m + i]);
            }
        }
    }

    // Modulates every other sub-band, starting from `band`.
    template <bool Odd>
    AOD_INLINE void add_bands(int band, int first, int count, int r, ModulatedPoint* out) const {
        const float* z = points(band) + first;
        const float* twiddle = plan_->twiddle[band][0] + r;
        const int bands = (highest_ - band) / 2 + 1;
        // Most plans have three to five sub-bands of each parity, and so short a loop is best unrolled.
        const auto add_batches = [&](auto band_count) {
            for (int m = 0; m < count; m += batch) add_batch<Odd>(z + m, twiddle, band_count, out + m);
        };
        if (bands == 3)
            add_batches(std::integral_constant<int, 3>{});
        else if (bands == 4)
            add_batches(std::integral_constant<int, 4>{});
        else if (bands == 5)
            add_batches(std::integral_constant<int, 5>{});
        else
            add_batches(bands);
    }

    template <bool Odd>
    static AOD_INLINE void add_batch(const float* z, const float* twiddle, int bands, ModulatedPoint* out) {
        Sums sum;
        add_band(z, twiddle, true, sum);
        _Pragma("GCC unroll 4") for (int b = 1; b < bands; b++) {
            z += 4 * row * lanes;
            twiddle += 2 * max_hop;
            add_band(z, twiddle, false, sum);
        }
        AOD_UNROLL for (int i = 0; i < batch; i++)
            write<Odd>(sum, i, out[i]);
        compiler_barrier();
    }

    // Filters the window into `count` hops of samples, at r and at its mirror image.
    template <int Taps>
    AOD_STAGE void interpolate(int count, int r, float* out) const {
        const int hop = plan_->hop / plan_->stride;
        const auto& weight = filter_->weight;
        for_each_run(count, [&](int q, auto run) __attribute__((always_inline)) {
            for (int c = 0; c < columns; c++) {
                const int position = r + c * lanes;
                float* forward = out + q * hop + position;
                float* mirror = out + q * hop + hop - lanes - position;
                using Run = Interpolator<Taps, run, sizeof(ModulatedPoint) / sizeof(Floats), max_hop / 2>;
                Run(&window_[q][c][0][0], &weight[0][0][position]).write(forward, hop);
                Run(&window_[q][c][1][0], &weight[1][0][position]).write_reversed(mirror, hop);
            }
        });
    }
};

}  // namespace
}  // namespace aod
