// Tones that share a frequency, and so make one spot. Their amplitudes add, so their power is the sum of their powers
// only if each is a quarter of a turn from the sum of those before it. They are then said to be *in quadrature*.
//
// While tones share a frequency, the output depends only on their sum. At a join they are therefore combined into the
// phase of that sum, and the next segment divides it among its own tones again. That is how a spot splits, or changes
// its number of tones, without a step. Tones that arrive at one frequency are steered into quadrature on the way.
#pragma once

#include "segment.hpp"

namespace aod {

// Fills in SegmentAxis::merged_tones and SegmentAxis::merges for both axes. Tones of one track are given exactly the
// same frequency, so that they never drift out of quadrature. It does not allocate if the vectors have the capacity.
void find_merged_tones(Segment& segment);

// Returns whether the user has given an axis raw tones with phases, so that they need not be in quadrature.
inline bool may_interfere(const Segment& segment, int a) {
    return segment.flags & Segment::raw && segment.axis[a].rule != PhaseRule::carry;
}

// Puts the tones of each start group in quadrature. The phase of their sum is that of a tone which is `kept`, or else
// that of the group's first tone.
void divide_phases(const SegmentAxis& tones, const bool* kept, double* phase);

// Gives each tone the phase of the sum of its track at the instant u. At u = 1, it is the sum of its end group.
void combine_phases(const SegmentAxis& tones, double u, double* phase);

// Writes the turns by which each tone must be steered, from the start phases `phase`, to end in quadrature.
void steer_into_quadrature(const SegmentAxis& tones, const double* phase, double* steering);

// Makes the tones of each track steer alike, so that they stay in quadrature.
void steer_tracks_together(const SegmentAxis& tones, double* steering);

// A track whose power is not the sum of its tones' powers at some instant.
struct Interference {
    int tone, tones;  // The track's first tone, and its number of tones.
    double u;
    double power_ratio;  // Its power, divided by the sum of its tones' powers.
};

// Returns the track that departs most from its light, if that is too far. It can happen only to three or more tones,
// whose phases depend on their shares of the light.
std::optional<Interference> find_interference(const SegmentAxis& tones);

}  // namespace aod
