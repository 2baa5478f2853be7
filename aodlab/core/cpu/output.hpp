// The steps that work sample by sample: direct synthesis of one tone, the common gain, and packing into int16.
#pragma once

#include "envelope.hpp"
#include "kernel.hpp"

namespace aod {
namespace {

// One axis's samples for a strip of a tile. If there are two planes, the first holds the even samples and the second
// the odd ones.
struct SamplePlanes {
    float* plane[2];
    int planes;
};

// A tone of constant frequency whose amplitude changes slowly. Within a stretch it is a rotation of one table of
// phasors, which takes two products a sample. One axis of every rearrangement has just such a tone.
class SteadyTone {
public:
    // Tabulates the axis's only tone for a tile, or returns false if it does not qualify.
    AOD_STAGE bool begin(const AxisTable& axis, const Envelope& envelope, int a, int count, int planes) {
        if (axis.table.tones != 1 || axis.table.frequency_terms > 1 || count < 2 * stretch) return false;
        // The amplitude is taken to be straight within a stretch.
        float slope = 0;
        float curvature = 0;
        for (int k = 0; k < max_terms; k++) {
            share_[k] = envelope.share[a][0][k][0];
            slope += float(k) * __builtin_fabsf(share_[k]);
            curvature += float(k * (k - 1)) * __builtin_fabsf(share_[k]);
        }
        const float step = float(stretch / envelope.half);
        if (!(slope < 0.25f * share_[0] && (curvature + slope) * step * step < max_curvature * share_[0])) return false;
        envelope_ = &envelope;
        phase_ = axis.rows[phase_row * axis.table.stride];
        frequency_ = axis.rows[frequency_row * axis.table.stride];
        for (int v = 0; v < stretch / lanes; v++) {
            const int plane = v % planes;
            offset_[v] = (lane_numbers() + float(v / planes * lanes)) * float(planes) + float(plane);
            // The quicker cosine could take a tone at full scale just beyond it.
            const Doubles turns = widen(offset_[v]) * frequency_;
            cosine_[v] = exact_cosine(turns);
            sine_[v] = exact_cosine(turns + -0.25);
        }
        return true;
    }

    // Writes `count` samples from the age `first`. The count is rounded up to whole stretches.
    template <int Planes>
    AOD_STAGE void write(double first, int count, const SamplePlanes& signal) const {
        for (int done = 0; done < count; done += lanes * stretch) {
            // Each lane is one stretch.
            const Doubles age = widen(lane_numbers() * float(stretch)) + (first + done);
            const Floats x = narrow((age + -envelope_->centre) * (1 / envelope_->half));
            const Floats amplitude = square_root(horner(share_, x));
            const Floats end_amplitude = square_root(horner(share_, x + float(stretch / envelope_->half)));
            const Floats slope = (end_amplitude - amplitude) * (1.f / stretch);
            const Doubles turns = age * frequency_ + phase_;
            const Floats cosine = exact_cosine(turns);
            const Floats sine = exact_cosine(turns + -0.25);
            for (int j = 0; j < lanes && done + j * stretch < count; j++) {
                AOD_UNROLL for (int v = 0; v < stretch / lanes; v++) {
                    float* out = signal.plane[v % Planes] + (done + j * stretch) / Planes + v / Planes * lanes;
                    store(out, (cosine[j] * cosine_[v] - sine[j] * sine_[v]) * (amplitude[j] + slope[j] * offset_[v]));
                }
            }
        }
    }

    static constexpr int stretch = 128;  // samples

private:
    static constexpr float max_curvature = 3e-4f;  // The amplitude's relative error is a sixteenth of this.

    const Envelope* envelope_;
    double phase_;
    double frequency_;
    float share_[max_terms];
    Floats offset_[stretch / lanes];  // from the stretch's start, in samples
    Floats cosine_[stretch / lanes];
    Floats sine_[stretch / lanes];
};

// Synthesises one tone of axis `a` directly, and adds it to `count` samples from the age `first`. The count is rounded
// up to whole vectors.
AOD_STAGE void add_tone(const AxisTable& axis, int tone, const Envelope& envelope, int a, double first, int count,
                        const SamplePlanes& signal) {
    // The phase is expanded anew in float64 after this many samples, over which float32 is accurate enough.
    constexpr int expansion_length = 256;
    const Floats(&shares)[max_terms] = envelope.share[a][tone / lanes];
    double turns[max_terms + 1] = {axis.rows[phase_row * axis.table.stride + tone]};
    float share[max_terms];
    for (int k = 0; k < max_terms; k++) {
        turns[k + 1] = axis.rows[(frequency_row + k) * axis.table.stride + tone] / (k + 1);
        share[k] = shares[k][tone % lanes] * (cosine_scale * cosine_scale);
    }
    const float inverse_half = float(1 / envelope.half);
    const Floats constant_amplitude = square_root(splat(share[0]));
    for (int start = 0; start < count; start += expansion_length) {
        const int length = minimum(expansion_length, count - start);
        const int middle = length / 2;
        double local[max_terms + 1];
        std::memcpy(local, turns, sizeof local);
        shift_series(local, first + start + middle);
        local[0] -= __builtin_rint(local[0]);
        float phase[max_terms + 1];
        for (int k = 0; k <= max_terms; k++) phase[k] = float(local[k]);
        const float x0 = float((first + start + middle - envelope.centre) / envelope.half);
        // Both functions take the time m, in samples from the middle of the expansion.
        const auto accumulate = [&](auto phase_at, auto amplitude_at) {
            const int planes = signal.planes;
            for (int p = 0; p < planes; p++) {
                Floats m = lane_numbers() * float(planes) + float(p - middle);
                float* out = signal.plane[p] + start / planes;
                for (int k = 0; k < length; k += planes * lanes) {
                    const Floats t = wrap_turns(phase_at(m));
                    store(out, load(out) + amplitude_at(m) * scaled_cosine(t * t));
                    out += lanes;
                    m += float(planes * lanes);
                }
            }
        };
        if (envelope.constant_amplitudes && axis.table.frequency_terms <= 2) {
            accumulate([&](Floats m) { return (phase[2] * m + phase[1]) * m + phase[0]; },
                       [&](Floats) { return constant_amplitude; });
        } else {
            accumulate([&](Floats m) { return horner(phase, m); },
                       [&](Floats m) { return square_root(horner(share, m * inverse_half + x0)); });
        }
    }
}

// The gain of each axis at some samples.
struct AxisGains {
    Floats of[2];
};

// The gain in LSB over a tile, in steps of 64 samples. Within a step it is interpolated linearly where that is accurate
// enough, and computed for every sample elsewhere.
class GainCurve {
public:
    static constexpr int step = 64;
    static constexpr int max_steps = tile_hops * max_hop / step;

    // Tabulates the gain of axis `a`. Unless the span is balanced, that is the gain of both axes.
    AOD_STAGE void begin(const Envelope& envelope, int a, double first, int count) {
        envelope_ = &envelope;
        origin_ = float(first - envelope.centre);
        const bool is_short = count < 4 * step && !envelope.constant_amplitudes;
        const int steps = (count + step - 1) / step;
        for (int j = 0; j < steps + 3; j += lanes) {
            const Floats offset = (lane_numbers() + float(j - 1)) * float(step) + origin_;
            store(node_ + j, envelope.balanced ? envelope.axis_gain(a, offset) : envelope.gain(offset));
        }
        for (int j = 0; j < steps; j += lanes) {
            // The step runs from node b to node c.
            const Floats before = load(node_ + j);
            const Floats b = load(node_ + j + 1);
            const Floats c = load(node_ + j + 2);
            const Floats after = load(node_ + j + 3);
            const Floats curvature = maximum(magnitude(before - 2.f * b + c), magnitude(b - 2.f * c + after));
            // Between a dark node and a lit one, the gain rises as a root from an unknown sample.
            const Ints meets_darkness = (b == 0.f) != (c == 0.f);
            store(exact_ + j,
                  (curvature > linear_tolerance * b + linear_tolerance_lsb) | meets_darkness | int(is_short));
            store(slope_ + j, (c - b) * (1.f / step));
        }
    }

    // Calls use(gain), where gain(offsets) returns the AxisGains at those samples of the step.
    template <class Use>
    AOD_INLINE void over_step(int index, Use use) const {
        const auto for_both_axes = [](Floats gain) { return AxisGains{{gain, gain}}; };
        if (exact_[index]) [[unlikely]]
            return use([&](Floats offset) { return for_both_axes(envelope_->gain(offset + step_origin(index))); });
        const Floats start = splat(node_[index + 1]);
        const Floats slope = splat(slope_[index]);
        use([&](Floats offset) { return for_both_axes(offset * slope + start); });
    }

private:
    friend struct BalancedGain;

    AOD_INLINE float step_origin(int index) const { return origin_ + float(index * step); }

    // The gain counts as straight if its second difference is below this fraction of it, plus this many LSB.
    static constexpr float linear_tolerance = 8e-4f;
    static constexpr float linear_tolerance_lsb = 0.5f;

    const Envelope* envelope_;
    float origin_;                       // the tile's first sample, counted from the envelope's centre
    float node_[max_steps + 3 * lanes];  // the gain at the start of each step, from one step before the tile
    float slope_[max_steps + lanes];
    int32_t exact_[max_steps + lanes];  // nonzero for the steps that are computed for every sample
};

// Takes the place of a GainCurve in a balanced span, where each axis has a curve of its own.
struct BalancedGain {
    const GainCurve &x, &y;

    template <class Use>
    AOD_INLINE void over_step(int index, Use use) const {
        if (x.exact_[index] | y.exact_[index]) [[unlikely]] {
            return use([&](Floats offset) {
                const Floats from_centre = offset + x.step_origin(index);
                return AxisGains{{x.envelope_->axis_gain(0, from_centre), x.envelope_->axis_gain(1, from_centre)}};
            });
        }
        const Floats start[2] = {splat(x.node_[index + 1]), splat(y.node_[index + 1])};
        const Floats slope[2] = {splat(x.slope_[index]), splat(y.slope_[index])};
        use([&](Floats offset) { return AxisGains{{offset * slope[0] + start[0], offset * slope[1] + start[1]}}; });
    }
};

// Takes the place of a GainCurve when the gain is folded into the tones.
struct UnitGain {
    template <class Use>
    AOD_INLINE void over_step(int, Use use) const {
        use([](Floats) { return AxisGains{{splat(1), splat(1)}}; });
    }
};

// Applies the gain, rounds to int16, interleaves the axes, and adds the samples' energy to `stats`.
//
// Without `Saturate` it is faster, but returns false and leaves `stats` alone if a sample exceeds full scale. The
// caller must then pack again with `Saturate`. Energy above `mean_square_limit` counts as excess.
template <int Axes, int Planes, bool Saturate, class Gain>
AOD_STAGE bool pack(const SamplePlanes (&signal)[2], const Gain& curve, int first, int count, int16_t* out,
                    double mean_square_limit, SampleStats& stats) {
    constexpr int step = GainCurve::step;
    const float* from[2][2] = {{signal[0].plane[0], signal[0].plane[1]}, {signal[1].plane[0], signal[1].plane[1]}};
    constexpr int peaks = lanes == 16 ? 4 : 1;  // as many running maxima as the registers allow
    Floats energy[2][Planes] = {};
    Floats peak[peaks] = {};
    Floats clipped = {};
    const auto pack_step = [&](int start, int16_t* to, auto partial) __attribute__((always_inline)) {
        curve.over_step((first + start) / step, [&](auto gain_at) __attribute__((always_inline)) {
            AOD_UNROLL for (int k = 0; k < step; k += Planes * lanes) {
                Words bits[Planes][Axes];
                AOD_UNROLL for (int p = 0; p < Planes; p++) {
                    const Floats offset = lane_numbers() * float(Planes) + float(k + p);
                    const AxisGains gain = gain_at(offset);
                    AOD_UNROLL for (int a = 0; a < Axes; a++) {
                        Floats value = load(from[a][p] + k / Planes) * gain.of[a];
                        if (partial) value = offset < float(count - start) ? value : Floats{};
                        if constexpr (Saturate) {
                            clipped += magnitude(value) >= full_scale + 0.5f ? splat(1) : Floats{};
                            value = minimum(maximum(value, splat(-full_scale)), splat(full_scale));
                        }
                        Floats& running_peak = peak[(2 * p + a) % peaks];
                        running_peak = in_register(max_magnitude(running_peak, value));
                        energy[a][p] = in_register(energy[a][p] + value * value);
                        bits[p][a] = Words(value + rounding_offset);
                    }
                }
                if constexpr (Axes == 2 && Planes == 2) {
                    const Floats even = Floats(pack_low_halves(bits[0][0], bits[0][1]));
                    const Floats odd = Floats(pack_low_halves(bits[1][0], bits[1][1]));
                    store(to + 2 * k, shuffle<interleaved_lane<0>>(even, odd));
                    store(to + 2 * (k + lanes), shuffle<interleaved_lane<1>>(even, odd));
                } else if constexpr (Axes * Planes == 2) {
                    store(to + Axes * k, pack_low_halves(bits[0][0], bits[Planes - 1][Axes - 1]));
                } else {
                    store(to + k, __builtin_convertvector(bits[0][0], Shorts));
                }
            }
        });
        // This advances the input pointers, and makes the compiler keep each in a register.
        AOD_UNROLL for (int i = 0; i < Axes * Planes; i++)
            asm("" : "+r"(from[i / Planes][i % Planes] += step / Planes));
    };
    constexpr int values_per_cache_line = 32;
    constexpr int prefetch_distance = 8 * step;  // samples
    constexpr int for_writing = 1;
    const int whole_steps_end = count / step * step;
    for (int start = 0; start < whole_steps_end; start += step) {
        AOD_UNROLL for (int k = 0; k < step * Axes; k += values_per_cache_line)
            __builtin_prefetch(out + (start + prefetch_distance) * Axes + k, for_writing);
        pack_step(start, out + start * Axes, std::false_type{});
    }
    if (whole_steps_end < count) {
        int16_t tail[step * Axes];
        pack_step(whole_steps_end, tail, std::true_type{});
        std::memcpy(out + whole_steps_end * Axes, tail, sizeof(int16_t) * Axes * (count - whole_steps_end));
    }
    AOD_UNROLL for (int i = 1; i < peaks; i++)
        peak[0] = max_magnitude(peak[0], peak[i]);
    if (!Saturate && max_lane(peak[0]) > full_scale) return false;
    for (int a = 0; a < Axes; a++)
        stats.add_stretch(a, sum_lanes(Planes == 2 ? energy[a][0] + energy[a][Planes - 1] : energy[a][0]),
                          mean_square_limit * count);
    if constexpr (Saturate) stats.clipped += int64_t(sum_lanes(clipped));
    return true;
}

}  // namespace
}  // namespace aod
