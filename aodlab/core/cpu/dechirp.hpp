// Cheaper ways to sum the tones of a crowded sub-band.
//
// Neighbouring tones chirp alike. Divided by the chirp of one of them, the carrier, they are nearly still, and their
// sum is multiplied by it afterwards. Tones that are then quite still, as in a ramp or when an array moves as one,
// follow from a recurrence. Many that are nearly so go through a second level of the bank. The rest are left to the
// first.
#pragma once

#include "bank.hpp"
#include "second_level.hpp"

namespace aod {
namespace {

class Crowds {
public:
    // Writes to an empty bank the tones that are cheaper this way, and takes them out of `banked`.
    void take(const BankPlan& plan, ToneSeries* tones, int groups, Bank& bank) {
        tones_ = tones;
        vectors_ = bank.vectors();
        second_level_.begin_tile(plan, bank.side());
        count(groups, plan.bands);
        has_carrier_ = false;
        for (int band = 0; band < plan.bands; band++) {
            const Crowd& crowd = crowds_[band];
            if (saving_by_recurrence(crowd.tones) <= 0 && saving_by_second_level(crowd.tones) <= 0) continue;
            choose_carrier(tones[crowd.leader / lanes], crowd.leader % lanes);
            const Followers found = find_followers(band, crowd);
            const float by_recurrence = saving_by_recurrence(found.still);
            const float by_second_level = saving_by_second_level(found.near);
            if (by_second_level > greater(by_recurrence, 0.f))
                use_second_level(crowd, (plan.first_band + band) & 1, bank.points_of(band));
            else if (by_recurrence > 0)
                use_recurrence(crowd, bank.points_of(band));
        }
    }

private:
    static constexpr float same_carrier = 2e-4f;  // turns a hop: a small part of the margin of a cell's pass band
    static constexpr float still_turns = 1e-5f;   // a change of phase that may be left out

    // The tones of one sub-band.
    struct Crowd {
        int tones;
        int first_group, last_group;
        int leader;    // the tone nearest to the centre
        float offset;  // and how near
    };

    // Counts, or lanes, of the tones that the carrier leaves still, and of those that the second level accepts.
    struct Followers {
        unsigned still, near;
    };

    ToneSeries* tones_;
    int vectors_;
    Crowd crowds_[max_bands];
    Followers followers_[max_groups];
    bool has_carrier_, carrier_is_made_;
    PhaseSeries carrier_phase_;  // the same in every lane; it has no constant and no frequency
    BandPoints carrier_;
    SecondLevel second_level_;

    // Measured, in units of what a vector of one tone costs the first level.
    float saving_by_recurrence(int tones) const { return tones * (0.7f * vectors_ - 1.5f) - 0.9f * vectors_ - 3; }
    float saving_by_second_level(int tones) const {
        return tones * (vectors_ - second_level_.vectors()) - 4.f * (vectors_ + 2);
    }

    AOD_STAGE void count(int groups, int bands) {
        for (int band = 0; band < bands; band++) crowds_[band] = {0, 0, 0, 0, 1};
        for (int g = 0; g < groups; g++) {
            const ToneSeries& tones = tones_[g];
            const Floats distance = magnitude(tones.offset);
            for (unsigned left = tones.banked; left;) {
                const int band = tones.band[__builtin_ctz(left)];
                const Ints in_band = tones.band == band;
                const unsigned members = left & lanes_of(in_band);
                const float nearest = -largest(in_band ? -distance : splat(-1));
                const unsigned leaders = members & lanes_of(distance == nearest);
                Crowd& crowd = crowds_[band];
                if (crowd.tones == 0) crowd.first_group = g;
                if (crowd.tones == 0 || (leaders && nearest < crowd.offset)) {
                    crowd.leader = g * lanes + __builtin_ctz(leaders ? leaders : members);
                    crowd.offset = nearest;
                }
                crowd.last_group = g;
                crowd.tones += __builtin_popcount(members);
                left &= ~members;
            }
        }
    }

    AOD_INLINE void divide_by_carrier(const ToneSeries& tones, PhaseSeries& rest) const {
        AOD_UNROLL for (int k = 0; k < phase_terms; k++)
            rest[k] = tones.phase[k] - carrier_phase_[k];
    }

    // Keeps the last sub-band's carrier if that will do.
    AOD_INLINE void choose_carrier(const ToneSeries& leader, int lane) {
        PhaseSeries rest;
        divide_by_carrier(leader, rest);
        if (has_carrier_ && chirp_up_to(rest, second_level_.extent())[lane] < same_carrier) return;
        for (int k = 2; k < phase_terms; k++) carrier_phase_[k] = splat(leader.phase[k][lane]);
        has_carrier_ = true;
        carrier_is_made_ = false;
    }

    AOD_STAGE const BandPoints& carrier() {
        if (carrier_is_made_) return carrier_;
        const Floats size = splat(cosine_scale);
        carrier_.clear(vectors_);
        carrier_.add<phase_terms, 1, false>(vectors_, lane_of(carrier_phase_, 0), lane_of(&size, 0));
        carrier_is_made_ = true;
        return carrier_;
    }

    AOD_STAGE Followers find_followers(int band, const Crowd& crowd) {
        const float extent = second_level_.extent();
        Followers found = {};
        for (int g = crowd.first_group; g <= crowd.last_group; g++) {
            const ToneSeries& tones = tones_[g];
            PhaseSeries rest;
            divide_by_carrier(tones, rest);
            const Floats chirp = chirp_up_to(rest, extent);
            const unsigned members = tones.banked & lanes_of(tones.band == band);
            followers_[g].still = members & lanes_of(chirp * extent < still_turns);
            followers_[g].near = members & lanes_of(second_level_.accepts(tones, chirp));
            found.still += __builtin_popcount(followers_[g].still);
            found.near += __builtin_popcount(followers_[g].near);
        }
        return found;
    }

    AOD_INLINE void use_second_level(const Crowd& crowd, bool odd, BandPoints& out) {
        second_level_.begin_band(odd);
        for (int g = crowd.first_group; g <= crowd.last_group; g++) {
            if (!followers_[g].near) continue;
            PhaseSeries rest;
            divide_by_carrier(tones_[g], rest);
            second_level_.add(tones_[g], rest, followers_[g].near, followers_[g].still);
            tones_[g].banked &= ~followers_[g].near;
        }
        second_level_.finish_band(carrier(), out);
    }

    AOD_STAGE void use_recurrence(const Crowd& crowd, BandPoints& out) {
        const int vectors = vectors_;
        for (int g = crowd.first_group; g <= crowd.last_group; g++) {
            if (!followers_[g].still) continue;
            ToneSeries& tones = tones_[g];
            StillTone still[lanes];
            start_still(followers_[g].still, tones.phase, still);
            for (unsigned left = followers_[g].still; left; left &= left - 1) {
                const int i = __builtin_ctz(left);
                if (tones.gentle >> i & 1)
                    out.add_still<cubic_terms, false>(vectors, still[i], lane_of(tones.amplitude, i));
                else
                    out.add_still<max_terms, true>(vectors, still[i], lane_of(tones.share, i));
            }
            tones.banked &= ~followers_[g].still;
        }
        const BandPoints& chirp = carrier();
        for (int v = -vectors; v < vectors; v++)
            out.set_product(v, out.part[0][out.centre + v], out.part[1][out.centre + v], chirp);
    }
};

}  // namespace
}  // namespace aod
