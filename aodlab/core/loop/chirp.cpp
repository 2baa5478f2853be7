#include "chirp.hpp"

#include <algorithm>
#include <cmath>

namespace aod {
namespace {

// A frequency's slope is examined at the ends of this many equal intervals. The number is even, so that the middle of a
// move is among them.
constexpr int intervals = 8;

bool is_ever_lit(const SegmentAxis& tones, int tone) {
    for (int k = 0; k < tones.level_terms; k++)
        if (tones.level(k)[tone] != 0) return true;
    return false;
}

// Returns whether an axis has tones but leaves them all dark, which silences the other axis too.
bool stays_dark(const SegmentAxis& tones) {
    for (int i = 0; i < tones.count; i++)
        if (is_ever_lit(tones, i)) return false;
    return tones.count > 0;
}

// Returns the largest derivative of a lit tone's frequency with respect to u, in Hz.
double steepest_slope(const SegmentAxis& tones) {
    if (tones.frequency_terms <= 1) return 0;
    double steepest[max_tones];
    double slope[max_tones];
    std::fill_n(steepest, tones.count, 0.);
    // The innermost loops run over the tones, so that the compiler can vectorise them.
    for (int step = 0; step <= intervals; step++) {
        const double u = double(step) / intervals;
        std::fill_n(slope, tones.count, 0.);
        for (int k = tones.frequency_terms - 1; k >= 1; k--) {
            const double* term = tones.frequency(k);
            for (int i = 0; i < tones.count; i++) slope[i] = slope[i] * u + k * term[i];
        }
        for (int i = 0; i < tones.count; i++) steepest[i] = std::max(steepest[i], std::abs(slope[i]));
    }
    double result = 0;
    for (int i = 0; i < tones.count; i++)
        if (steepest[i] > result && is_ever_lit(tones, i)) result = steepest[i];
    return result;
}

}  // namespace

double find_fastest_chirp(const Program& program) {
    double fastest = 0;
    for (const Segment& segment : program.segments) {
        if (segment.flags & Segment::raw || stays_dark(segment.axis[0]) || stays_dark(segment.axis[1])) continue;
        const double slope = std::max(steepest_slope(segment.axis[0]), steepest_slope(segment.axis[1]));
        fastest = std::max(fastest, slope * program.rate / double(segment.samples));
    }
    return fastest;
}

}  // namespace aod
