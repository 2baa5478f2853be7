// Dechirping, which sums the tones of a sub-band more cheaply when there are many of them.
//
// Neighbouring tones usually chirp alike. The tones of one sub-band form a group, and the chirp of one of them serves
// as the group's carrier. Divided by the carrier, the tones are nearly still. They are summed in that form, and the sum
// is then multiplied by the carrier.
//
// Tones that dechirping leaves quite still, as in a ramp or when an array moves rigidly, follow from a recurrence. If
// many are nearly still, they go through the second-level bank. The rest are left to the first level.
#pragma once

#include "bank.hpp"
#include "second_level.hpp"

namespace aod {
namespace {

class Dechirper {
public:
    // Adds the tones for which dechirping is cheaper to an empty bank, and removes them from their `banked` masks.
    void add_groups(const BankPlan& plan, ToneSeries* tones, int tone_vectors, bool is_still, FilterBank& bank) {
        is_still_ = is_still;
        tones_ = tones;
        vectors_ = bank.vectors();
        side_points_ = float(bank.side_points());
        second_level_.begin_tile(plan, bank.side_points());
        find_groups(tone_vectors, plan.bands);
        has_carrier_ = false;
        for (int band = 0; band < plan.bands; band++) {
            const DechirpGroup& group = groups_[band];
            if (saving_by_recurrence(group.tones) <= 0 && saving_by_second_level(group.tones) <= 0) continue;
            choose_carrier(tones[group.central_tone / lanes], group.central_tone % lanes);
            const EligibleTones counts = find_eligible(band, group);
            const float by_recurrence = saving_by_recurrence(counts.recurrence);
            const float by_second_level = saving_by_second_level(counts.second_level);
            if (by_second_level > maximum(by_recurrence, 0.f))
                use_second_level(group, (plan.first_band + band) & 1, bank.sub_band(band));
            else if (by_recurrence > 0)
                use_recurrence(group, bank.sub_band(band));
        }
    }

private:
    // Carriers that differ by less than this many turns per hop count as the same. That is a small part of the margin
    // in the pass band of a second-level bin.
    static constexpr float carrier_tolerance = 2e-4f;
    static constexpr float negligible_phase = 4e-5f;  // turns

    // The tones of one sub-band.
    struct DechirpGroup {
        int tones;
        int first_vector;  // the range of the tone vectors that hold them
        int last_vector;
        int central_tone;  // the tone that is nearest to the sub-band's centre
        float offset;      // its distance from the centre, in turns per hop
    };

    // The tones that each method can take, either as counts or as lane masks.
    struct EligibleTones {
        unsigned recurrence;
        unsigned second_level;
    };

    ToneSeries* tones_;
    bool is_still_;  // No tone chirps, and no amplitude changes.
    int vectors_;    // of points, on each side of the tile's middle
    float side_points_;
    DechirpGroup groups_[max_bands];
    EligibleTones eligible_[max_tone_vectors];  // a lane mask for each tone vector
    bool has_carrier_;
    bool carrier_is_computed_;
    PhaseSeries carrier_phase_;  // It is the same in every lane, and has no constant or linear term.
    BandPoints carrier_;
    SecondLevelBank second_level_;

    // The costs of the two methods were estimated from operation counts. Their unit is what the first level spends on
    // one vector of points of one tone.
    static constexpr float recurrence_saving_per_vector = 0.7f;
    static constexpr float recurrence_cost_per_tone = 1.5f;
    static constexpr float carrier_cost_per_vector = 0.9f;
    static constexpr float recurrence_cost_per_group = 3;
    static constexpr float second_level_cost_per_vector = lanes == 16 ? 6.5f : 4;
    static constexpr int second_level_extra_vectors = 2;

    float saving_by_recurrence(int tones) const {
        const float saving_per_tone = recurrence_saving_per_vector * vectors_ - recurrence_cost_per_tone;
        return tones * saving_per_tone - carrier_cost_per_vector * vectors_ - recurrence_cost_per_group;
    }
    float saving_by_second_level(int tones) const {
        const int saving_per_tone = vectors_ - second_level_.vectors();
        return tones * saving_per_tone - second_level_cost_per_vector * (vectors_ + second_level_extra_vectors);
    }

    // Sorts the banked tones into one group for each sub-band.
    AOD_STAGE void find_groups(int tone_vectors, int bands) {
        for (int band = 0; band < bands; band++)
            groups_[band] = {.tones = 0, .first_vector = 0, .last_vector = 0, .central_tone = 0, .offset = 1};
        for (int v = 0; v < tone_vectors; v++) {
            const ToneSeries& tones = tones_[v];
            const Floats distance = magnitude(tones.offset);
            for (unsigned remaining = tones.banked; remaining;) {
                const int band = tones.band[__builtin_ctz(remaining)];
                const Ints in_band = tones.band == band;
                const unsigned members = remaining & lane_mask(in_band);
                const float nearest = -max_lane(in_band ? -distance : splat(-1));
                const unsigned nearest_lanes = members & lane_mask(distance == nearest);
                DechirpGroup& group = groups_[band];
                if (group.tones == 0) group.first_vector = v;
                if (group.tones == 0 || (nearest_lanes && nearest < group.offset)) {
                    group.central_tone = v * lanes + __builtin_ctz(nearest_lanes ? nearest_lanes : members);
                    group.offset = nearest;
                }
                group.last_vector = v;
                group.tones += __builtin_popcount(members);
                remaining &= ~members;
            }
        }
    }

    AOD_INLINE void divide_by_carrier(const ToneSeries& tones, PhaseSeries& dechirped) const {
        AOD_UNROLL for (int k = 0; k < phase_terms; k++)
            dechirped[k] = tones.phase[k] - carrier_phase_[k];
    }

    // Returns a bound on the turns that a tone's chirp adds to its phase within the tile.
    AOD_INLINE Floats chirp_phase(const PhaseSeries& phase) const {
        Floats turns = {};
        AOD_UNROLL for (int k = phase_terms - 1; k >= 2; k--)
            turns = (turns + magnitude(phase[k])) * side_points_;
        return turns * side_points_;
    }

    // Takes the chirp of one tone as the carrier, unless the previous group's carrier is close enough.
    AOD_INLINE void choose_carrier(const ToneSeries& tones, int lane) {
        PhaseSeries dechirped;
        divide_by_carrier(tones, dechirped);
        if (has_carrier_ && sweep_bound(dechirped, second_level_.extent())[lane] < carrier_tolerance) return;
        for (int k = 2; k < phase_terms; k++) carrier_phase_[k] = splat(tones.phase[k][lane]);
        has_carrier_ = true;
        carrier_is_computed_ = false;
    }

    // Returns the carrier's points, which are computed when they are first needed.
    AOD_STAGE const BandPoints& carrier() {
        if (carrier_is_computed_) return carrier_;
        const Floats amplitude = splat(cosine_scale);
        carrier_.clear(vectors_);
        carrier_.add<phase_terms, 1, false>(vectors_, lane_of(carrier_phase_, 0), lane_of(&amplitude, 0));
        carrier_is_computed_ = true;
        return carrier_;
    }

    // Finds which tones of the group each method can take. It stores their lane masks, and returns their counts.
    AOD_STAGE EligibleTones find_eligible(int band, const DechirpGroup& group) {
        const float extent = second_level_.extent();
        EligibleTones counts = {};
        for (int v = group.first_vector; v <= group.last_vector; v++) {
            const ToneSeries& tones = tones_[v];
            PhaseSeries dechirped;
            divide_by_carrier(tones, dechirped);
            const Floats chirp = sweep_bound(dechirped, extent);
            const unsigned members = tones.banked & lane_mask(tones.band == band);
            eligible_[v].recurrence = members & lane_mask(chirp_phase(dechirped) < negligible_phase);
            eligible_[v].second_level = members & lane_mask(second_level_.accepts(tones, chirp));
            counts.recurrence += __builtin_popcount(eligible_[v].recurrence);
            counts.second_level += __builtin_popcount(eligible_[v].second_level);
        }
        return counts;
    }

    AOD_INLINE void use_second_level(const DechirpGroup& group, bool odd, BandPoints& out) {
        second_level_.begin_band(odd);
        for (int v = group.first_vector; v <= group.last_vector; v++) {
            if (!eligible_[v].second_level) continue;
            PhaseSeries dechirped;
            divide_by_carrier(tones_[v], dechirped);
            second_level_.add(tones_[v], dechirped, eligible_[v].second_level, eligible_[v].recurrence);
            tones_[v].banked &= ~eligible_[v].second_level;
        }
        second_level_.finish_band(carrier(), out);
    }

    AOD_STAGE void use_recurrence(const DechirpGroup& group, BandPoints& out) {
        const int vectors = vectors_;
        for (int v = group.first_vector; v <= group.last_vector; v++) {
            if (!eligible_[v].recurrence) continue;
            ToneSeries& tones = tones_[v];
            Oscillator oscillators[lanes];
            start_oscillators(eligible_[v].recurrence, tones.phase, oscillators);
            for (unsigned remaining = eligible_[v].recurrence; remaining; remaining &= remaining - 1) {
                const int i = __builtin_ctz(remaining);
                if (is_still_)
                    out.add_oscillator<1, false>(vectors, oscillators[i], lane_of(tones.amplitude, i));
                else if (tones.smooth >> i & 1)
                    out.add_oscillator<max_terms, false>(vectors, oscillators[i], lane_of(tones.amplitude, i));
                else
                    out.add_oscillator<max_terms, true>(vectors, oscillators[i], lane_of(tones.share, i));
            }
            tones.banked &= ~eligible_[v].recurrence;
        }
        if (is_still_) return;
        const BandPoints& chirp = carrier();
        for (int k = -vectors; k < vectors; k++)
            out.set_product(k, out.part[0][out.centre + k], out.part[1][out.centre + k], chirp);
    }
};

}  // namespace
}  // namespace aod
