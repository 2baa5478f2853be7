// Averaged over the carrier, an axis's power is sum(P_i) + sum over pairs of 2 sqrt(P_i P_j) cos(phase difference).
// The guard acts when, over some window, its energy passes the limit's by more than the allowance.
#include "beats.hpp"

#include <algorithm>
#include <cmath>
#include <complex>
#include <numbers>
#include <numeric>

#include "guard.hpp"

namespace aod {
namespace {

using std::numbers::pi;

constexpr double usable_allowance = 0.8 * power_allowance;  // the rest covers what the estimate and the guard round
constexpr double saturated_power = 2;                       // of a square wave at full scale
constexpr int free_probes = 64;                             // instants at which a changing segment is looked at
constexpr int rigid_probes = 8;                             // the same, if its tones move as one
constexpr double longest_window = 1;                        // seconds
constexpr double window_growth = 1.3;
constexpr double lobes_counted = 3;
constexpr double side_lobe_sigmas = 1.5;
// Two tones that cross at r Hz a second add as much over a window T as two that stay this times r T apart.
constexpr double crossing_gap = 0.128;

struct Tone {
    int index;
    double frequency, chirp;  // Hz, and Hz a second
    double amplitude;         // the root of the power fraction
    double phase;             // turns
};

struct Pair {
    int low, high;
    double gap, chirp;  // the least distance near this instant, and how fast it changes
    double power;       // 2 sqrt(P_i P_j)

    double half_turns(double window) const { return window * std::max(gap, crossing_gap * chirp * window); }

    // What it adds to the mean power over a window, if it is in phase at the window's middle.
    double main_lobe(double window) const {
        const double x = pi * half_turns(window);
        if (x >= pi) return 0;
        return x > 0 ? power * std::sin(x) / x : power;
    }

    // The most that it can add beyond that, with other phases or a window that is a little different.
    double side_lobe(double window) const {
        const double x = pi * half_turns(window);
        return x > pi / 2 ? power / x - main_lobe(window) : 0;
    }
};

// Many pairs can be in phase at one instant, but their side lobes add up only as noise does.
struct Lobes {
    double main = 0;
    double side = 0;

    Lobes(const std::vector<Pair>& pairs, double window) {
        double squares = 0;
        for (const Pair& pair : pairs) {
            const double beyond = pair.side_lobe(window);
            main += pair.main_lobe(window);
            side += beyond;
            squares += beyond * beyond;
        }
        side = std::min(side, side_lobe_sigmas * std::sqrt(squares));
    }
};

// The lit tones at u, in order of frequency.
std::vector<Tone> tones_at(const Segment& segment, int a, const Model* model, double u, double seconds) {
    const Tones& t = segment.axis[a];
    double power[2][max_tones];
    if (model) invert(*model, segment, u, {power[0], power[1]});
    std::vector<Tone> tones;
    for (int i = 0; i < t.count; i++) {
        const double own = model ? power[a][i] : t.level_at(i, u);
        if (own > 0)
            tones.push_back(
                {i, t.frequency_at(i, u), t.slope_at(i, u) / seconds, std::sqrt(own), t.row(Tones::given_phase)[i]});
    }
    std::sort(tones.begin(), tones.end(), [](const Tone& p, const Tone& q) { return p.frequency < q.frequency; });
    return tones;
}

// The pairs that come within `reach` Hz of each other within `seconds` of this instant.
std::vector<Pair> close_pairs(const std::vector<Tone>& tones, double reach, double seconds) {
    const auto slower = [](const Tone& p, const Tone& q) { return p.chirp < q.chirp; };
    const auto [slowest, fastest] = std::minmax_element(tones.begin(), tones.end(), slower);
    const double farthest = reach + (fastest->chirp - slowest->chirp) * seconds;
    std::vector<Pair> pairs;
    for (size_t i = 0; i < tones.size(); i++)
        for (size_t j = i + 1; j < tones.size() && tones[j].frequency - tones[i].frequency < farthest; j++) {
            const double chirp = std::abs(tones[j].chirp - tones[i].chirp);
            const double gap = std::max(0., tones[j].frequency - tones[i].frequency - chirp * seconds);
            if (gap < reach) pairs.push_back({int(i), int(j), gap, chirp, 2 * tones[i].amplitude * tones[j].amplitude});
        }
    return pairs;
}

// An even comb keeps the envelope that its phases give it, so it need not be judged by the worst phases.
// Follows the guard's credit through two periods.
bool comb_is_within(const std::vector<Tone>& tones, double limit) {
    double step = INFINITY;
    for (size_t i = 1; i < tones.size(); i++) step = std::min(step, tones[i].frequency - tones[i - 1].frequency);
    const double places = (tones.back().frequency - tones[0].frequency) / step;
    const bool dense = places < 2. * double(tones.size());
    const auto on_comb = [&](const Tone& t) {
        return std::abs(wrapped((t.frequency - tones[0].frequency) / step)) < 1e-4;
    };
    if (!dense || !std::all_of(tones.begin(), tones.end(), on_comb)) return false;

    const int points = 8 * (int(places) + 1);
    std::vector<std::complex<double>> envelope(points);
    for (const Tone& tone : tones) {
        const auto rotation = std::polar(1., 2 * pi * (tone.frequency - tones[0].frequency) / step / points);
        auto value = std::polar(tone.amplitude, 2 * pi * tone.phase);
        for (auto& point : envelope) {
            point += value;
            value *= rotation;
        }
    }
    double debt = 0;
    for (int k = 0; k < 2 * points; k++) {
        const double power = std::min(saturated_power, std::norm(envelope[k % points]));
        debt = std::max(0., debt + (power - limit) / (step * points));
        if (debt > limit * usable_allowance) return false;
    }
    return true;
}

// `near` is the seconds to either side that this instant stands for, and `longest` the longest window.
std::optional<Refusal> beat_among(const std::vector<Tone>& tones, double limit, double near, double longest) {
    double mean = 0;
    double amplitude = 0;
    for (const Tone& tone : tones) {
        mean += tone.amplitude * tone.amplitude;
        amplitude += tone.amplitude;
    }
    const double peak = std::min(saturated_power, amplitude * amplitude);
    if (tones.size() < 2 || peak <= limit) return {};
    const double shortest = limit * usable_allowance / (peak - limit);
    const std::vector<Pair> pairs = close_pairs(tones, lobes_counted / shortest, near);
    for (double window = shortest; window < longest * window_growth; window *= window_growth) {
        const double seconds = std::min(window, longest);
        const Lobes lobes(pairs, seconds);
        const double power = std::min(mean + lobes.main + lobes.side, peak);
        const bool within = (power - limit) * seconds <= limit * usable_allowance;
        if (within && lobes.main == 0) break;  // longer windows only average more
        if (within) continue;
        if (comb_is_within(tones, limit)) return {};
        const auto adds = [&](const Pair& pair) { return pair.main_lobe(seconds) + pair.side_lobe(seconds); };
        const auto weaker = [&](const Pair& p, const Pair& q) { return adds(p) < adds(q); };
        const Pair& worst = *std::max_element(pairs.begin(), pairs.end(), weaker);
        const Tone& low = tones[worst.low];
        const Tone& high = tones[worst.high];
        return Refusal{Refusal::Kind::beat, 0, low.index, 0, power, high.index, 0, {low.frequency, high.frequency}};
    }
    return {};
}

}  // namespace

std::optional<Refusal> find_slow_beat(const Segment& segment, int a, const Model* model, double power_limit,
                                      double rate, BeatBounds bounds) {
    // By Hilbert's inequality, no window's energy passes that of the mean power by more than sum(P) / gap.
    if (bounds.most_power <= bounds.least_gap * power_limit * usable_allowance) return {};
    const double seconds = double(segment.samples) / rate;
    // What stands still may go on in the next segment or lap.
    const bool still = segment.still();
    const int probes = segment.axis[a].keeps_shape ? rigid_probes : free_probes;
    for (int probe = 0; probe <= (still ? 0 : probes); probe++) {
        const double u = double(probe) / probes;
        const auto tones = tones_at(segment, a, model, u, seconds);
        auto refusal = beat_among(tones, power_limit, 0.5 * seconds / probes, still ? longest_window : seconds);
        if (!refusal) continue;
        refusal->axis = a;
        refusal->u = u;
        return refusal;
    }
    return {};
}

}  // namespace aod
