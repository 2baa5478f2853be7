// The steps that work sample by sample: a single tone, the common gain, and packing to int16.
#pragma once

#include "envelope.hpp"
#include "kernel.hpp"

namespace aod {
namespace {

// Adds one tone to `count` samples from the age `first`, rounded up to whole vectors.
AOD_STAGE void add_tone(const Axis& axis, int tone, const Envelope& envelope, int a, double first, int count, float* signal) {
    constexpr int stretch = 256;  // samples over which float32 holds the phase
    const Floats(&shares)[max_terms] = envelope.share[a][tone / lanes];
    double turns[max_terms + 1] = {axis.rows[phase_row * axis.table.stride + tone]};
    float share[max_terms];
    for (int k = 0; k < max_terms; k++) {
        turns[k + 1] = axis.rows[(frequency_row + k) * axis.table.stride + tone] / (k + 1);
        share[k] = shares[k][tone % lanes];
    }
    const float per_half = float(1 / envelope.half);
    const Floats steady_amplitude = root(splat(share[0]));
    for (int start = 0; start < count; start += stretch) {
        const int length = lesser(stretch, count - start), middle = length / 2;
        double local[max_terms + 1];
        std::memcpy(local, turns, sizeof local);
        shift_series(local, first + start + middle);
        local[0] -= __builtin_rint(local[0]);
        float phase[max_terms + 1];
        for (int k = 0; k <= max_terms; k++) phase[k] = float(local[k]);
        const float x0 = float((first + start + middle - envelope.centre) / envelope.half);
        const auto sweep = [&](auto phase_at, auto amplitude_at) {
            Floats m = lane_numbers() - float(middle);
            for (float *out = signal + start, *end = out + length; out < end; out += lanes, m += float(lanes)) {
                const Floats t = fraction(phase_at(m));
                store(out, load(out) + amplitude_at(m) * cosine(t * t));
            }
        };
        if (envelope.steady && axis.table.frequency_terms <= 2)
            sweep([&](Floats m) { return (phase[2] * m + phase[1]) * m + phase[0]; }, [&](Floats) { return steady_amplitude; });
        else
            sweep([&](Floats m) { return horner(phase, m); },
                  [&](Floats m) { return root(horner(share, m * per_half + x0)); });
    }
}

// The gain in LSB, a step of 32 samples at a time: a line where that is close enough, and exact elsewhere.
class GainCurve {
public:
    static constexpr int step = 32, max_steps = tile_hops * max_hop / step;

    AOD_STAGE void begin(const Envelope& envelope, double first, int count) {
        envelope_ = &envelope;
        origin_ = float(first - envelope.centre);
        short_ = count < 8 * step && !envelope.steady;
        const int steps = (count + step - 1) / step;
        for (int j = 0; j < steps + 3; j += lanes) {
            const Floats offset = (lane_numbers() + float(j - 1)) * float(step) + origin_;
            store(node_ + j, envelope.steady && j ? splat(node_[0]) : envelope.gain(offset) * full_scale);
        }
        for (int j = 0; j < steps; j += lanes) {
            const Floats a = load(node_ + j), b = load(node_ + j + 1), c = load(node_ + j + 2), d = load(node_ + j + 3);
            const Floats bend = greater(magnitude(a - 2.f * b + c), magnitude(b - 2.f * c + d));
            // A dark node may hide the start of a root between itself and the next.
            store(exact_ + j, (bend > 6e-4f * b + 0.5f) | ((b == 0.f) != (c == 0.f)));
        }
    }

    AOD_INLINE void fill(int index, Floats (&gain)[step / lanes]) const {
        const float start = node_[index + 1], slope = (node_[index + 2] - start) * (1.f / step);
        if (short_ || exact_[index]) [[unlikely]]
            return exactly(index, gain);
        AOD_UNROLL for (int v = 0; v < step / lanes; v++) gain[v] = (lane_numbers() + float(v * lanes)) * slope + start;
    }

private:
    const Envelope* envelope_;
    float origin_;
    bool short_;
    float node_[max_steps + 3 * lanes];
    int32_t exact_[max_steps + lanes];

    AOD_INLINE void exactly(int index, Floats (&gain)[step / lanes]) const {
        AOD_UNROLL for (int v = 0; v < step / lanes; v++)
            gain[v] = envelope_->gain(lane_numbers() + (origin_ + float(index * step + v * lanes))) * full_scale;
    }
};

// Scales, rounds and interleaves. The fast form neither saturates nor counts; it reports whether it had to.
template <int Axes, bool Saturate>
AOD_STAGE bool pack(const float* x, const float* y, const GainCurve& curve, int first, int count, int16_t* out, Levels& levels) {
    constexpr int step = GainCurve::step;
    Floats energy[2] = {}, peak = {}, clipped = {};
    const auto one_step = [&](int start, int16_t* to, auto partial) {
        Floats gain[step / lanes], squares[2] = {};
        curve.fill((first + start) / step, gain);
        AOD_UNROLL for (int v = 0; v < step / lanes; v++) {
            const int k = start + v * lanes;
            Words bits[2];
            AOD_UNROLL for (int a = 0; a < Axes; a++) {
                Floats value = load((a ? y : x) + k) * gain[v];
                if (partial) value = lane_numbers() < float(count - k) ? value : Floats{};
                if constexpr (Saturate) {
                    clipped += magnitude(value) >= full_scale + 0.5f ? splat(1) : Floats{};
                    value = lesser(greater(value, splat(-full_scale)), splat(full_scale));
                }
                const Floats square = value * value;
                squares[a] += square;
                peak = Floats(greater(Ints(peak), Ints(square)));  // positive floats order as integers do
                bits[a] = Words(value + rounder);
            }
            if constexpr (Axes == 2) store(to + 2 * v * lanes, (bits[0] & 0xffff) | bits[1] << 16);
            else store(to + v * lanes, __builtin_convertvector(bits[0], Shorts));
        }
        energy[0] += squares[0], energy[1] += squares[1];
    };
    const int whole = count / step * step;
    for (int start = 0; start < whole; start += step) one_step(start, out + start * Axes, std::false_type{});
    if (whole < count) {
        int16_t tail[step * Axes];
        one_step(whole, tail, std::true_type{});
        std::memcpy(out + whole * Axes, tail, sizeof(int16_t) * Axes * (count - whole));
    }
    if (!Saturate && largest(peak) > full_scale * full_scale) return false;
    levels += {{total(energy[0]), total(energy[1])}, int64_t(total(clipped))};
    return true;
}

}  // namespace
}  // namespace aod
