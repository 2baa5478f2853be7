// Cuts a piece into tiles, and gives each tone to the filter bank or to the per-sample kernel.
// Compiled once for each instruction set, with AOD_LANES and AOD_KERNEL defined.
#include "dechirp.hpp"
#include "upsampler.hpp"
#include "output.hpp"

namespace aod {
namespace {

constexpr int max_tile = tile_hops * max_hop;
constexpr int strip = SampleStats::stretch;  // samples that are finished together, while they are in the first cache
constexpr int still_hops = 256;
constexpr int least_hops = 6;  // a shorter tile is mostly overlap

constexpr float halving_cures = 16;    // an error of up to this many times what is allowed
constexpr float usable_pass = 0.995f;  // of a filter's pass band
constexpr float band_offset = 0.25f;   // turns a hop: the most that a tone starts from its sub-band's centre
constexpr float sharp_turn = 16;       // LSB: a fourth difference of all amplitudes that the bank cannot follow

class Renderer {
public:
    SampleStats render(const BankPlan& plan, const Batch& batch, int begin, int end, int16_t* block) {
        plan_ = &plan;
        axes_ = batch.axes;
        limit_ = batch.mean_square_limit;
        levels_ = {};
        hop_ = plan.hop ? plan.hop : max_hop / 2;
        for (int p = 0; p < batch.count; p++) {
            const Span& piece = batch.spans[p];
            const int first = greater(begin, piece.first);
            const int last = lesser(end, piece.first + piece.count);
            if (first >= last) continue;
            for (int a = 0; a < 2; a++) axis_[a] = {batch.arena + piece.table[a].offset, piece.table[a]};
            model_ = piece.raw ? nullptr : batch.model;
            render_piece(piece.age + (first - piece.first), last - first, block + first * axes_);
        }
        return levels_;
    }

private:
    const BankPlan* plan_;
    const Model* model_;
    const BankPlan::Filter* filter_;
    int axes_, hop_;
    double limit_;
    Axis axis_[2];
    SampleStats levels_;
    Envelope envelope_;
    Bank bank_;
    Crowds crowds_;
    ToneSeries tones_[max_groups];
    GainCurve gain_;
    unsigned sharp_[2][max_groups];              // lanes whose amplitude turns too sharply for the bank somewhere
    bool rough_[tile_hops + 2 * max_taps + 16];  // the hops where that is so
    int direct_[2][max_tones], directs_[2];      // the tones of a tile that the per-sample kernel makes
    alignas(64) float banked_[2][max_tile + 3 * max_hop], strip_[2][strip];

    void render_piece(double age, int count, int16_t* out) {
        int longest = tile_hops * hop_;
        while (count > 0) {
            int span = choose_span(age, count, longest);
            longest = lesser(tile_hops * hop_, 4 * longest);
            // A quintic's error falls with the sixth power of the span, where the model is smooth.
            float error = envelope_.fit(axis_, model_, age, span);
            while (!(error <= 1)) {
                const int half = span > 3 ? (span + 1) / 2 : span / 2;
                span = greater(1, error < halving_cures ? half : span / 4);
                longest = span;
                error = envelope_.fit(axis_, model_, age, span);
            }
            render_span(age, span, out);
            age += span;
            count -= span;
            out += span * axes_;
        }
    }

    // Picks the filter, and an equal part of `count` over which the tones stay in their pass bands.
    int choose_span(double age, int count, int longest) {
        // Float32 phases over a whole tile would use up too much of a still pattern's tolerance.
        const bool still = axis_[0].table.frequency_terms <= 1 && axis_[1].table.frequency_terms <= 1;
        if (still) longest = lesser(longest, still_hops * hop_);
        int parts = (count + longest - 1) / longest;
        const auto part = [&] {
            return lesser(count, round_up((count + parts - 1) / parts, lesser(longest, 2 * hop_)));
        };
        filter_ = &plan_->filter[BankPlan::still];
        if (still) return part();
        for (;;) {
            const int span = part();
            const double half = 0.5 * span;
            float bound[max_terms];
            sweep_bound(age + half, half, bound);
            const auto excess = [&](const BankPlan::Filter& f) {
                return horner(bound, float(1 + (reach(f) + 2.5) * hop_ / half)) * hop_ /
                       (usable_pass * f.pass - band_offset);
            };
            // The longer filter costs less than a shorter tile would.
            filter_ = &plan_->filter[excess(plan_->filter[BankPlan::slow]) <= 1 ? BankPlan::slow : BankPlan::fast];
            const float fast = plan_->hop && span > 2 * least_hops * hop_ ? excess(*filter_) : 0;
            const float over = greater(fast, model_ ? float(2 * horner(bound, 1.f) / model_->smooth_sweep) : 0);
            if (!(over > 1) || span <= 2) return span;
            if (span <= 2 * hop_) return greater(1, int(span / greater(over, 2.f)));
            parts = greater(parts + 1, int(parts * lesser(over, 2.f)));
        }
    }

    // How many hops beyond a tile a tone must stay in its pass band.
    static float reach(const BankPlan::Filter& filter) { return 0.5f * filter.taps; }

    // A series in |x| that bounds how far any tone is from its frequency at the centre.
    AOD_STAGE void sweep_bound(double centre, double half, float (&bound)[max_terms]) const {
        Floats most[max_terms] = {};
        for (const Axis& axis : axis_) {
            for (int g = 0; g < axis.groups() && axis.table.frequency_terms > 1; g++) {
                Doubles c[max_terms];
                axis.series(frequency_row, g, c);
                shift_series(c, centre);
                double scale = 1;
                AOD_UNROLL for (int k = 1; k < max_terms; k++) {
                    scale *= half;
                    most[k] = greater(most[k], magnitude(narrow(c[k] * scale)));
                }
            }
        }
        for (int k = 0; k < max_terms; k++) bound[k] = largest(most[k]);
    }

    void render_span(double age, int count, int16_t* out) {
        const int hops = (count + hop_ - 1) / hop_;
        const bool may_be_sharp = plan_->hop && count >= hop_ && !envelope_.steady;
        if (!may_be_sharp || !find_sharp_tones(age, hops)) return render_tile(age, count, false, out);
        for (int q = 0, next; q < hops; q = next) {
            for (next = q + 1; next < hops && rough_[next] == rough_[q];) next++;
            render_tile(age + q * hop_, lesser(count, next * hop_) - q * hop_, rough_[q], out + q * hop_ * axes_);
        }
    }

    // Looks for roots and kinks in the amplitudes, by their fourth difference from hop to hop.
    AOD_STAGE bool find_sharp_tones(double age, int hops) {
        const int margin = filter_->taps / 2 + 2;
        const int points = hops + 2 * margin + 1;
        const float step = float(hop_ / envelope_.half);
        const float x0 = float((age - envelope_.centre) / envelope_.half) - margin * step;
        const float extent = -x0 + step;
        std::memset(rough_, 0, sizeof rough_);
        bool any = false;
        for (int a = 0; a < axes_; a++) {
            const float limit =
                sharp_turn / (envelope_.peak_gain * __builtin_sqrtf(float(axis_[a].table.tones)) + tiny);
            for (int g = 0; g < axis_[a].groups(); g++) {
                const Floats(&share)[max_terms] = envelope_.share[a][g];
                Floats change = {};
                for (int k = max_terms - 1; k > 0; k--) change = (change + float(k) * magnitude(share[k])) * extent;
                Floats worst = {};
                Floats recent[4] = {};
                for (int m = 0; m < points && largest(change - 0.5f * share[0]) > 0; m++) {
                    Floats difference = root(horner(share, x0 + m * step));
                    for (Floats& before : recent) difference = difference - std::exchange(before, difference);
                    if (m < 4 || largest(magnitude(difference)) <= limit) continue;
                    worst = greater(worst, magnitude(difference));
                    // The difference is centred on point m - 2, which the filter spreads to both sides.
                    const int at = m - 2 - margin;
                    const int spread = filter_->taps / 2 - 1;
                    for (int q = greater(0, at - spread); q < lesser(hops, at + spread); q++) {
                        any = true;
                        rough_[q] = true;
                    }
                }
                sharp_[a][g] = lanes_of(worst > limit);
            }
        }
        return any;
    }

    void render_tile(double age, int count, bool rough, int16_t* out) {
        bool banked[2] = {};
        for (int a = 0; a < axes_; a++) {
            directs_[a] = 0;
            if (plan_->hop && count >= hop_ && axis_[a].table.tones > 1) {
                bank_tones(a, age, count, rough);
                banked[a] = !bank_.empty();
                if (banked[a]) bank_.synthesise(banked_[a]);
            } else {
                for (int i = 0; i < axis_[a].table.tones; i++)
                    if (lit(envelope_.share[a][i / lanes])[i % lanes]) direct_[a][directs_[a]++] = i;
            }
        }
        if (!envelope_.folded) gain_.begin(envelope_, age, count);
        for (int start = 0; start < count; start += strip) {
            const int length = lesser(strip, count - start);
            const int whole = round_up(length, GainCurve::step);
            const int planes = plan_->stride;
            Signal signal[2] = {};
            for (int a = 0; a < axes_; a++) {
                float* own = banked_[a] + (planes - 1) * Bank::lead + start / planes;
                float* spare = strip_[a];
                signal[a] = banked[a] ? Signal{{own, spare}, planes} : Signal{{spare, spare + whole / 2}, planes};
                if (!banked[a])
                    std::memset(spare, 0, sizeof(float) * whole);
                else if (planes == 2)
                    fill_halfway(own, *plan_, whole / 2, spare);
                // The next strip's filter reads the end of this one, which must stay free of the other tones.
                if (banked[a] && planes == 2 && directs_[a]) {
                    signal[a].plane[0] =
                        static_cast<float*>(std::memcpy(spare + strip / 2, own, sizeof(float) * whole / 2));
                }
                for (int i = 0; i < directs_[a]; i++)
                    add_tone(axis_[a], direct_[a][i], envelope_, a, age + start, length, signal[a]);
            }
            if (axes_ == 2 && planes == 2)
                pack_strip<2, 2>(signal, start, length, out);
            else if (axes_ == 2)
                pack_strip<2, 1>(signal, start, length, out);
            else if (planes == 2)
                pack_strip<1, 2>(signal, start, length, out);
            else
                pack_strip<1, 1>(signal, start, length, out);
        }
    }

    template <int Axes, int Planes>
    void pack_strip(const Signal (&signal)[2], int start, int count, int16_t* out) {
        const auto with = [&](const auto& gain) {
            if (!pack<Axes, Planes, false>(signal, gain, start, count, out + start * Axes, limit_, levels_))
                pack<Axes, Planes, true>(signal, gain, start, count, out + start * Axes, limit_, levels_);
        };
        if (envelope_.folded)
            with(UnitGain{});
        else
            with(gain_);
    }

    // Banks the tones that stay in a pass band, and lists the others for the per-sample kernel.
    AOD_STAGE void bank_tones(int a, double age, int count, bool rough) {
        const Axis& axis = axis_[a];
        const int groups = axis.groups();
        const float reached = 0.5f * (Bank::hops(*plan_, count) + 1);
        const Tile tile = {.middle = age + Bank::middle(*plan_, count),
                           .hop = hop_,
                           .reached = reached,
                           .extent = reached + reach(*filter_),
                           .pass = filter_->pass,
                           .first_band = plan_->first_band,
                           .bands = plan_->bands};
        for (int g = 0; g < groups; g++) {
            ToneSeries& tones = tones_[g];
            tones.expand(axis, g, envelope_.share[a][g], envelope_, tile);
            if (rough) tones.banked &= ~sharp_[a][g];
            for (unsigned rest = tones.live & ~tones.banked; rest; rest &= rest - 1)
                direct_[a][directs_[a]++] = g * lanes + __builtin_ctz(rest);
        }
        bank_.begin(*plan_, *filter_, count);
        const bool still = envelope_.steady && axis.table.frequency_terms <= 1;
        if (!still) crowds_.take(*plan_, tones_, groups, bank_);  // which a still pattern's tolerance would not allow
        for (int g = 0; g < groups; g++) {
            const ToneSeries& t = tones_[g];
            const unsigned gentle = t.banked & t.gentle;
            const unsigned steep = t.banked & ~t.gentle;
            if (still) {
                bank_.add<2, 1, false>(t.banked, t.band, t.phase, t.amplitude);
                continue;
            }
            if (gentle) bank_.add<phase_terms, cubic_terms, false>(gentle, t.band, t.phase, t.amplitude);
            if (steep) bank_.add<phase_terms, max_terms, true>(steep, t.band, t.phase, t.share);
        }
    }
};

SampleStats render(void* workspace, const BankPlan& plan, const Batch& batch, int begin, int end, int16_t* block) {
    [[maybe_unused]] const FlushSubnormals flush;
    return static_cast<Renderer*>(workspace)->render(plan, batch, begin, end, block);
}

float multiply_add(int64_t count) {
    constexpr int sums = 12;  // enough to hide the latency
    Floats sum[sums];
    for (int i = 0; i < sums; i++) sum[i] = splat(float(count + i));
    for (; count > 0; count -= sums * lanes) {
        AOD_UNROLL for (Floats& s : sum)
            s = s * 0.5f + 1.f;
    }
    for (int i = 1; i < sums; i++) sum[0] += sum[i];
    return total(sum[0]);
}

}  // namespace

extern const Kernel AOD_KERNEL;
const Kernel AOD_KERNEL = {sizeof(Renderer), render, multiply_add};

}  // namespace aod
