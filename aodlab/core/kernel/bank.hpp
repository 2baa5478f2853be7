// The synthesis filter bank: tones in, at one point a hop; samples out.
//
// With T taps, point m of a tile lies (m - T/2 + 1) hops after the tile's start, less half a sample. That half
// makes each hop symmetric, so one set of products gives four samples. The points are symmetric about their
// middle too, so the even and odd parts of a tone's series give two points at once.
#pragma once

#include "kernel.hpp"
#include "simd.hpp"

namespace aod {
namespace {

constexpr int tile_hops = 128;
constexpr int phase_terms = max_terms + 1;

class Bank {
public:
    // Returns how many samples the middle of the points lies after the tile's first sample.
    static double middle(int count, int hop) { return 0.5 * round_up(count, 2 * hop) - 0.5; }

    void begin(const BankPlan& plan, const BankPlan::Filter& filter, int count) {
        plan_ = &plan, filter_ = &filter;
        hops_ = round_up(count, 2 * plan.hop) / plan.hop;
        // hops + taps - 1 points are used: the middle one, and as many on either side.
        side_ = (hops_ + filter.taps) / 2;
        vectors_ = (side_ + lanes - 1) / lanes;
        lowest_ = plan.bands, highest_ = -1;
        for (int b = 0; b < plan.bands; b++)
            for (int v = 0; v < vectors_; v++)
                for (auto& part : z_[b][v]) part = Floats{};
    }

    // Adds one tone to a sub-band. The series are in hops from the middle: turns, and squared amplitude.
    template <int PhaseTerms, int ShareTerms>
    void add(int band, const float* phase_series, const float* share_series) {
        lowest_ = lesser(lowest_, band), highest_ = greater(highest_, band);
        // Two short passes keep more work in flight than one long one.
        Floats turns[max_vectors][2], amplitude[max_vectors][2];
        const int vectors = vectors_;
        Floats p[PhaseTerms], s[ShareTerms];
        AOD_UNROLL for (int k = 0; k < PhaseTerms; k++) p[k] = splat(phase_series[k * lanes]);
        AOD_UNROLL for (int k = 0; k < ShareTerms; k++) s[k] = splat(share_series[k * lanes]);
        if constexpr (ShareTerms == 1) s[0] = root(s[0]);
        Floats x = lane_numbers();
        for (int v = 0; v < vectors; v++, x += float(lanes)) {
            both_sides(p, x, turns[v][0], turns[v][1]);
            for (Floats& t : turns[v]) t = fraction(t);
            both_sides(s, x, amplitude[v][0], amplitude[v][1]);
            if constexpr (ShareTerms > 1)
                for (Floats& a : amplitude[v]) a = root(a);
        }
        for (int v = 0; v < vectors; v++)
            AOD_UNROLL for (int side = 0; side < 2; side++) {
                const Floats t = turns[v][side], q = t * t;
                z_[band][v][2 * side] += amplitude[v][side] * cosine(q);
                z_[band][v][2 * side + 1] += amplitude[v][side] * sine(t, q);
            }
    }

    bool empty() const { return highest_ < 0; }

    // Writes a whole number of hops, up to `strip` more than were asked for.
    void synthesise(float* signal) {
        const int hop = plan_->hop;
        for (int r = 0; r < hop / 2; r += lanes) {
            modulate<0>(r), modulate<1>(r);
            for (int q = 0; q < hops_; q += strip) {
                interpolate<0>(q, r, signal + q * hop + r);
                interpolate<1>(q, r, signal + q * hop + hop - lanes - r);
            }
        }
    }

    static constexpr int strip = 8;

private:
    static constexpr int max_side = (tile_hops + max_taps) / 2, max_vectors = (max_side + lanes - 1) / lanes;
    const BankPlan* plan_;
    const BankPlan::Filter* filter_;
    int hops_, side_, vectors_, lowest_, highest_;
    Floats z_[max_bands][max_vectors][4];      // [real, imaginary] after the middle, then before it
    Floats column_[2 * max_side + 2 * strip][2][2];  // [point][half of the hop][parity of the tap]

    template <int Terms>
    static AOD_INLINE void both_sides(const Floats (&c)[Terms], Floats x, Floats& after, Floats& before) {
        if constexpr (Terms == 1) {
            after = before = c[0];
        } else {
            constexpr int last_even = (Terms - 1) & ~1, last_odd = (Terms - 2) | 1;
            const Floats q = x * x;
            Floats even = c[last_even], odd = c[last_odd];
            AOD_UNROLL for (int k = last_even - 2; k >= 0; k -= 2) even = even * q + c[k];
            AOD_UNROLL for (int k = last_odd - 2; k >= 1; k -= 2) odd = odd * q + c[k];
            after = even + odd * x, before = even - odd * x;
        }
    }

    // V[m][r] = Re sum_b z_b[m] exp(2 pi i b (r + 1/2) / 2H), for the lanes at r, H + r and their mirror images.
    template <int Before>
    void modulate(int r) {
        constexpr int group = lanes == 16 ? 4 : 2;
        const int first = plan_->first_band + lowest_, highest = highest_;
        const int start[2] = {lowest_ + (first & 1), lowest_ + 1 - (first & 1)};
        for (int j = 0; j < side_; j += group) {
            Floats c[2][group] = {}, s[2][group] = {};
            AOD_UNROLL for (int parity = 0; parity < 2; parity++)
                for (int b = start[parity]; b <= highest; b += 2) {
                    const Floats cos = load(plan_->twiddle[b][0] + r), sin = load(plan_->twiddle[b][1] + r);
                    const float* z = reinterpret_cast<const float*>(&z_[b][j / lanes][2 * Before]) + j % lanes;
                    AOD_UNROLL for (int i = 0; i < group; i++) c[parity][i] += z[i] * cos, s[parity][i] += z[lanes + i] * sin;
                }
            AOD_UNROLL for (int i = 0; i < group; i++) {
                auto& v = column_[strip / 2 + side_ - 1 + (Before ? -(j + i) : j + i)];
                const Floats even = c[0][i] - s[0][i], odd = c[1][i] - s[1][i];
                const Floats mirror_even = c[0][i] + s[0][i], mirror_odd = c[1][i] + s[1][i];
                v[0][0] = even - odd, v[0][1] = even + odd;
                v[1][0] = mirror_even + mirror_odd, v[1][1] = mirror_even - mirror_odd;
            }
        }
    }

    // s[qH + r] = sum_t g[t][r] V[q + t], for `strip` hops from q.
    template <int Half>
    AOD_INLINE void interpolate(int q, int r, float* out) const {
        Floats sum[strip] = {};
        for (int first = 0; first < filter_->taps; first += 12) {
            const auto* v = column_ + strip / 2 + q + first;
            AOD_UNROLL for (int parity = 0; parity < 2; parity++) {
                Floats g[6];
                AOD_UNROLL for (int t = 0; t < 6; t++) g[t] = load(filter_->weight[Half][first + 2 * t + parity] + r);
                AOD_UNROLL for (int m = 0; m < strip + 10; m++) {
                    const Floats value = v[m + parity][Half][parity];
                    AOD_UNROLL for (int t = 0; t < 6; t++)
                        if (m - 2 * t >= 0 && m - 2 * t < strip) sum[m - 2 * t] += g[t] * value;
                }
            }
        }
        AOD_UNROLL for (int i = 0; i < strip; i++) store(out + i * plan_->hop, Half ? reversed(sum[i]) : sum[i]);
    }
};

}  // namespace
}  // namespace aod
