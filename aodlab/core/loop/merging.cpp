#include "merging.hpp"

#include <algorithm>
#include <complex>
#include <numbers>
#include <tuple>

#include "phases.hpp"

namespace aod {
namespace {

using Amplitude = std::complex<double>;

constexpr double radians_per_turn = 2 * std::numbers::pi;
constexpr double quarter_turn = 0.25;
// A tone that is dark at some instant counts with this fraction of its level in the segment, so that it has a phase.
constexpr double dark_weight = 1e-12;
constexpr double max_power_error = 0.005;  // As a fraction of the largest power that the track has in the segment.
constexpr int interference_probes = 32;

double turns_of(Amplitude amplitude) { return std::arg(amplitude) / radians_per_turn; }
Amplitude rotation(double turns) { return std::polar(1., radians_per_turn * turns); }

// Returns a tone's amplitude at u, up to a factor that is the same for all tones of its frequency.
double magnitude(const SegmentAxis& tones, int i, double u) {
    constexpr double irrational_instant = std::numbers::phi - 1;  // No usual curve is zero there.
    const double level = u == 1 ? tones.row(SegmentAxis::end_level)[i] : tones.level_at(i, u);
    return std::sqrt(std::max(0., level) + dark_weight * std::abs(tones.level_at(i, irrational_instant)));
}

// Returns whether the audible tones keep their order and stay apart at both ends, as they nearly always do.
bool are_clearly_apart(const SegmentAxis& tones, const bool* audible) {
    const double* start = tones.frequency(0);
    const double* end = tones.row(SegmentAxis::end_frequency);
    int below = -1;
    for (const int i : tones.order) {
        if (!audible[i]) continue;
        const bool is_close =
            below >= 0 && std::min(start[i] - start[below], end[i] - end[below]) <= same_frequency_tolerance;
        if (is_close) return false;
        below = i;
    }
    return true;
}

// Labels each of the listed tones with the first tone of its frequency, and counts the tones under each label.
void label_by_frequency(int* listed, int count, const double* frequency, int* label, int* size) {
    std::sort(listed, listed + count,
              [&](int i, int j) { return std::tie(frequency[i], i) < std::tie(frequency[j], j); });
    for (int rank = 0, first = 0; rank < count; rank++) {
        const int i = listed[rank];
        if (rank == 0 || frequency[i] - frequency[first] > same_frequency_tolerance) {
            first = i;
            size[first] = 0;
        }
        label[i] = first;
        size[first]++;
    }
}

bool share_track(const SegmentAxis& tones, int i, int j) {
    for (int k = 0; k < tones.frequency_terms; k++)
        if (std::abs(tones.frequency(k)[i] - tones.frequency(k)[j]) > same_frequency_tolerance) return false;
    return true;
}

// Adds `amplitude` to `sum` a quarter of a turn ahead of it, and returns by how many turns it was rotated for that.
double add_in_quadrature(Amplitude& sum, Amplitude amplitude) {
    const double turns = sum == 0. ? 0 : turns_of(sum) + quarter_turn - turns_of(amplitude);
    sum += amplitude * rotation(turns);
    return turns;
}

// Puts the tones of each track in quadrature, and then the tracks of each start group. In that order, a track keeps its
// light when it leaves the others.
void assign_offsets(SegmentAxis& tones) {
    Amplitude track_sum[max_tones];
    Amplitude group_sum[max_tones];
    double track_rotation[max_tones];
    for (MergedTone& merged : tones.merged_tones)
        merged.offset = add_in_quadrature(track_sum[merged.track], magnitude(tones, merged.tone, 0));
    for (const MergedTone& merged : tones.merged_tones)
        if (merged.tone == merged.track)
            track_rotation[merged.track] = add_in_quadrature(group_sum[merged.start_group], track_sum[merged.track]);
    for (MergedTone& merged : tones.merged_tones)
        merged.offset += track_rotation[merged.track] - turns_of(group_sum[merged.start_group]);
}

void copy_frequency(SegmentAxis& tones, int from, int to) {
    for (int k = 0; k < tones.frequency_terms; k++) tones.row(SegmentAxis::series + k)[to] = tones.frequency(k)[from];
    for (const int row : {SegmentAxis::end_frequency, SegmentAxis::detuning}) tones.row(row)[to] = tones.row(row)[from];
}

void find_on_axis(SegmentAxis& tones, const bool* audible) {
    tones.merged_tones.clear();
    tones.merges = false;
    if (are_clearly_apart(tones, audible)) return;
    int listed[max_tones];
    int count = 0;
    for (int i = 0; i < tones.count; i++)
        if (audible[i]) listed[count++] = i;
    int start_group[max_tones], start_size[max_tones], end_group[max_tones], end_size[max_tones];
    label_by_frequency(listed, count, tones.row(SegmentAxis::end_frequency), end_group, end_size);
    label_by_frequency(listed, count, tones.frequency(0), start_group, start_size);
    for (int rank = 0; rank < count; rank++) {
        const int i = listed[rank];
        if (start_size[start_group[i]] == 1 && end_size[end_group[i]] == 1) continue;
        const auto leads_its_track = [&](const MergedTone& other) {
            return other.tone == other.track && other.start_group == start_group[i] &&
                   other.end_group == end_group[i] && share_track(tones, i, other.tone);
        };
        const auto leader = std::find_if(tones.merged_tones.begin(), tones.merged_tones.end(), leads_its_track);
        const int track = leader == tones.merged_tones.end() ? i : leader->tone;
        tones.merged_tones.push_back({i, start_group[i], track, end_group[i], 0});
        copy_frequency(tones, track, i);
    }
    // Tones merge if two tracks that are lit at the end have the same end group.
    int lit_track[max_tones];
    std::fill_n(lit_track, tones.count, -1);
    for (const MergedTone& merged : tones.merged_tones) {
        if (tones.row(SegmentAxis::end_level)[merged.tone] <= 0) continue;
        int& seen = lit_track[merged.end_group];
        tones.merges |= seen >= 0 && seen != merged.track;
        seen = merged.track;
    }
    if (!tones.merged_tones.empty()) assign_offsets(tones);
}

}  // namespace

void find_merged_tones(Segment& segment) {
    for (int a = 0; a < 2; a++) {
        bool audible[max_tones];
        find_audible(segment, a, audible);
        find_on_axis(segment.axis[a], audible);
    }
}

void divide_phases(const SegmentAxis& tones, const bool* kept, double* phase) {
    double phase_of_sum[max_tones];
    for (const MergedTone& merged : tones.merged_tones) phase_of_sum[merged.start_group] = phase[merged.start_group];
    for (const MergedTone& merged : tones.merged_tones)
        if (kept[merged.tone]) phase_of_sum[merged.start_group] = phase[merged.tone];
    for (const MergedTone& merged : tones.merged_tones)
        phase[merged.tone] = wrap_turns(phase_of_sum[merged.start_group] + merged.offset);
}

void combine_phases(const SegmentAxis& tones, double u, double* phase) {
    const auto label = [&](const MergedTone& merged) { return u == 1 ? merged.end_group : merged.track; };
    Amplitude sum[max_tones];
    for (const MergedTone& merged : tones.merged_tones)
        sum[label(merged)] += magnitude(tones, merged.tone, u) * rotation(phase[merged.tone]);
    for (const MergedTone& merged : tones.merged_tones) phase[merged.tone] = turns_of(sum[label(merged)]);
}

void steer_into_quadrature(const SegmentAxis& tones, const double* phase, double* steering) {
    const double* advance = tones.row(SegmentAxis::advance);
    Amplitude track_sum[max_tones];
    for (const MergedTone& merged : tones.merged_tones) {
        const int i = merged.tone;
        track_sum[merged.track] += magnitude(tones, i, 1) * rotation(phase[i] + advance[i]);
    }
    // Each track turns to the nearer of the two phases that are a quarter of a turn from the sum so far.
    Amplitude group_sum[max_tones];
    double total_turns[max_tones] = {};
    int tracks[max_tones] = {};
    std::fill_n(steering, tones.count, 0.);
    for (const MergedTone& merged : tones.merged_tones) {
        if (merged.tone != merged.track) continue;
        Amplitude& sum = group_sum[merged.end_group];
        const double lead = wrap_turns(turns_of(track_sum[merged.track]) - turns_of(sum));
        steering[merged.track] = sum == 0. ? 0 : std::copysign(quarter_turn, lead) - lead;
        sum += track_sum[merged.track] * rotation(steering[merged.track]);
        total_turns[merged.end_group] += steering[merged.track];
        tracks[merged.end_group]++;
    }
    // A group may turn as a whole. If one of its tracks stands still, that one is left alone; otherwise they share.
    double common_turns[max_tones];
    for (const MergedTone& merged : tones.merged_tones)
        common_turns[merged.end_group] = total_turns[merged.end_group] / tracks[merged.end_group];
    for (const MergedTone& merged : tones.merged_tones)
        if (tones.is_stationary(merged.track)) common_turns[merged.end_group] = steering[merged.track];
    for (const MergedTone& merged : tones.merged_tones)
        if (merged.tone == merged.track) steering[merged.track] -= common_turns[merged.end_group];
    steer_tracks_together(tones, steering);
}

void steer_tracks_together(const SegmentAxis& tones, double* steering) {
    for (const MergedTone& merged : tones.merged_tones) steering[merged.tone] = steering[merged.track];
}

std::optional<Interference> find_interference(const SegmentAxis& tones) {
    if (tones.level_terms == 1) return {};
    for (const MergedTone& leader : tones.merged_tones) {
        if (leader.tone != leader.track) continue;
        Interference worst{leader.tone, 0, 0, 1};
        double worst_error = 0;
        double largest_power = 0;
        for (int probe = 0; probe <= interference_probes; probe++) {
            const double u = double(probe) / interference_probes;
            Amplitude sum;
            double power = 0;
            int count = 0;
            for (const MergedTone& merged : tones.merged_tones) {
                if (merged.track != leader.track) continue;
                const Amplitude amplitude = magnitude(tones, merged.tone, u) * rotation(merged.offset);
                sum += amplitude;
                power += std::norm(amplitude);
                count++;
            }
            largest_power = std::max(largest_power, power);
            const double error = std::abs(std::norm(sum) - power);
            if (error <= worst_error) continue;
            worst_error = error;
            worst = {leader.tone, count, u, std::norm(sum) / power};
        }
        if (worst_error > max_power_error * largest_power) return worst;
    }
    return {};
}

}  // namespace aod
