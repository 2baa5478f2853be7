// Averaged over the carrier, an axis's power is sum(P_i) plus 2 sqrt(P_i P_j) cos(phase_i - phase_j) for each pair of
// tones, where P is a power fraction. The guard acts if, in some window of time, the energy exceeds what the limit
// permits by more than the allowance. The mean of a pair's cosine over a window is a sinc function of the window's
// length, so this check adds up the main lobes and side lobes of those functions for windows of growing length.
#include "beats.hpp"

#include <algorithm>
#include <cmath>
#include <complex>
#include <numbers>
#include <numeric>
#include <utility>

#include "guard.hpp"
#include "inverse_model.hpp"
#include "merging.hpp"

namespace aod {
namespace {

using std::numbers::pi;

// The rest of the allowance covers the errors of this estimate and the guard's rounding.
constexpr double usable_allowance = 0.8 * power_allowance;
// No waveform has a larger power fraction than a square wave at full scale.
constexpr double saturated_power = 2;
// A changing segment is examined at the ends of this many equal intervals, or of fewer if its tones move rigidly.
constexpr int general_probes = 64;
constexpr int rigid_probes = 8;
constexpr double max_window = 1;       // In seconds.
constexpr double window_growth = 1.3;  // Each window is longer than the last by this factor.
// A pair is ignored if it beats at least this many times in the shortest window.
constexpr double lobes_counted = 3;
// The sum of many side lobes is taken to be at most this many times the root of the sum of their squares.
constexpr double side_lobe_sigmas = 1.5;
// Over a window T, two tones that cross at r Hz per second add as much as two that stay crossing_gap * r * T apart.
constexpr double crossing_gap = 0.128;
// A tone lies on a comb if it is within this fraction of the spacing from a tooth.
constexpr double comb_tolerance = 1e-4;
// A comb's envelope is sampled at this many points per period for each tooth.
constexpr int points_per_tooth = 8;

struct LitTone {
    int index;
    double frequency, chirp;  // In Hz, and in Hz per second.
    double amplitude;         // The square root of the power fraction.
    double phase;             // The given phase, in turns.
};

// Two tones that beat. Windows are in seconds.
struct TonePair {
    int low, high;      // Their places in the list of lit tones.
    double gap, chirp;  // Their smallest distance near this instant in Hz, and its rate of change in Hz per second.
    double power;       // The amplitude of their beat, 2 sqrt(P_i P_j).

    // Returns the number of beats in a window.
    double beats_in(double window) const { return window * std::max(gap, crossing_gap * chirp * window); }

    // Returns what the pair adds to the mean power over a window, if it is in phase at the window's middle.
    double main_lobe(double window) const {
        const double x = pi * beats_in(window);
        if (x >= pi) return 0;
        return x > 0 ? power * std::sin(x) / x : power;
    }

    // Returns the most that it can add beyond that, with other phases or with a slightly different window.
    double side_lobe(double window) const {
        const double x = pi * beats_in(window);
        return x > pi / 2 ? power / x - main_lobe(window) : 0;
    }
};

// What all the pairs add to the mean power over a window. Many pairs can be in phase at one instant, so their main
// lobes add in full, but their side lobes add only as noise does.
struct Lobes {
    double main = 0;
    double side = 0;

    Lobes(const std::vector<TonePair>& pairs, double window) {
        double squares = 0;
        for (const TonePair& pair : pairs) {
            const double side_lobe = pair.side_lobe(window);
            main += pair.main_lobe(window);
            side += side_lobe;
            squares += side_lobe * side_lobe;
        }
        side = std::min(side, side_lobe_sigmas * std::sqrt(squares));
    }
};

// Returns the tones of an axis that are lit at u, in order of frequency. The segment lasts for `seconds`.
std::vector<LitTone> lit_tones_at(const Segment& segment, int a, const Model* model, double u, double seconds) {
    const SegmentAxis& axis = segment.axis[a];
    double power[2][max_tones];
    if (model) invert_model(*model, segment, u, {power[0], power[1]});
    if (!model)
        for (int i = 0; i < axis.count; i++) power[a][i] = axis.level_at(i, u);
    // Tones that are in quadrature do not beat, and count as one.
    for (const MergedTone& merged : axis.merged_tones) {
        const int first = u == 0 ? merged.start_group : u == 1 ? merged.end_group : merged.track;
        if (first != merged.tone && !may_interfere(segment, a))
            power[a][first] += std::exchange(power[a][merged.tone], 0);
    }
    std::vector<LitTone> tones;
    for (int i = 0; i < axis.count; i++) {
        const double tone_power = power[a][i];
        if (tone_power > 0)
            tones.push_back({i, axis.frequency_at(i, u), axis.slope_at(i, u) / seconds, std::sqrt(tone_power),
                             axis.row(SegmentAxis::given_phase)[i]});
    }
    std::sort(tones.begin(), tones.end(), [](const LitTone& p, const LitTone& q) { return p.frequency < q.frequency; });
    return tones;
}

// Returns the pairs that come within `reach` Hz of each other within `seconds` of this instant.
std::vector<TonePair> find_close_pairs(const std::vector<LitTone>& tones, double reach, double seconds) {
    const auto has_lower_chirp = [](const LitTone& p, const LitTone& q) { return p.chirp < q.chirp; };
    const auto [slowest, fastest] = std::minmax_element(tones.begin(), tones.end(), has_lower_chirp);
    const double search_range = reach + (fastest->chirp - slowest->chirp) * seconds;
    std::vector<TonePair> pairs;
    for (size_t i = 0; i < tones.size(); i++)
        for (size_t j = i + 1; j < tones.size() && tones[j].frequency - tones[i].frequency < search_range; j++) {
            const double chirp = std::abs(tones[j].chirp - tones[i].chirp);
            const double gap = std::max(0., tones[j].frequency - tones[i].frequency - chirp * seconds);
            if (gap < reach) pairs.push_back({int(i), int(j), gap, chirp, 2 * tones[i].amplitude * tones[j].amplitude});
        }
    return pairs;
}

// Returns whether the tones form an evenly spaced comb that stays within the limit with its given phases. Such a comb
// keeps the envelope that its phases give it, so it need not be judged by the worst phases. The function follows the
// guard's credit through two periods of that envelope.
bool is_comb_within_limit(const std::vector<LitTone>& tones, double limit) {
    double step = INFINITY;
    for (size_t i = 1; i < tones.size(); i++) step = std::min(step, tones[i].frequency - tones[i - 1].frequency);
    const double steps_across = (tones.back().frequency - tones[0].frequency) / step;
    const bool dense = steps_across < 2. * double(tones.size());
    const auto on_comb = [&](const LitTone& tone) {
        return std::abs(wrap_turns((tone.frequency - tones[0].frequency) / step)) < comb_tolerance;
    };
    if (!dense || !std::all_of(tones.begin(), tones.end(), on_comb)) return false;

    const int points = points_per_tooth * (int(steps_across) + 1);
    std::vector<std::complex<double>> envelope(points);
    for (const LitTone& tone : tones) {
        const auto rotation = std::polar(1., 2 * pi * (tone.frequency - tones[0].frequency) / step / points);
        auto value = std::polar(tone.amplitude, 2 * pi * tone.phase);
        for (auto& point : envelope) {
            point += value;
            value *= rotation;
        }
    }
    double used_credit = 0;
    for (int k = 0; k < 2 * points; k++) {
        const double power = std::min(saturated_power, std::norm(envelope[k % points]));
        used_credit = std::max(0., used_credit + (power - limit) / (step * points));
        if (used_credit > limit * usable_allowance) return false;
    }
    return true;
}

// Returns a refusal, without its axis and instant, if the tones could overdraw the guard's credit in some window. The
// instant stands for `neighbourhood` seconds on either side, and `longest` is the longest window, in seconds.
std::optional<Refusal> find_beat_at_instant(const std::vector<LitTone>& tones, double limit, double neighbourhood,
                                            double longest) {
    double mean = 0;
    double amplitude = 0;
    for (const LitTone& tone : tones) {
        mean += tone.amplitude * tone.amplitude;
        amplitude += tone.amplitude;
    }
    const double peak = std::min(saturated_power, amplitude * amplitude);
    if (tones.size() < 2 || peak <= limit) return {};
    // In a shorter window than this, even the peak power cannot use up the allowance.
    const double shortest = limit * usable_allowance / (peak - limit);
    const std::vector<TonePair> pairs = find_close_pairs(tones, lobes_counted / shortest, neighbourhood);
    for (double window = shortest; window < longest * window_growth; window *= window_growth) {
        const double seconds = std::min(window, longest);
        const Lobes lobes(pairs, seconds);
        const double power = std::min(mean + lobes.main + lobes.side, peak);
        const bool is_within_limit = (power - limit) * seconds <= limit * usable_allowance;
        if (is_within_limit && lobes.main == 0) break;  // Longer windows only average more.
        if (is_within_limit) continue;
        if (is_comb_within_limit(tones, limit)) return {};
        const auto contribution = [&](const TonePair& pair) {
            return pair.main_lobe(seconds) + pair.side_lobe(seconds);
        };
        const auto weaker = [&](const TonePair& p, const TonePair& q) { return contribution(p) < contribution(q); };
        const TonePair& worst = *std::max_element(pairs.begin(), pairs.end(), weaker);
        const LitTone& low = tones[worst.low];
        const LitTone& high = tones[worst.high];
        return Refusal{Refusal::Kind::beat, 0, low.index, 0, power, high.index, 0, {low.frequency, high.frequency}};
    }
    return {};
}

}  // namespace

std::optional<Refusal> find_slow_beat(const Segment& segment, int a, const Model* model, double power_limit,
                                      double rate, BeatBounds bounds) {
    // By Hilbert's inequality, the energy in any window exceeds that of the mean power by at most sum(P) / gap.
    if (bounds.max_power <= bounds.min_gap * power_limit * usable_allowance) return {};
    const double seconds = double(segment.samples) / rate;
    const bool is_still = segment.is_still();
    const int probes = segment.axis[a].moves_rigidly ? rigid_probes : general_probes;
    const int last_probe = is_still ? 0 : probes;
    // Still tones may go on in the next segment or lap, so their windows are not limited to this segment.
    const double longest_window = is_still ? max_window : seconds;
    for (int probe = 0; probe <= last_probe; probe++) {
        const double u = double(probe) / probes;
        const auto tones = lit_tones_at(segment, a, model, u, seconds);
        auto refusal = find_beat_at_instant(tones, power_limit, 0.5 * seconds / probes, longest_window);
        if (!refusal) continue;
        refusal->axis = a;
        refusal->u = u;
        return refusal;
    }
    return {};
}

}  // namespace aod
