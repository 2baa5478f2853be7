#include "program_iterator.hpp"

#include <algorithm>
#include <memory>

namespace aod {
namespace {

constexpr int64_t measured_passes = 2;          // These are followed to find what a pass adds to the phases.
constexpr int64_t max_joins_followed = 50'000;  // A repeat with more joins than this is always skipped.

// Returns the first pass that is unaffected by the tones from before the repeat, and by the way in which it began.
int64_t first_steady_pass(const Repeat& repeat, double rate) {
    return 2 + int64_t(phase_memory * rate) / repeat.pass_samples;
}

bool have_same_tones(const AxisState& one, const AxisState& other) {
    return one.count == other.count && one.absent == other.absent &&
           std::equal(one.frequency, one.frequency + one.total(), other.frequency);
}

// Returns the turns that a tone gains in a long pass beyond those of an ordinary one.
double extra_turns(const Program& program, const Repeat& repeat, int a, int i) {
    const SegmentAxis& tones = program.segments[repeat.last].axis[a];
    if (repeat.long_passes == 0 || i >= tones.count) return 0;
    return repeat.longer_last.axis[a].row(SegmentAxis::advance)[i] - tones.row(SegmentAxis::advance)[i];
}

}  // namespace

ProgramIterator::ProgramIterator(Cursor& cursor, const Program& program, const ToneState& before)
    : cursor_(cursor), program_(program) {
    cursor_.enter_after(before, position_.start(program));
    on_entered();
}

void ProgramIterator::enter_next_if_due() {
    if (cursor_.remaining() != 0) return;
    in_hold_ = position_.is_last();
    if (in_hold_) {
        cursor_.change_markers(program_.final_markers);
        cursor_.enter({program_.final_hold, {}});
    } else {
        cursor_.enter(position_.advance());
    }
    on_entered();
}

void ProgramIterator::on_entered() {
    const bool would_clip = in_hold_ ? program_.steers_hold : cursor_.segment().flags & Segment::steer_to_best;
    if (would_clip) cursor_.steer_to_best_phases();
    if (program_.repeats.empty()) return;
    counts_.joins++;
    for (int a = 0; a < 2; a++) {
        const Entry& entry = cursor_.entry(a);
        const int n = cursor_.segment().axis[a].count;
        const int fresh_tones = int(std::count(entry.source, entry.source + n, Entry::fresh));
        const bool any_continues = entry.absent > 0 || fresh_tones < n;
        bool any_is_new = false;
        for (int i = 0; i < n && fresh_tones > 0; i++)
            any_is_new |= entry.source[i] == Entry::fresh && entry.audible[i];
        if (!any_continues) counts_.restarts[a]++;
        if (entry.steers || (any_continues && any_is_new)) counts_.adaptations[a]++;
    }
}

int64_t ProgramIterator::next_span(int64_t wanted) {
    enter_next_if_due();
    return std::min(wanted, cursor_.remaining());
}

void ProgramIterator::skip(int64_t samples) {
    while (samples > 0) {
        enter_next_if_due();
        samples -= skip_passes(samples);
        const int64_t step = next_span(samples);
        cursor_.advance(step);
        samples -= step;
    }
}

void ProgramIterator::skip_to_hold() {
    while (!in_hold_) {
        skip_passes(Segment::unbounded);
        cursor_.advance(cursor_.remaining());
        enter_next_if_due();
    }
}

// Goes from the start of a pass to its end, writes the state there, and returns the number of samples.
int64_t ProgramIterator::follow_pass(int depth, ToneState& after) {
    const int64_t pass = position_.pass(depth);
    const int64_t samples = position_.repeat(depth).samples_between(pass, pass + 1);
    const int64_t first_segment_samples = cursor_.remaining();
    cursor_.advance(first_segment_samples);
    skip(samples - first_segment_samples);
    cursor_.compute_state(after);
    return samples;
}

// If the cursor is at the start of a repeat's first steady pass, this moves it over whole passes, but not out of the
// repeat. It returns the number of samples, which is less than `max_samples`.
int64_t ProgramIterator::skip_passes(int64_t max_samples) {
    const int depth = position_.repeated_depth();
    if (in_hold_ || depth < 0 || cursor_.position() != 0) return 0;
    const Repeat& repeat = position_.repeat(depth);
    const int64_t first = position_.pass(depth);
    if (first != first_steady_pass(repeat, program_.rate)) return 0;
    int64_t target = std::min(repeat.count - 1, first + (max_samples - 1) / repeat.pass_samples);
    // Long passes make that estimate too high, so it is lowered by as many passes as are sure to be too many.
    while (const int64_t excess = std::max<int64_t>(0, repeat.samples_between(first, target) - (max_samples - 1)))
        target -= (excess + repeat.pass_samples) / (repeat.pass_samples + 1);
    const int64_t skipped_from = first + measured_passes;
    if (target <= skipped_from) return 0;

    const auto states = std::make_unique<ToneState[]>(measured_passes + 1);
    states[0] = cursor_.before();
    int64_t samples = follow_pass(depth, states[1]);
    const JoinCounts counts_before = counts_;
    enter_next_if_due();
    samples += follow_pass(depth, states[2]);

    ToneState& state = states[2];
    bool is_regular = true;
    for (int a = 0; a < 2; a++) {
        const bool has_restarted = counts_.restarts[a] > counts_before.restarts[a];
        if (has_restarted) continue;  // Every pass ends with the same phases.
        AxisState& tones = state.axis[a];
        if (!have_same_tones(states[0].axis[a], tones) || !have_same_tones(states[1].axis[a], tones)) {
            is_regular = false;
            continue;
        }
        is_regular &= counts_.adaptations[a] == counts_before.adaptations[a];
        for (int i = 0; i < tones.total(); i++) {
            const double extra = extra_turns(program_, repeat, a, i);
            const auto gain_in = [&](int pass) {
                const double turns = states[pass + 1].axis[a].phase[i] - states[pass].axis[a].phase[i];
                return wrap_turns(repeat.is_long(first + pass) ? turns - extra : turns);
            };
            // Tones that change places from pass to pass gain different phases in each.
            if (tones.keeps_phase(i)) is_regular &= same_phase(gain_in(0), gain_in(1));
            const int64_t long_passes = repeat.long_passes_before(target) - repeat.long_passes_before(skipped_from);
            const double turns = double(target - skipped_from) * gain_in(1) + double(long_passes) * extra;
            tones.phase[i] = wrap_turns(tones.phase[i] + turns);
        }
    }
    const bool is_short = repeat.count <= max_joins_followed / (counts_.joins - counts_before.joins);
    if (!is_regular && is_short) return samples;
    position_.skip_passes(depth, target - skipped_from);
    cursor_.enter_after(state, position_.advance());
    on_entered();
    return repeat.samples_between(first, target);
}

}  // namespace aod
