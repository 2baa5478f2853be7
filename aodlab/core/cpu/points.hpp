// Sums of tones as complex points, one a hop, on both sides of a tile's middle.
//
// The points are symmetric about the middle, so the even and odd parts of a tone's series give two points at once.
// While tones are being added, each vector before the middle therefore runs backwards.
#pragma once

#include "kernel.hpp"
#include "simd.hpp"

namespace aod {
namespace {

constexpr int phase_terms = max_terms + 1;
constexpr int cubic_terms = 4;
constexpr float sine_over_cosine = sine_scale / cosine_scale;
using PhaseSeries = Floats[phase_terms];

constexpr int vectors_for(int points) { return (points + lanes - 1) / lanes; }

// On each side of the middle, in the longest tile.
constexpr int most_points = (tile_hops + 2 + max_taps) / 2;

// How many hops each point lies from the middle of its tile, and then the squares of those.
struct Places {
    static constexpr int count = (vectors_for(most_points) + 1) * lanes;
    alignas(64) float x[2 * count] = {};
    constexpr Places() {
        for (int m = 0; m < count; m++) {
            x[m] = m + 0.5f;
            x[count + m] = x[m] * x[m];
        }
    }
};
constexpr Places places;

// One lane of a vector of series. Its terms lie a vector apart.
AOD_INLINE const float* lane_of(const Floats* series, int lane) {
    return reinterpret_cast<const float*>(series) + lane;
}

// A series at x and at -x, where q is x^2.
template <int Terms>
AOD_INLINE void both_sides(const Floats (&c)[Terms], Floats x, Floats q, Floats (&value)[2]) {
    if constexpr (Terms == 1) {
        value[0] = value[1] = c[0];
    } else {
        constexpr int last_even = (Terms - 1) & ~1;
        constexpr int last_odd = (Terms - 2) | 1;
        Floats even = c[last_even];
        Floats odd = c[last_odd];
        AOD_UNROLL for (int k = last_even - 2; k >= 0; k -= 2)
            even = even * q + c[k];
        AOD_UNROLL for (int k = last_odd - 2; k >= 1; k -= 2)
            odd = odd * q + c[k];
        value[0] = even + odd * x;
        value[1] = even - odd * x;
    }
}

// A tone that does not chirp, ready for the recurrence z[v + 1] = 2 cos(step) z[v] - z[v - 1] from vector to vector.
struct StillTone {
    Floats first[2][2], before[2][2];  // [side][part]
    float twice_cosine;
};

// Starts the chosen lanes of a vector of tones; all together, which hides the latency of each.
AOD_INLINE void start_still(unsigned chosen, const Floats* phase, StillTone (&tones)[lanes]) {
    // The recurrence would magnify any error in the step.
    const Doubles step = widen(phase[1] * float(lanes));
    const Floats cosine = exact_cosine(step);
    const Floats sine = exact_cosine(step + -0.25);
    const Floats rotation[3] = {cosine, sine * sine_over_cosine, sine * (1 / sine_over_cosine)};
    for (; chosen; chosen &= chosen - 1) {
        const int i = __builtin_ctz(chosen);
        const float* turns = lane_of(phase, i);
        const float* by = lane_of(rotation, i);
        StillTone& tone = tones[i];
        tone.twice_cosine = 2 * by[0];
        AOD_UNROLL for (int side = 0; side < 2; side++) {
            const float outwards = side ? -1 : 1;
            const Floats t = fraction(turns[0] + outwards * (turns[lanes] * load(places.x)));
            const Floats real = scaled_cosine(t * t);
            const Floats imaginary = t * scaled_sine(t * t);
            tone.first[side][0] = real;
            tone.first[side][1] = imaginary;
            tone.before[side][0] = real * by[0] + outwards * (imaginary * by[lanes]);
            tone.before[side][1] = imaginary * by[0] - outwards * (real * by[2 * lanes]);
        }
    }
}

// Has room for `Centre` vectors on each side; each call says how many are in use.
template <int Centre>
struct Points {
    static constexpr int centre = Centre;
    static constexpr int row = 2 * Centre + 1;
    Floats part[2][row];  // real, over cosine_scale; imaginary, over sine_scale

    AOD_INLINE void clear(int vectors) {
        for (auto& one : part) std::memset(one + centre - vectors, 0, 2 * vectors * sizeof(Floats));
    }

    // Once all tones are in.
    AOD_INLINE void put_in_order(int vectors) {
        for (auto& one : part)
            for (int v = centre - vectors; v < centre; v++) one[v] = reversed(one[v]);
    }

    // The series are in hops from the middle: turns, and the amplitude or, if Squared, its square.
    template <int PhaseTerms, int SizeTerms, bool Squared>
    AOD_INLINE void add(int vectors, const float* phase_series, const float* size_series) {
        Floats p[PhaseTerms], s[SizeTerms], turns[2], size[2];
        AOD_UNROLL for (int k = 0; k < PhaseTerms; k++)
            p[k] = splat(phase_series[k * lanes]);
        AOD_UNROLL for (int k = 0; k < SizeTerms; k++)
            s[k] = splat(size_series[k * lanes]);
        const float* place = places.x;
        const auto expand = [&] {
            const Floats x = load(place);
            const Floats q = load(place + Places::count);
            both_sides(p, x, q, turns);
            both_sides(s, x, q, size);
            AOD_UNROLL for (int side = 0; side < 2; side++) {
                turns[side] = fraction(turns[side]);
                if constexpr (Squared) size[side] = root(size[side]);
            }
            place += lanes;
        };
        // Each round starts the next vector's series before it finishes this one, which hides their latency.
        expand();
        Floats* after = part[0] + centre;
        Floats* before = after - 1;
        const auto finish = [&](const Floats(&t)[2], const Floats(&a)[2]) {
            AOD_UNROLL for (int side = 0; side < 2; side++) {
                Floats* z = side ? before-- : after++;
                const Floats q = t[side] * t[side];
                z[0] += a[side] * scaled_cosine(q);
                z[row] += a[side] * t[side] * scaled_sine(q);
            }
        };
        for (int left = vectors - 1; left > 0; left--) {
            const Floats t[2] = {turns[0], turns[1]};
            const Floats a[2] = {size[0], size[1]};
            expand();
            finish(t, a);
        }
        finish(turns, size);
    }

    template <int SizeTerms, bool Squared>
    AOD_INLINE void add_still(int vectors, const StillTone& tone, const float* size_series) {
        Floats s[SizeTerms], now[2][2], last[2][2];
        AOD_UNROLL for (int k = 0; k < SizeTerms; k++)
            s[k] = splat(size_series[k * lanes]);
        AOD_UNROLL for (int i = 0; i < 4; i++) {
            now[i / 2][i % 2] = tone.first[i / 2][i % 2];
            last[i / 2][i % 2] = tone.before[i / 2][i % 2];
        }
        const Floats twice_cosine = splat(tone.twice_cosine);
        const float* place = places.x;
        Floats* z[2] = {part[0] + centre, part[0] + centre - 1};
        const auto advance = [&](const Floats(&from)[2][2], Floats(&to)[2][2]) __attribute__((always_inline)) {
            Floats size[2];
            both_sides(s, load(place), load(place + Places::count), size);
            AOD_UNROLL for (int side = 0; side < 2; side++) {
                if constexpr (Squared) size[side] = root(size[side]);
                AOD_UNROLL for (int p = 0; p < 2; p++) {
                    z[side][p * row] += size[side] * from[side][p];
                    to[side][p] = twice_cosine * from[side][p] - to[side][p];
                }
            }
            place += lanes;
            z[0]++;
            z[1]--;
        };
        for (int left = vectors; left >= 2; left -= 2) {
            advance(now, last);
            advance(last, now);
        }
        if (vectors % 2) advance(now, last);
    }

    // Vector v from the middle becomes (real + i imaginary) times a carrier whose amplitude is cosine_scale.
    AOD_INLINE void set_product(int v, Floats real, Floats imaginary, const Points& carrier) {
        const Floats cosine = carrier.part[0][centre + v];
        const Floats sine = carrier.part[1][centre + v];
        part[0][centre + v] = real * cosine - imaginary * sine * (sine_over_cosine * sine_over_cosine);
        part[1][centre + v] = real * sine + imaginary * cosine;
    }
};

using BandPoints = Points<vectors_for(most_points)>;

}  // namespace
}  // namespace aod
