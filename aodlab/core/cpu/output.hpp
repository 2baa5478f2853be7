// The steps that work sample by sample: a single tone, the common gain, and packing to int16.
#pragma once

#include "envelope.hpp"
#include "kernel.hpp"

namespace aod {
namespace {

// One axis's samples for a stretch of a tile. With two planes, the first holds the even samples and the second the odd.
struct Signal {
    float* plane[2];
    int planes;
};

// Adds one tone to `count` samples from the age `first`, rounded up to whole vectors.
AOD_STAGE void add_tone(const Axis& axis, int tone, const Envelope& envelope, int a, double first, int count,
                        const Signal& signal) {
    constexpr int stretch = 256;  // samples over which float32 holds the phase
    const Floats(&shares)[max_terms] = envelope.share[a][tone / lanes];
    double turns[max_terms + 1] = {axis.rows[phase_row * axis.table.stride + tone]};
    float share[max_terms];
    for (int k = 0; k < max_terms; k++) {
        turns[k + 1] = axis.rows[(frequency_row + k) * axis.table.stride + tone] / (k + 1);
        share[k] = shares[k][tone % lanes] * (cosine_scale * cosine_scale);
    }
    const float per_half = float(1 / envelope.half);
    const Floats steady_amplitude = root(splat(share[0]));
    for (int start = 0; start < count; start += stretch) {
        const int length = lesser(stretch, count - start);
        const int middle = length / 2;
        double local[max_terms + 1];
        std::memcpy(local, turns, sizeof local);
        shift_series(local, first + start + middle);
        local[0] -= __builtin_rint(local[0]);
        float phase[max_terms + 1];
        for (int k = 0; k <= max_terms; k++) phase[k] = float(local[k]);
        const float x0 = float((first + start + middle - envelope.centre) / envelope.half);
        const auto sweep = [&](auto phase_at, auto amplitude_at) {
            const int planes = signal.planes;
            for (int p = 0; p < planes; p++) {
                Floats m = lane_numbers() * float(planes) + float(p - middle);
                float* out = signal.plane[p] + start / planes;
                for (int k = 0; k < length; k += planes * lanes) {
                    const Floats t = fraction(phase_at(m));
                    store(out, load(out) + amplitude_at(m) * scaled_cosine(t * t));
                    out += lanes;
                    m += float(planes * lanes);
                }
            }
        };
        if (envelope.steady && axis.table.frequency_terms <= 2) {
            sweep([&](Floats m) { return (phase[2] * m + phase[1]) * m + phase[0]; },
                  [&](Floats) { return steady_amplitude; });
        } else {
            sweep([&](Floats m) { return horner(phase, m); },
                  [&](Floats m) { return root(horner(share, m * per_half + x0)); });
        }
    }
}

// The gain in LSB, a step of 64 samples at a time: a line where that is close enough, and exact elsewhere.
class GainCurve {
public:
    static constexpr int step = 64;
    static constexpr int max_steps = tile_hops * max_hop / step;

    AOD_STAGE void begin(const Envelope& envelope, double first, int count) {
        envelope_ = &envelope;
        origin_ = float(first - envelope.centre);
        const bool brief = count < 4 * step && !envelope.steady;
        const int steps = (count + step - 1) / step;
        for (int j = 0; j < steps + 3; j += lanes) {
            const Floats offset = (lane_numbers() + float(j - 1)) * float(step) + origin_;
            store(node_ + j, envelope.gain(offset));
        }
        for (int j = 0; j < steps; j += lanes) {
            const Floats a = load(node_ + j);
            const Floats b = load(node_ + j + 1);
            const Floats c = load(node_ + j + 2);
            const Floats d = load(node_ + j + 3);
            const Floats bend = greater(magnitude(a - 2.f * b + c), magnitude(b - 2.f * c + d));
            // A dark node may hide the start of a root between itself and the next.
            const Ints meets_darkness = (b == 0.f) != (c == 0.f);
            store(exact_ + j, (bend > straight_share * b + straight_floor) | meets_darkness | int(brief));
            store(slope_ + j, (c - b) * (1.f / step));
        }
    }

    // Calls use(gain), where gain(offsets) is the gain at these samples of a step.
    template <class Use>
    AOD_INLINE void over_step(int index, Use use) const {
        if (exact_[index]) [[unlikely]]
            return use([&](Floats offset) { return envelope_->gain(offset + (origin_ + float(index * step))); });
        const Floats start = splat(node_[index + 1]);
        const Floats slope = splat(slope_[index]);
        use([&](Floats offset) { return offset * slope + start; });
    }

private:
    // A second difference below this share of the gain, and this many LSB, counts as a straight line.
    static constexpr float straight_share = 8e-4f;
    static constexpr float straight_floor = 0.5f;

    const Envelope* envelope_;
    float origin_;
    float node_[max_steps + 3 * lanes], slope_[max_steps + lanes];
    int32_t exact_[max_steps + lanes];
};

// Stands in for the curve where the gain is folded into the tones.
struct UnitGain {
    template <class Use>
    AOD_INLINE void over_step(int, Use use) const {
        use([](Floats) { return splat(1); });
    }
};

// Scales, rounds and interleaves. The fast form neither saturates nor counts; it reports whether it had to.
// `limit` is the mean square above which energy counts as excess.
template <int Axes, int Planes, bool Saturate, class Gain>
AOD_STAGE bool pack(const Signal (&signal)[2], const Gain& curve, int first, int count, int16_t* out, double limit,
                    SampleStats& levels) {
    constexpr int step = GainCurve::step;
    const float* from[2][2] = {{signal[0].plane[0], signal[0].plane[1]}, {signal[1].plane[0], signal[1].plane[1]}};
    constexpr int peaks = lanes == 16 ? 4 : 1;  // as many as the registers allow
    Floats energy[2][Planes] = {};
    Floats peak[peaks] = {};
    Floats clipped = {};
    const auto one_step = [&](int start, int16_t* to, auto partial) __attribute__((always_inline)) {
        curve.over_step((first + start) / step, [&](auto gain_at) __attribute__((always_inline)) {
            AOD_UNROLL for (int k = 0; k < step; k += Planes * lanes) {
                Words bits[Planes][Axes];
                AOD_UNROLL for (int p = 0; p < Planes; p++) {
                    const Floats offset = lane_numbers() * float(Planes) + float(k + p);
                    const Floats gain = gain_at(offset);
                    AOD_UNROLL for (int a = 0; a < Axes; a++) {
                        Floats value = load(from[a][p] + k / Planes) * gain;
                        if (partial) value = offset < float(count - start) ? value : Floats{};
                        if constexpr (Saturate) {
                            clipped += magnitude(value) >= full_scale + 0.5f ? splat(1) : Floats{};
                            value = lesser(greater(value, splat(-full_scale)), splat(full_scale));
                        }
                        Floats& loudest = peak[(2 * p + a) % peaks];
                        loudest = in_register(louder(loudest, value));
                        energy[a][p] = in_register(energy[a][p] + value * value);
                        bits[p][a] = Words(value + rounder);
                    }
                }
                if constexpr (Axes == 2 && Planes == 2) {
                    const Floats even = Floats(low_halves(bits[0][0], bits[0][1]));
                    const Floats odd = Floats(low_halves(bits[1][0], bits[1][1]));
                    store(to + 2 * k, shuffle<zip<0>>(even, odd));
                    store(to + 2 * (k + lanes), shuffle<zip<1>>(even, odd));
                } else if constexpr (Axes * Planes == 2) {
                    store(to + Axes * k, low_halves(bits[0][0], bits[Planes - 1][Axes - 1]));
                } else {
                    store(to + k, __builtin_convertvector(bits[0][0], Shorts));
                }
            }
        });
        AOD_UNROLL for (int i = 0; i < Axes * Planes; i++)
            asm("" : "+r"(from[i / Planes][i % Planes] += step / Planes));
    };
    const int whole = count / step * step;
    for (int start = 0; start < whole; start += step) {
        AOD_UNROLL for (int k = 0; k < step * Axes; k += 32)
            __builtin_prefetch(out + (start + 8 * step) * Axes + k, 1);
        one_step(start, out + start * Axes, std::false_type{});
    }
    if (whole < count) {
        int16_t tail[step * Axes];
        one_step(whole, tail, std::true_type{});
        std::memcpy(out + whole * Axes, tail, sizeof(int16_t) * Axes * (count - whole));
    }
    AOD_UNROLL for (int i = 1; i < peaks; i++)
        peak[0] = louder(peak[0], peak[i]);
    if (!Saturate && largest(peak[0]) > full_scale) return false;
    for (int a = 0; a < Axes; a++)
        levels.add_stretch(a, total(Planes == 2 ? energy[a][0] + energy[a][Planes - 1] : energy[a][0]), limit * count);
    if constexpr (Saturate) levels.clipped += int64_t(total(clipped));
    return true;
}

}  // namespace
}  // namespace aod
