// Sums of tones as complex points, one per hop, on both sides of a tile's middle.
//
// The points are symmetric about the middle, so the even and odd parts of a tone's series give two points at once.
// While tones are being added, the lanes of each vector before the middle therefore run backwards in time.
#pragma once

#include "kernel.hpp"
#include "simd.hpp"

namespace aod {
namespace {

constexpr int phase_terms = max_terms + 1;
constexpr float sine_over_cosine = sine_scale / cosine_scale;
using PhaseSeries = Floats[phase_terms];

constexpr int vectors_for(int points) { return (points + lanes - 1) / lanes; }

// The longest tile has this many points on each side of its middle.
constexpr int max_side_points = (tile_hops + 2 + max_taps) / 2;

// A table of how many hops each point lies from the middle of its tile, followed by the squares of those distances.
struct PointOffsets {
    static constexpr int count = (vectors_for(max_side_points) + 1) * lanes;
    alignas(64) float x[2 * count] = {};
    constexpr PointOffsets() {
        for (int m = 0; m < count; m++) {
            x[m] = m + 0.5f;
            x[count + m] = x[m] * x[m];
        }
    }
};
constexpr PointOffsets point_offsets;

// Returns a pointer to one lane of a vector of series. That lane's terms lie `lanes` floats apart.
AOD_INLINE const float* lane_of(const Floats* series, int lane) {
    return reinterpret_cast<const float*>(series) + lane;
}

// Evaluates a power series at x and at -x, given q = x^2.
template <int Terms>
AOD_INLINE void evaluate_both_sides(const Floats (&c)[Terms], Floats x, Floats q, Floats (&value)[2]) {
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

// The start of the recurrence z[v + 1] = 2 cos(step) z[v] - z[v - 1], which generates a tone that does not chirp. v
// counts vectors of points outwards from the middle, and `step` is the phase advance from one vector to the next.
struct Oscillator {
    Floats first[2][2];   // z[0], as [side][real, imaginary]
    Floats before[2][2];  // z[-1]
    float twice_cosine;
};

// Starts an oscillator for each chosen lane of a tone vector. Starting them together hides the latency of each.
AOD_INLINE void start_oscillators(unsigned chosen, const Floats* phase, Oscillator (&tones)[lanes]) {
    // The recurrence magnifies any error in the step, so its cosine and sine are computed in float64.
    const Doubles step = widen(phase[1] * float(lanes));
    const Floats cosine = exact_cosine(step);
    const Floats sine = exact_cosine(step + -0.25);
    const Floats rotation[3] = {cosine, sine * sine_over_cosine, sine * (1 / sine_over_cosine)};
    for (; chosen; chosen &= chosen - 1) {
        const int i = __builtin_ctz(chosen);
        const float* turns = lane_of(phase, i);
        const float* lane_rotation = lane_of(rotation, i);
        Oscillator& tone = tones[i];
        tone.twice_cosine = 2 * lane_rotation[0];
        AOD_UNROLL for (int side = 0; side < 2; side++) {
            const float direction = side ? -1 : 1;
            const Floats t = wrap_turns(turns[0] + direction * (turns[lanes] * load(point_offsets.x)));
            const Floats real = scaled_cosine(t * t);
            const Floats imaginary = t * scaled_sine(t * t);
            tone.first[side][0] = real;
            tone.first[side][1] = imaginary;
            tone.before[side][0] = real * lane_rotation[0] + direction * (imaginary * lane_rotation[lanes]);
            tone.before[side][1] = imaginary * lane_rotation[0] - direction * (real * lane_rotation[2 * lanes]);
        }
    }
}

// The complex points of one sub-band or bin. There is room for `Centre` vectors on each side of the middle, and each
// call says how many of them are in use.
template <int Centre>
struct ComplexPoints {
    static constexpr int centre = Centre;
    static constexpr int row = 2 * Centre + 1;
    Floats part[2][row];  // the real part over cosine_scale, and the imaginary part over sine_scale

    AOD_INLINE void clear(int vectors) {
        for (auto& values : part) std::memset(values + centre - vectors, 0, 2 * vectors * sizeof(Floats));
    }

    // Reverses the vectors before the middle, so that all points run forwards in time. No tone may be added afterwards.
    AOD_INLINE void sort_by_time(int vectors) {
        for (auto& values : part)
            for (int v = centre - vectors; v < centre; v++) values[v] = reversed(values[v]);
    }

    // Adds one tone. Both series are in hops from the middle, with their terms `lanes` floats apart. The first gives
    // the phase in turns, and the second the amplitude or, if `Squared`, its square.
    template <int PhaseTerms, int AmplitudeTerms, bool Squared>
    AOD_INLINE void add(int vectors, const float* phase_series, const float* amplitude_series) {
        Floats phase_coefficients[PhaseTerms];
        Floats amplitude_coefficients[AmplitudeTerms];
        Floats turns[2];
        Floats amplitude[2];
        AOD_UNROLL for (int k = 0; k < PhaseTerms; k++)
            phase_coefficients[k] = splat(phase_series[k * lanes]);
        AOD_UNROLL for (int k = 0; k < AmplitudeTerms; k++)
            amplitude_coefficients[k] = splat(amplitude_series[k * lanes]);
        const float* offset = point_offsets.x;
        const auto evaluate_next = [&] {
            const Floats x = load(offset);
            const Floats q = load(offset + PointOffsets::count);
            evaluate_both_sides(phase_coefficients, x, q, turns);
            evaluate_both_sides(amplitude_coefficients, x, q, amplitude);
            AOD_UNROLL for (int side = 0; side < 2; side++) {
                turns[side] = wrap_turns(turns[side]);
                if constexpr (Squared) amplitude[side] = square_root(amplitude[side]);
            }
            offset += lanes;
        };
        // Each round evaluates the next vector's series before it finishes this vector, which hides their latency.
        evaluate_next();
        Floats* after = part[0] + centre;
        Floats* before = after - 1;
        const auto accumulate = [&](const Floats(&t)[2], const Floats(&a)[2]) {
            AOD_UNROLL for (int side = 0; side < 2; side++) {
                Floats* z = side ? before-- : after++;
                const Floats q = t[side] * t[side];
                z[0] += a[side] * scaled_cosine(q);
                z[row] += a[side] * t[side] * scaled_sine(q);
            }
        };
        for (int remaining = vectors - 1; remaining > 0; remaining--) {
            const Floats t[2] = {turns[0], turns[1]};
            const Floats a[2] = {amplitude[0], amplitude[1]};
            evaluate_next();
            accumulate(t, a);
        }
        accumulate(turns, amplitude);
    }

    // Adds one tone that does not chirp, by its recurrence. The amplitude's series is as in add.
    template <int AmplitudeTerms, bool Squared>
    AOD_INLINE void add_oscillator(int vectors, const Oscillator& tone, const float* amplitude_series) {
        Floats amplitude_coefficients[AmplitudeTerms];
        Floats current[2][2];
        Floats previous[2][2];
        AOD_UNROLL for (int k = 0; k < AmplitudeTerms; k++)
            amplitude_coefficients[k] = splat(amplitude_series[k * lanes]);
        AOD_UNROLL for (int i = 0; i < 4; i++) {
            current[i / 2][i % 2] = tone.first[i / 2][i % 2];
            previous[i / 2][i % 2] = tone.before[i / 2][i % 2];
        }
        const Floats twice_cosine = splat(tone.twice_cosine);
        const float* offset = point_offsets.x;
        Floats* z[2] = {part[0] + centre, part[0] + centre - 1};
        // This adds z[v], held in `from`. It then overwrites z[v - 1], held in `to`, with z[v + 1].
        const auto advance = [&](const Floats(&from)[2][2], Floats(&to)[2][2]) __attribute__((always_inline)) {
            Floats amplitude[2];
            evaluate_both_sides(amplitude_coefficients, load(offset), load(offset + PointOffsets::count), amplitude);
            AOD_UNROLL for (int side = 0; side < 2; side++) {
                if constexpr (Squared) amplitude[side] = square_root(amplitude[side]);
                AOD_UNROLL for (int p = 0; p < 2; p++) {
                    z[side][p * row] += amplitude[side] * from[side][p];
                    to[side][p] = twice_cosine * from[side][p] - to[side][p];
                }
            }
            offset += lanes;
            z[0]++;
            z[1]--;
        };
        for (int remaining = vectors; remaining >= 2; remaining -= 2) {
            advance(current, previous);
            advance(previous, current);
        }
        if (vectors % 2) advance(current, previous);
    }

    // Sets vector v from the middle to (real + i imaginary) times the carrier, whose amplitude must be cosine_scale.
    AOD_INLINE void set_product(int v, Floats real, Floats imaginary, const ComplexPoints& carrier) {
        const Floats cosine = carrier.part[0][centre + v];
        const Floats sine = carrier.part[1][centre + v];
        part[0][centre + v] = real * cosine - imaginary * sine * (sine_over_cosine * sine_over_cosine);
        part[1][centre + v] = real * sine + imaginary * cosine;
    }
};

using BandPoints = ComplexPoints<vectors_for(max_side_points)>;

}  // namespace
}  // namespace aod
