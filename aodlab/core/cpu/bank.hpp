// The synthesis filter bank: tones in, at one point a hop; samples out.
//
// With T taps, point m of a tile lies (m - T/2 + 1) hops after the tile's start, less half a sample. That half
// makes each hop symmetric, so one set of products gives four samples.
#pragma once

#include "interpolation.hpp"
#include "points.hpp"

namespace aod {
namespace {

class Bank {
public:
    // At half rate the bank starts this many of its samples early and ends as many late, for the last filter.
    // Whole vectors keep the samples aligned.
    static constexpr int lead = 16;

    static int hops(const BankPlan& plan, int count) {
        return round_up(count + 4 * lead * (plan.stride - 1), 2 * plan.hop) / plan.hop;
    }

    // How many samples the middle of the points lies after the tile's first sample.
    static double middle(const BankPlan& plan, int count) {
        return 0.5 * ((hops(plan, count) + 1) * plan.hop - plan.stride) - 2 * lead * (plan.stride - 1);
    }

    void begin(const BankPlan& plan, const BankPlan::Filter& filter, int count) {
        plan_ = &plan;
        filter_ = &filter;
        hops_ = hops(plan, count);
        side_ = (hops_ + filter.taps) / 2;
        vectors_ = vectors_for(side_);
        lowest_ = plan.bands;
        highest_ = -1;
    }

    int side() const { return side_; }  // points on each side of the middle
    int vectors() const { return vectors_; }

    AOD_INLINE BandPoints& points_of(int band) {
        if (band < lowest_ || band > highest_) open(band);
        return z_[band];
    }

    // Adds the chosen lanes of a vector of tones to their sub-bands.
    template <int PhaseTerms, int SizeTerms, bool Squared>
    AOD_STAGE void add(unsigned chosen, const Ints& bands, const Floats* phase, const Floats* size) {
        for (unsigned left = chosen; left; left &= left - 1) points_of(bands[__builtin_ctz(left)]);
        for (; chosen; chosen &= chosen - 1) {
            const int i = __builtin_ctz(chosen);
            z_[bands[i]].add<PhaseTerms, SizeTerms, Squared>(vectors_, lane_of(phase, i), lane_of(size, i));
        }
    }

    bool empty() const { return highest_ < 0; }

    // Writes whole hops, at the bank's own rate.
    void synthesise(float* signal) {
        if (lowest_ == highest_) open(lowest_ ? lowest_ - 1 : 1);  // one of each parity; the plan has two at least
        for (int b = lowest_; b <= highest_; b++) z_[b].put_in_order(vectors_);
        const int hop = plan_->hop / plan_->stride;
        const int history = filter_->taps;
        for (int r = 0; r < hop / 2; r += columns * lanes) {
            modulate(0, history, r, window_);
            for (int q = 0; q < hops_; q += strip) {
                const int count = lesser(strip, hops_ - q);
                if (q) std::memcpy(window_, window_ + strip, history * sizeof(Point));
                modulate(q + history, count, r, window_ + history);
                if (history == usual_taps)
                    interpolate<usual_taps>(count, r, signal + q * hop);
                else
                    interpolate<max_taps>(count, r, signal + q * hop);
            }
        }
    }

private:
    // Sized so that the sums fill the registers, and the window stays in the first cache.
    static constexpr int columns = lanes == 16 ? 1 : 2;
    static constexpr int group = lanes == 16 ? 6 : 3;
    static constexpr int strip = lanes == 16 ? 48 : 72;
    static constexpr int row = BandPoints::row;
    using Point = Floats[columns][2][2];  // [column][half of the hop][parity of the tap]

    const BankPlan* plan_;
    const BankPlan::Filter* filter_;
    int hops_, side_, vectors_, lowest_, highest_;
    BandPoints z_[max_bands];
    Point window_[strip + max_taps + group];

    // Widens the range of sub-bands in use. Clearing each as it is needed brings it into the cache only once.
    AOD_STAGE void open(int band) {
        if (empty()) {
            lowest_ = band + 1;
            highest_ = band;
        }
        while (band < lowest_ || band > highest_) {
            const int opened = band < lowest_ ? --lowest_ : ++highest_;
            z_[opened].clear(vectors_);
        }
    }

    // V[m][r] = Re sum_b z_b[m] exp(2 pi i b (r + 1/2) / 2H), at r and H + r and at their mirror images.
    // Even sub-bands repeat after H samples, and odd ones change sign.
    AOD_STAGE void modulate(int first, int count, int r, Point* out) const {
        const int odd_first = (plan_->first_band + lowest_) & 1;
        if constexpr (lanes == 16) {
            odd_first ? add_all_bands<true>(first, count, r, out) : add_all_bands<false>(first, count, r, out);
        } else {
            add_bands<false>(lowest_ + odd_first, first, count, r, out);
            add_bands<true>(lowest_ + 1 - odd_first, first, count, r, out);
        }
    }

    AOD_INLINE const float* points(int band) const { return lane_of(z_[band].part[0] + BandPoints::centre, -side_); }

    using Sums = Floats[2][group][columns];  // [cosine, sine]

    static AOD_INLINE void add_band(const float* z, const float* twiddle, bool fresh, Sums& sum) {
        AOD_UNROLL for (int part = 0; part < 2; part++) {
            Floats w[columns];
            AOD_UNROLL for (int c = 0; c < columns; c++)
                w[c] = in_register(load(twiddle + part * max_hop / 2 + c * lanes));
            AOD_UNROLL for (int i = 0; i < group; i++) {
                const Floats value = splat(z[part * row * lanes + i]);
                AOD_UNROLL for (int c = 0; c < columns; c++)
                    sum[part][i][c] = in_register(fresh ? value * w[c] : sum[part][i][c] + value * w[c]);
            }
        }
    }

    // Even sums start a point, and odd ones complete it.
    template <bool Odd>
    static AOD_INLINE void write(const Sums& sum, int i, Point& point) {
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

    // With 32 registers, both parities fit in one pass.
    template <bool OddFirst>
    AOD_INLINE void add_all_bands(int first, int count, int r, Point* out) const {
        const float* start = points(lowest_) + first;
        const float* twiddles = plan_->twiddle[lowest_][0] + r;
        const int bands = highest_ - lowest_ + 1;
        for (int m = 0; m < count; m += group) {
            Sums sum[2];
            const float* z = start + m;
            const float* twiddle = twiddles;
            const auto next = [&](int parity, bool fresh) __attribute__((always_inline)) {
                add_band(z, twiddle, fresh, sum[parity != OddFirst]);
                z += 2 * row * lanes;
                twiddle += max_hop;
            };
            next(0, true);
            next(1, true);
            for (int b = 2; b + 1 < bands; b += 2) {
                next(0, false);
                next(1, false);
            }
            if (bands & 1) next(0, false);
            AOD_UNROLL for (int i = 0; i < group; i++) {
                write<false>(sum[0], i, out[m + i]);
                write<true>(sum[1], i, out[m + i]);
            }
        }
    }

    template <bool Odd>
    AOD_INLINE void add_bands(int band, int first, int count, int r, Point* out) const {
        const float* z = points(band) + first;
        const float* twiddle = plan_->twiddle[band][0] + r;
        const int bands = (highest_ - band) / 2 + 1;
        // Most bands have three to five sub-bands of each parity, and a loop so short is best unrolled.
        const auto sweep = [&](auto fixed) {
            for (int m = 0; m < count; m += group) add_group<Odd>(z + m, twiddle, fixed, out + m);
        };
        if (bands == 3)
            sweep(std::integral_constant<int, 3>{});
        else if (bands == 4)
            sweep(std::integral_constant<int, 4>{});
        else if (bands == 5)
            sweep(std::integral_constant<int, 5>{});
        else
            sweep(bands);
    }

    template <bool Odd>
    static AOD_INLINE void add_group(const float* z, const float* twiddle, int bands, Point* out) {
        Sums sum;
        add_band(z, twiddle, true, sum);
        _Pragma("GCC unroll 4") for (int b = 1; b < bands; b++) {
            z += 4 * row * lanes;
            twiddle += 2 * max_hop;
            add_band(z, twiddle, false, sum);
        }
        AOD_UNROLL for (int i = 0; i < group; i++)
            write<Odd>(sum, i, out[i]);
        forget_memory();
    }

    template <int Taps>
    AOD_STAGE void interpolate(int count, int r, float* out) const {
        const int hop = plan_->hop / plan_->stride;
        const auto& weight = filter_->weight;
        in_runs(count, [&](int q, auto run) __attribute__((always_inline)) {
            for (int c = 0; c < columns; c++) {
                const int at = r + c * lanes;
                float* forward = out + q * hop + at;
                float* mirror = out + q * hop + hop - lanes - at;
                using Run = Interpolation<Taps, run, sizeof(Point) / sizeof(Floats), max_hop / 2>;
                Run(&window_[q][c][0][0], &weight[0][0][at]).write(forward, hop);
                Run(&window_[q][c][1][0], &weight[1][0][at]).write_reversed(mirror, hop);
            }
        });
    }
};

}  // namespace
}  // namespace aod
