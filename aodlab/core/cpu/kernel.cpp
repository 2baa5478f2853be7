// The top level of the CPU kernel, which is compiled once for each instruction set with AOD_LANES and AOD_KERNEL
// defined.
//
// It cuts each span into intervals, over which one fit of the model holds. An interval is usually one tile, but is
// split further around kinks in the amplitudes. In each tile, a tone goes either through the filter bank or, if the
// bank cannot follow it, through direct synthesis sample by sample.
#include "dechirp.hpp"
#include "droop.hpp"
#include "plain_synthesis.hpp"
#include "still_waveform.hpp"
#include "upsampler.hpp"

namespace aod {
namespace {

constexpr int max_tile = tile_hops * max_hop;  // samples
constexpr int max_still_hops = 256;            // in a tile of still tones
constexpr int min_hops = 6;                    // A shorter tile would be mostly overlap with its neighbours.

// This many samples are finished together, while they are in the L1 cache.
constexpr int strip = SampleStats::stretch;

// Halving an interval is expected to cure a fitting error of up to this many times the tolerance.
constexpr float max_error_for_halving = 16;
constexpr int max_interval_growth = 4;  // from one interval to the next, after one had to be shortened
constexpr double padding_hops = 2.5;    // by which the bank's points may reach further than the tile and its filter
constexpr float usable_pass = 0.995f;   // the fraction of a filter's pass band that an interval is planned to use
constexpr float curved_sweep_penalty = 1.5f;
constexpr float max_band_offset = 0.25f;  // turns per hop, from a tone to the nearest centre of a sub-band

// The bank cannot follow a kink at which the fourth difference of all amplitudes together exceeds this many LSB.
constexpr float kink_threshold = 16;

// Renders spans. It lives in a thread's zeroed workspace, and no constructor is run.
class SpanRenderer {
public:
    SampleStats render(const BankPlan& plan, const Batch& batch, int begin, int end, int16_t* block) {
        plan_ = &plan;
        axes_ = batch.axes;
        mean_square_limit_ = batch.mean_square_limit;
        stats_ = {};
        still_waveform_.forget_unless_periodic();
        hop_ = plan.hop ? plan.hop : max_hop / 2;
        for (int s = 0; s < batch.count; s++) {
            const Span& span = batch.spans[s];
            const int first = maximum(begin, span.first);
            const int last = minimum(end, span.first + span.count);
            if (first >= last) continue;
            for (int a = 0; a < 2; a++) axis_[a] = {batch.arena + span.table[a].offset, span.table[a]};
            model_ = span.raw ? nullptr : batch.model;
            balance_ = span.balance;
            is_scaled_ = span.run.id != 0;
            if (is_scaled_)
                render_scaled(batch, s, first, last, end, block + first * axes_);
            else
                render_span(span.age + (first - span.first), last - first, block + first * axes_);
        }
        return stats_;
    }

private:
    const BankPlan* plan_;
    const Model* model_;
    const BankPlan::Filter* filter_;
    int axes_;
    int hop_;
    double mean_square_limit_;
    AxisTable axis_[2];
    Balance balance_;
    bool is_scaled_;  // The span belongs to a scaled run, so its tiles go to still_waveform_.
    SampleStats stats_;
    Envelope envelope_;
    FilterBank bank_;
    Dechirper dechirper_;
    ToneSeries tones_[max_tone_vectors];
    GainCurve gain_[2];                              // The second is used only in a balanced span.
    unsigned kinked_lanes_[2][max_tone_vectors];     // the tones that have a kink somewhere in the interval
    bool near_kink_[tile_hops + 2 * max_taps + 16];  // for each hop of the interval
    int direct_tones_[2][max_tones];                 // the tones of the tile that are synthesised sample by sample
    int direct_count_[2];
    SteadyTone steady_tone_[2];
    StillWaveform still_waveform_;
    alignas(64) float bank_output_[2][max_tile + 4 * max_hop];
    alignas(64) float strip_[2][strip];

    // Renders the block's samples from `first` to `last`, which lie in span `s` of a scaled run. The kernel's work ends
    // at the sample `end`.
    void render_scaled(const Batch& batch, int s, int first, int last, int end, int16_t* out) {
        const Span& span = batch.spans[s];
        while (first < last) {
            const int64_t age = int64_t(span.age) + (first - span.first);
            if (still_waveform_.available(span.run, age) == 0) {
                int final_span = s;
                while (final_span + 1 < batch.count && batch.spans[final_span + 1].run.id == span.run.id) final_span++;
                const int run_end = minimum(end, batch.spans[final_span].first + batch.spans[final_span].count);
                store_still_waveform(span.run, age, run_end - first);
            }
            const int count =
                int(minimum<int64_t>(minimum(last - first, max_tile), still_waveform_.available(span.run, age)));
            const double gain_age = double(age) - span.run.gain_origin;
            envelope_.follow_run(span, *batch.model, gain_age, count);
            begin_gain(gain_age, count);
            for (int start = 0; start < count; start += strip) {
                const SamplePlanes signal[2] = {still_waveform_.at(0, age + start), still_waveform_.at(1, age + start)};
                pack_strip(signal, start, minimum(strip, count - start), out);
            }
            first += count;
            out += count * axes_;
        }
    }

    // Stores a whole period of a scaled run, or else up to one tile of the `wanted` samples from this age on.
    void store_still_waveform(const ScaledRun& run, int64_t age, int wanted) {
        const int max_length = tile_hops * hop_;
        const int parts = (wanted + max_length - 1) / max_length;
        const int count = run.period > 0 ? run.period + StillWaveform::overlap : (wanted + parts - 1) / parts;
        const int64_t first = run.period > 0 ? 0 : age;
        still_waveform_.begin(run, first, plan_->stride);
        filter_ = &plan_->filter[BankPlan::still];
        for (int done = 0; done < count; done += max_length) {
            const int length = minimum(max_length, count - done);
            envelope_.take_shares(axis_, double(first + done), length);
            render_tile(double(first + done), length, false, nullptr);
        }
    }

    // Renders `count` samples. Here and below, `age` is the time of the first one since the origin of the tone tables.
    void render_span(double age, int count, int16_t* out) {
        int max_length = tile_hops * hop_;
        while (count > 0) {
            int interval = choose_interval(age, count, max_length);
            max_length = minimum(tile_hops * hop_, max_interval_growth * max_length);
            // Where the model is smooth, a quintic's error falls with the sixth power of the interval's length.
            float error = envelope_.fit(axis_, model_, balance_, age, interval);
            while (!(error <= 1)) {
                const int half = interval > 3 ? (interval + 1) / 2 : interval / 2;
                interval = maximum(1, error < max_error_for_halving ? half : interval / 4);
                max_length = interval;
                error = envelope_.fit(axis_, model_, balance_, age, interval);
            }
            render_interval(age, interval, out);
            age += interval;
            count -= interval;
            out += interval * axes_;
        }
    }

    // Picks the interpolation filter, and returns the length of the next interval. That is one of several equal parts
    // of `count`, short enough for the tones to stay in their pass bands and for the calibration to be smooth.
    int choose_interval(double age, int count, int max_length) {
        // Over the longest tile, float32 phases would use up too much of a still pattern's tolerance.
        const bool still = axis_[0].table.frequency_terms <= 1 && axis_[1].table.frequency_terms <= 1;
        if (still) max_length = minimum(max_length, max_still_hops * hop_);
        int parts = (count + max_length - 1) / max_length;
        const auto part_length = [&] {
            return minimum(count, round_up((count + parts - 1) / parts, minimum(max_length, 2 * hop_)));
        };
        filter_ = &plan_->filter[BankPlan::still];
        if (still) return part_length();
        for (;;) {
            const int interval = part_length();
            const double half = 0.5 * interval;
            float bound[max_terms];
            bound_sweeps(age + half, half, bound);
            // This is the tones' sweep divided by the room that the filter leaves for it, so it must not exceed 1.
            const auto pass_band_use = [&](const BankPlan::Filter& filter) {
                const float extent = float(1 + (filter_reach(filter) + padding_hops) * hop_ / half);
                float sweep = horner(bound, extent) * hop_;  // turns per hop
                // A quintic follows the compensation for the droop less well along a curved sweep.
                if (filter.taps == short_taps) sweep += curved_sweep_penalty * (sweep - bound[1] * extent * hop_);
                return sweep / (usable_pass * filter.pass - max_band_offset);
            };
            float fastest_chirp = 0;  // turns per hop per hop
            for (int k = 1; k < max_terms; k++) fastest_chirp += float(k) * bound[k] * float(hop_ * hop_ / half);
            const bool may_be_gentle = fastest_chirp < max_compensated_chirp;
            filter_ = &plan_->filter[may_be_gentle ? BankPlan::gentle : BankPlan::flat];
            // Each overshoot is the factor by which the tones sweep further than they may.
            const float bank_overshoot = plan_->hop && interval > 2 * min_hops * hop_ ? pass_band_use(*filter_) : 0;
            const float model_overshoot = model_ ? float(2 * horner(bound, 1.f) / model_->smooth_sweep) : 0;
            const float overshoot = maximum(bank_overshoot, model_overshoot);
            if (!(overshoot > 1) || interval <= 2) return interval;
            if (interval <= 2 * hop_) return maximum(1, int(interval / maximum(overshoot, 2.f)));
            parts = maximum(parts + 1, int(parts * minimum(overshoot, 2.f)));
        }
    }

    // Returns for how many hops beyond a tile a tone must stay in its pass band.
    static float filter_reach(const BankPlan::Filter& filter) { return 0.5f * filter.taps; }

    // Finds a power series in |x| that bounds how far any tone is from its frequency at `centre`, in turns per sample.
    // x is the time from `centre` in units of `half`.
    AOD_STAGE void bound_sweeps(double centre, double half, float (&bound)[max_terms]) const {
        Floats largest_term[max_terms] = {};
        for (const AxisTable& axis : axis_) {
            for (int v = 0; v < axis.tone_vectors() && axis.table.frequency_terms > 1; v++) {
                Doubles c[max_terms];
                axis.series(frequency_row, v, c);
                shift_series(c, centre);
                double scale = 1;
                AOD_UNROLL for (int k = 1; k < max_terms; k++) {
                    scale *= half;
                    largest_term[k] = maximum(largest_term[k], magnitude(narrow(c[k] * scale)));
                }
            }
        }
        for (int k = 0; k < max_terms; k++) bound[k] = max_lane(largest_term[k]);
    }

    // Renders an interval as one tile, unless it has kinks. The hops near those then get tiles of their own.
    void render_interval(double age, int count, int16_t* out) {
        const int hops = (count + hop_ - 1) / hop_;
        const bool may_have_kinks = plan_->hop && count >= hop_ && !envelope_.constant_amplitudes;
        if (!may_have_kinks || !find_kinks(age, hops)) return render_tile(age, count, false, out);
        for (int q = 0, next; q < hops; q = next) {
            for (next = q + 1; next < hops && near_kink_[next] == near_kink_[q];) next++;
            render_tile(age + q * hop_, minimum(count, next * hop_) - q * hop_, near_kink_[q], out + q * hop_ * axes_);
        }
    }

    // Fills in kinked_lanes_ and near_kink_, and returns whether any hop is near a kink. A kink, such as the square
    // root with which light rises from zero, shows in the amplitude's fourth difference from hop to hop.
    AOD_STAGE bool find_kinks(double age, int hops) {
        constexpr int margin = max_taps / 2 + 2;  // A tile with a kink gets the flat filter.
        const int points = hops + 2 * margin + 1;
        const float step = float(hop_ / envelope_.half);
        const float x0 = float((age - envelope_.centre) / envelope_.half) - margin * step;
        const float extent = -x0 + step;
        std::memset(near_kink_, 0, sizeof near_kink_);
        bool found_kink = false;
        for (int a = 0; a < axes_; a++) {
            const float limit =
                kink_threshold / (envelope_.peak_gain * __builtin_sqrtf(float(axis_[a].table.tones)) + division_guard);
            for (int v = 0; v < axis_[a].tone_vectors(); v++) {
                const Floats(&share)[max_terms] = envelope_.share[a][v];
                // A tone whose share changes by less than half cannot come near zero, and needs no search.
                Floats change = {};
                for (int k = max_terms - 1; k > 0; k--) change = (change + float(k) * magnitude(share[k])) * extent;
                Floats worst = {};
                // These are the previous point's amplitude, and its first three differences.
                Floats previous[4] = {};
                for (int m = 0; m < points && max_lane(change - 0.5f * share[0]) > 0; m++) {
                    Floats difference = square_root(horner(share, x0 + m * step));
                    for (Floats& before : previous) difference = difference - std::exchange(before, difference);
                    if (m < 4 || max_lane(magnitude(difference)) <= limit) continue;
                    worst = maximum(worst, magnitude(difference));
                    // The difference is centred on point m - 2, and the filter spreads its error to both sides.
                    const int kink_hop = m - 2 - margin;
                    constexpr int spread = max_taps / 2 - 1;
                    for (int q = maximum(0, kink_hop - spread); q < minimum(hops, kink_hop + spread); q++) {
                        found_kink = true;
                        near_kink_[q] = true;
                    }
                }
                kinked_lanes_[a][v] = lane_mask(worst > limit);
            }
        }
        return found_kink;
    }

    // Runs the filter bank over a tile. Then it upsamples, adds the direct tones and packs, one strip at a time.
    void render_tile(double age, int count, bool near_kink, int16_t* out) {
        bool banked[2] = {};
        bool droops[2] = {};
        bool is_steady[2] = {};
        for (int a = 0; a < axes_; a++) {
            direct_count_[a] = 0;
            if (plan_->hop && count >= hop_ && axis_[a].table.tones > 1) {
                droops[a] = assign_tones(a, age, count, near_kink);
                banked[a] = !bank_.empty();
                if (banked[a]) bank_.synthesise(bank_output_[a]);
            } else if (plan_->hop && steady_tone_[a].begin(axis_[a], envelope_, a, count, plan_->stride)) {
                is_steady[a] = true;
            } else {
                for (int i = 0; i < axis_[a].table.tones; i++)
                    if (is_lit(envelope_.share[a][i / lanes])[i % lanes]) direct_tones_[a][direct_count_[a]++] = i;
            }
        }
        if (!envelope_.gain_folded) begin_gain(age, count);
        for (int start = 0; start < count; start += strip) {
            const int length = minimum(strip, count - start);
            SamplePlanes signal[2] = {};
            for (int a = 0; a < axes_; a++) {
                const int half_length = round_up(length, SteadyTone::stretch) / 2;
                signal[a] = {{strip_[a], strip_[a] + strip / 2}, plan_->stride};
                if (banked[a])
                    take_from_bank(a, droops[a], start, half_length, signal[a]);
                else if (is_steady[a] && plan_->stride == 2)
                    steady_tone_[a].write<2>(age + start, length, signal[a]);
                else if (is_steady[a])
                    steady_tone_[a].write<1>(age + start, length, signal[a]);
                else
                    clear(signal[a], half_length);
                for (int i = 0; i < direct_count_[a]; i++)
                    add_tone(axis_[a], direct_tones_[a][i], envelope_, a, age + start, length, signal[a]);
            }
            if (is_scaled_)
                still_waveform_.append(signal, axes_, length);
            else
                pack_strip(signal, start, length, out);
        }
    }

    static AOD_INLINE void clear(const SamplePlanes& signal, int half_length) {
        for (int p = 0; p < signal.planes; p++)
            std::memset(signal.plane[p], 0, sizeof(float) * 2 * half_length / signal.planes);
    }

    // Fills the planes with a strip of the bank's samples at the full rate, or points them at the bank's own output.
    AOD_INLINE void take_from_bank(int a, bool droops, int start, int half_length, SamplePlanes& signal) {
        if (signal.planes == 1) {
            signal.plane[0] = bank_output_[a] + start;
            return;
        }
        float* y = bank_output_[a] + FilterBank::lead + start / 2;
        const BankPlan::ShortUpsampler& filter = plan_->short_upsampler;
        if (droops && filter.odd_pairs == 2)
            return upsample_with_droop<2>(y, filter, half_length, signal.plane[0], signal.plane[1]);
        if (droops && filter.odd_pairs == 3)
            return upsample_with_droop<3>(y, filter, half_length, signal.plane[0], signal.plane[1]);
        upsample(y, *plan_, half_length, signal.plane[1]);
        // The next strip's upsampler reads the end of this strip, so any direct tones must be added to a copy.
        if (direct_count_[a])
            std::memcpy(signal.plane[0], y, sizeof(float) * half_length);
        else
            signal.plane[0] = y;
    }

    AOD_INLINE void begin_gain(double age, int count) {
        gain_[0].begin(envelope_, 0, age, count);
        if (envelope_.balanced) gain_[1].begin(envelope_, 1, age, count);
    }

    void pack_strip(const SamplePlanes (&signal)[2], int start, int count, int16_t* out) {
        const int planes = plan_->stride;
        if (axes_ == 2 && planes == 2)
            pack_strip<2, 2>(signal, start, count, out);
        else if (axes_ == 2)
            pack_strip<2, 1>(signal, start, count, out);
        else if (planes == 2)
            pack_strip<1, 2>(signal, start, count, out);
        else
            pack_strip<1, 1>(signal, start, count, out);
    }

    // Packs a strip without saturation, and packs it again with saturation if a sample exceeded full scale.
    template <int Axes, int Planes>
    void pack_strip(const SamplePlanes (&signal)[2], int start, int count, int16_t* out) {
        const auto pack_with = [&](const auto& gain) {
            if (!pack<Axes, Planes, false>(signal, gain, start, count, out + start * Axes, mean_square_limit_, stats_))
                pack<Axes, Planes, true>(signal, gain, start, count, out + start * Axes, mean_square_limit_, stats_);
        };
        if (envelope_.gain_folded) return pack_with(UnitGain{});
        if constexpr (Axes == 2) {
            if (envelope_.balanced) return pack_with(BalancedGain{gain_[0], gain_[1]});
        }
        pack_with(gain_[0]);
    }

    // Adds the tones that stay in a pass band to the filter bank, and lists the others for direct synthesis. Returns
    // whether the bank's tones have been compensated for the droop of the short filters.
    AOD_STAGE bool assign_tones(int a, double age, int count, bool near_kink) {
        const AxisTable& axis = axis_[a];
        const int tone_vectors = axis.tone_vectors();
        const bool still = envelope_.constant_amplitudes && axis.table.frequency_terms <= 1;
        const bool droops = filter_->taps == short_taps && expand_tones(a, age, count, near_kink, *filter_, still);
        const BankPlan::Filter& filter = droops ? *filter_ : plan_->filter[BankPlan::flat];
        if (!droops) expand_tones(a, age, count, near_kink, filter, still);
        for (int v = 0; v < tone_vectors; v++)
            for (unsigned remaining = tones_[v].lit & ~tones_[v].banked; remaining; remaining &= remaining - 1)
                direct_tones_[a][direct_count_[a]++] = v * lanes + __builtin_ctz(remaining);

        bank_.begin(*plan_, filter, count);
        // Dechirping is not accurate enough for a still pattern's tolerance.
        if (!still || is_scaled_) dechirper_.add_groups(*plan_, tones_, tone_vectors, still, bank_);
        for (int v = 0; v < tone_vectors; v++) {
            const ToneSeries& tones = tones_[v];
            const unsigned smooth = tones.banked & tones.smooth;
            const unsigned others = tones.banked & ~tones.smooth;
            if (still) {
                // The phase is a line, and the amplitude a constant.
                bank_.add<2, 1, false>(tones.banked, tones.band, tones.phase, tones.amplitude);
                continue;
            }
            if (smooth) bank_.add<phase_terms, max_terms, false>(smooth, tones.band, tones.phase, tones.amplitude);
            if (others) bank_.add<phase_terms, max_terms, true>(others, tones.band, tones.phase, tones.share);
        }
        return droops;
    }

    // Fills in tones_ for one filter. Returns false if that is a short filter, and some tone changes too fast for it.
    AOD_STAGE bool expand_tones(int a, double age, int count, bool near_kink, const BankPlan::Filter& filter,
                                bool still) {
        const float half_length = 0.5f * (FilterBank::hops(*plan_, count) + 1);
        const TileGeometry tile = {.middle = age + FilterBank::middle(*plan_, count),
                                   .hop = hop_,
                                   .half_length = half_length,
                                   .extent = half_length + filter_reach(filter),
                                   .pass = filter.pass,
                                   .first_band = plan_->first_band,
                                   .bands = plan_->bands};
        const DroopCompensator compensator(*plan_, filter, tile);
        for (int v = 0; v < axis_[a].tone_vectors(); v++) {
            ToneSeries& tones = tones_[v];
            tones.expand(axis_[a], v, envelope_.share[a][v], envelope_, tile);
            if (near_kink) tones.banked &= ~kinked_lanes_[a][v];
            if (filter.taps != short_taps) {
                tones.expand_amplitude(half_length);
                continue;
            }
            tones.smooth = compensator.compensate(tones, still);
            // The flat filter is not accurate enough for a still pattern, whose odd tones are synthesised directly.
            if (still) tones.banked &= tones.smooth;
            if (tones.banked & ~tones.smooth) return false;
        }
        return true;
    }
};

SampleStats render(void* workspace, const BankPlan& plan, const Batch& batch, int begin, int end, int16_t* block) {
    [[maybe_unused]] const FlushSubnormals flush;
    return static_cast<SpanRenderer*>(workspace)->render(plan, batch, begin, end, block);
}

}  // namespace

extern const Kernel AOD_KERNEL;
const Kernel AOD_KERNEL = {sizeof(SpanRenderer), render, synthesise_plainly};

}  // namespace aod
