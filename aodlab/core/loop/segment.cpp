// Builds programs from Python's arrays, and integrates the tones' frequencies to phases.
#include "segment.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>
#include <stdexcept>
#include <utility>

#include "double_double.hpp"
#include "inverse_model.hpp"
#include "merging.hpp"
#include "periods.hpp"
#include "scaled_run.hpp"

namespace aod {
namespace {

// An end level below this fraction of the ramp's size counts as zero. The model takes a fourth root of the level, so
// what rounding leaves of a ramp to zero would otherwise be seen as light.
constexpr double rounding_residue = 1e-13;
// A change of phase below this many turns leaves the waveform's envelope as it was.
constexpr double negligible_turns = 1e-3;

// Returns how many terms are left when the highest ones that are zero for every tone are dropped.
int count_used_terms(const double* series, int tones, int terms) {
    for (int k = terms - 1; k > 0; k--)
        for (int i = 0; i < tones; i++)
            if (series[i * terms + k] != 0) return k + 1;
    return 1;
}

// Copies a table with a row for each tone into one with a row for each term. It also adds each tone's terms to `end`,
// which gives the polynomial's value at u = 1.
void transpose(const double* from, int tones, int stride, int terms, double* to, double* end) {
    for (int k = 0; k < terms; k++)
        for (int i = 0; i < tones; i++) {
            to[k * tones + i] = from[i * stride + k];
            end[i] += from[i * stride + k];
        }
}

// Fills in `order`. Tones with equal frequencies keep the order of their indices.
void sort_by_frequency(SegmentAxis& tones) {
    const double* start = tones.frequency(0);
    tones.order.resize(tones.count);
    std::iota(tones.order.begin(), tones.order.end(), 0);
    const auto comes_first = [&](int i, int j) { return start[i] < start[j] || (start[i] == start[j] && i < j); };
    if (!std::is_sorted(start, start + tones.count)) std::sort(tones.order.begin(), tones.order.end(), comes_first);
}

// Gives the tone of rank k in frequency, out of n tones, the phase k (k - 1) / (2 (n - 1)) turns.
void assign_narahashi_phases(SegmentAxis& tones) {
    const double curvature = tones.count > 1 ? 0.5 / (tones.count - 1) : 0;
    for (int rank = 0; rank < tones.count; rank++)
        tones.row(SegmentAxis::given_phase)[tones.order[rank]] = wrap_turns(curvature * rank * (rank - 1));
}

SegmentAxis make_axis(const AxisView& view) {
    SegmentAxis tones;
    const int n = view.tones;
    tones.count = n;
    tones.frequency_terms = count_used_terms(view.frequency, n, view.frequency_terms);
    tones.level_terms = count_used_terms(view.level, n, view.level_terms);
    tones.rule = view.rule;
    tones.rows.resize(size_t(SegmentAxis::series + tones.frequency_terms + tones.level_terms) * n);
    double* end_level = tones.row(SegmentAxis::end_level);
    transpose(view.frequency, n, view.frequency_terms, tones.frequency_terms, tones.row(SegmentAxis::series),
              tones.row(SegmentAxis::end_frequency));
    transpose(view.level, n, view.level_terms, tones.level_terms,
              tones.row(SegmentAxis::series + tones.frequency_terms), end_level);
    if (tones.level_terms > 1) {
        for (int i = 0; i < n; i++) {
            const double ramp_size = std::max(tones.level(0)[i], std::abs(tones.level(1)[i]));
            if (end_level[i] <= rounding_residue * ramp_size) end_level[i] = 0;
        }
    }
    tones.detuned = view.detuning != nullptr;
    if (tones.detuned) std::copy_n(view.detuning, n, tones.row(SegmentAxis::detuning));
    sort_by_frequency(tones);
    if (view.phase) {
        for (int i = 0; i < n; i++)
            tones.row(SegmentAxis::given_phase)[i] = std::remainder(view.phase[i] / (2 * std::numbers::pi), 1.);
    } else {
        assign_narahashi_phases(tones);
    }
    return tones;
}

// Returns whether the tones only shift and stretch together during a segment that lasts `seconds`. They do if each
// term of the frequency polynomial is a linear function of the tones' start frequencies.
bool is_rigid_motion(const SegmentAxis& tones, double seconds) {
    if (tones.count < 3 || tones.frequency_terms == 1) return true;
    const double* start = tones.frequency(0);
    const int lowest = tones.order.front();
    const int highest = tones.order.back();
    const double width = start[highest] - start[lowest];
    for (int k = 1; k < tones.frequency_terms; k++) {
        const double* term = tones.frequency(k);
        const double slope = width > 0 ? (term[highest] - term[lowest]) / width : 0;
        for (int i = 0; i < tones.count; i++) {
            const double off_the_line = term[i] - term[lowest] - slope * (start[i] - start[lowest]);
            if (std::abs(off_the_line) * seconds > negligible_turns) return false;
        }
    }
    return true;
}

// Computes and stores the power fractions of a still segment. Near saturation the model needs float64, and for a still
// segment it has to be evaluated only once.
void store_still_powers(Segment& segment, const Model* model) {
    if (!model || segment.flags & Segment::raw || !segment.is_still()) return;
    invert_model(*model, segment, 0,
                 {segment.axis[0].row(SegmentAxis::still_power), segment.axis[1].row(SegmentAxis::still_power)});
    segment.powers_model_id = model->id;
}

}  // namespace

double SegmentAxis::slope_at(int tone, double u) const {
    double sum = 0;
    for (int k = frequency_terms - 1; k >= 1; k--) sum = sum * u + k * frequency(k)[tone];
    return sum;
}

void SegmentAxis::assign_still(int tones, const double* frequencies, const double* levels) {
    count = tones;
    frequency_terms = 1;
    level_terms = 1;
    rows.assign(size_t(series + 2) * count, 0.);
    std::copy_n(frequencies, count, row(series));
    std::copy_n(frequencies, count, row(end_frequency));
    std::copy_n(levels, count, row(series + 1));
    std::copy_n(levels, count, row(end_level));
    sort_by_frequency(*this);
    assign_narahashi_phases(*this);
}

bool Segment::is_still() const {
    if (balance[0] != balance[1]) return false;
    return std::all_of(axis, axis + 2,
                       [](const SegmentAxis& tones) { return tones.frequency_terms <= 1 && tones.level_terms <= 1; });
}

// After the time t, the term f_k u^k of the frequency has added f_k u^k t / (k + 1) turns.
void Segment::compute_advance(int a, int64_t elapsed, double rate, double* __restrict turns) const {
    const SegmentAxis& tones = axis[a];
    const int n = tones.count;
    std::fill_n(turns, n, 0.);
    const DoubleDouble u = DoubleDouble::from(elapsed) / DoubleDouble::from(samples);
    DoubleDouble time = DoubleDouble::from(elapsed) / DoubleDouble{rate, 0};
    for (int k = 0; k < tones.frequency_terms; k++) {
        const DoubleDouble weight = time / DoubleDouble{k + 1., 0};
        const double* frequency = tones.frequency(k);
        for (int i = 0; i < n; i++) {
            const DoubleDouble p = DoubleDouble::product(frequency[i], weight.high);
            turns[i] += wrap_turns(p.high) + (p.low + frequency[i] * weight.low);
        }
        time = time * u;
    }
    if (tones.detuned) {
        const double seconds = double(elapsed) / rate;
        for (int i = 0; i < n; i++) turns[i] += wrap_turns(tones.row(SegmentAxis::detuning)[i] * seconds);
    }
}

// Computes everything that follows from a segment's tones and its length.
void ProgramBuilder::prepare(Segment& segment) const {
    const double rate = program_.rate;
    find_merged_tones(segment);
    const auto stays_lit = [](const SegmentAxis& tones) {
        const auto is_lit = [](double level) { return level > 0; };
        const double* end_level = tones.row(SegmentAxis::end_level);
        return tones.merged_tones.empty() && std::all_of(end_level, end_level + tones.count, is_lit) &&
               std::all_of(tones.level(0), tones.level(0) + tones.count, is_lit);
    };
    segment.stays_lit = segment.axis[0].count > 0 && std::all_of(segment.axis, segment.axis + 2, stays_lit);
    for (int a = 0; a < 2; a++) {
        segment.compute_advance(a, segment.samples, rate, segment.axis[a].row(SegmentAxis::advance));
        segment.axis[a].moves_rigidly = is_rigid_motion(segment.axis[a], double(segment.samples) / rate);
    }
    store_still_powers(segment, model_);
    find_weights(segment);
}

void ProgramBuilder::add(int index, int64_t samples, int flags, const AxisView (&view)[2], const double (&balance)[2]) {
    Segment segment{samples, flags, index, 0, {make_axis(view[0]), make_axis(view[1])}};
    std::copy_n(balance, 2, segment.balance);
    if (samples == 0) {
        jump_ = std::move(segment);
        return;
    }
    jump_.reset();
    segment.markers = std::exchange(pending_, {});
    if (!view[0].detuning) find_period(segment, program_.rate, frequency_tolerance_);
    prepare(segment);
    program_.segments.push_back(std::move(segment));
    if (!open_.empty()) program_.repeats[open_.back().repeat].pass_samples += samples;
}

void ProgramBuilder::change_markers(MarkerChange change) {
    pending_ = pending_.then(change);
    for (OpenRepeat& open : open_) {
        const bool has_no_segment_yet = program_.repeats[open.repeat].first == program_.segments.size();
        if (has_no_segment_yet) open.leading = open.leading.then(change);
    }
}

void ProgramBuilder::begin_repeat(int64_t count, int64_t long_passes) {
    open_.push_back({program_.repeats.size(), {}});
    Repeat& repeat = program_.repeats.emplace_back();
    repeat.first = program_.segments.size();
    repeat.count = count;
    repeat.long_passes = long_passes;
}

void ProgramBuilder::end_repeat() {
    Repeat& repeat = program_.repeats[open_.back().repeat];
    if (repeat.first == program_.segments.size()) throw std::invalid_argument("a repeat takes no time");
    const bool is_too_long = double(repeat.pass_samples) * double(repeat.count) >= double(Segment::unbounded) / 2;
    if (is_too_long) throw std::invalid_argument("a repeat is too long");
    repeat.last = program_.segments.size() - 1;
    repeat.markers = pending_.then(open_.back().leading);
    if (repeat.long_passes > 0) {
        repeat.longer_last = program_.segments.back();
        repeat.longer_last.samples++;
        prepare(repeat.longer_last);
    }
    open_.pop_back();
    if (!open_.empty()) program_.repeats[open_.back().repeat].pass_samples += repeat.samples_between(0, repeat.count);
}

void ProgramBuilder::finish() {
    const Segment& last_segment = jump_ ? *jump_ : program_.segments.back();
    Segment& hold = program_.final_hold;
    hold.flags = last_segment.flags & (Segment::raw | Segment::blank);
    std::fill_n(hold.balance, 2, last_segment.balance[1]);
    hold.index = last_segment.index;
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& tones = last_segment.axis[a];
        hold.axis[a].assign_still(tones.count, tones.row(SegmentAxis::end_frequency),
                                  tones.row(SegmentAxis::end_level));
        const bool phases_still_apply = tones.rule != PhaseRule::carry && last_segment.is_still();
        if (!phases_still_apply) continue;
        hold.axis[a].rule = tones.rule == PhaseRule::steered ? PhaseRule::steered : PhaseRule::fresh_only;
        std::copy_n(tones.row(SegmentAxis::given_phase), tones.count, hold.axis[a].row(SegmentAxis::given_phase));
    }
    find_merged_tones(hold);
    store_still_powers(hold, model_);
    find_period(hold, program_.rate, frequency_tolerance_);
    // A request must play something, so if there are only jumps, the last one is made one sample long.
    if (program_.segments.empty()) {
        jump_->samples = 1;
        jump_->markers = std::exchange(pending_, {});
        prepare(*jump_);
        program_.segments.push_back(std::move(*jump_));
    }
    program_.final_markers = pending_;
}

size_t Program::bytes() const {
    size_t sum = 0;
    for (const Segment& segment : segments)
        sum += sizeof segment + sizeof(double) * (segment.axis[0].rows.size() + segment.axis[1].rows.size());
    return sum;
}

}  // namespace aod
