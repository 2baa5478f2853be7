// The Python bindings of models and programs, of their checks, and of the predictions of their phases.
#include <algorithm>
#include <cmath>
#include <functional>

#include "../loop/check.hpp"
#include "../loop/chirp.hpp"
#include "../loop/guard.hpp"
#include "../loop/inverse_model.hpp"
#include "../loop/periods.hpp"
#include "../loop/program_iterator.hpp"
#include "common.hpp"

namespace aod {
namespace {

using Series = Array<const double, 2>;
using Column = std::optional<Array<const double, 1>>;
using ProgramHandle = Handle<const Program>;
using ModelHandle = Handle<const Model>;

// The columns of the `layout` array, which has a row for each segment. The last name is the number of columns.
enum Layout { flags, x_tones, x_rule, y_tones, y_rule, start_balance, end_balance, columns };
// The layout holds a balance as a whole number of these steps per unit.
constexpr double balance_steps = 1e9;
// The flags also hold the marker lines that go high and those that go low, shifted left by these numbers of bits.
constexpr int markers_high_shift = 8;
constexpr int markers_low_shift = 12;
constexpr int segment_flags = (1 << markers_high_shift) - 1;

// The index of a repeat's first segment and of the one after its last, its count, and its number of long passes.
using RepeatRow = std::array<int64_t, 4>;

ModelHandle make_model_handle(double low, double high, const Series& alpha, const Series& beta,
                              std::array<double, 3> xi, double ceiling, double smooth_sweep, double rate) {
    const size_t axes = alpha.shape(0);
    const size_t points = alpha.shape(1);
    expect(within(axes, 1, 2) && within(points, 2, max_cells + 1), "bad tables");
    expect(beta.shape(0) == axes && beta.shape(1) == points, "bad tables");
    return {std::make_shared<Model>(make_model(low, high, int(axes), int(points), alpha.data(), beta.data(),
                                               {xi[0], xi[1], xi[2]}, ceiling, smooth_sweep, rate))};
}

// Reads from arrays that have a row for each tone, in which the x and y tones of all segments follow one another.
class ToneReader {
public:
    ToneReader(const Series& frequency, const Series& level, const Column& phase, const Column& detuning)
        : frequency_(frequency), level_(level), phase_(phase), detuning_(detuning) {
        const size_t rows = frequency.shape(0);
        expect(level.shape(0) == rows && (!phase || phase->shape(0) == rows), "arrays of different lengths");
        expect(!detuning || detuning->shape(0) == rows, "arrays of different lengths");
        expect(within(frequency.shape(1), 1, max_terms) && within(level.shape(1), 1, max_terms), "too many terms");
    }

    // Returns a view of the next `count` tones.
    AxisView take(int64_t count, int64_t rule) {
        expect(within(count, 0, max_tones) && used_ + count <= frequency_.shape(0), "bad layout");
        expect(within(rule, 0, size_t(PhaseRule::steered_exactly)), "bad layout");
        const bool has_phases = PhaseRule(rule) != PhaseRule::carry && phase_;
        const size_t first = std::exchange(used_, used_ + count);
        return {int(count),
                int(frequency_.shape(1)),
                int(level_.shape(1)),
                frequency_.data() + first * frequency_.shape(1),
                level_.data() + first * level_.shape(1),
                has_phases ? phase_->data() + first : nullptr,
                detuning_ ? detuning_->data() + first : nullptr,
                PhaseRule(rule)};
    }

private:
    const Series &frequency_, &level_;
    const Column &phase_, &detuning_;
    size_t used_ = 0;
};

// Builds a program from a packed sequence. Returns nothing if a segment's duration is not zero but rounds to no
// samples.
std::optional<ProgramHandle> make_program(double rate, const ModelHandle* handle,
                                          const Array<const double, 1>& durations,
                                          const Array<const int64_t, 2>& layout, const Series& frequency,
                                          const Series& level, const Column& phase, const Column& detuning,
                                          double tolerance, bool steers_hold, const std::vector<RepeatRow>& repeats) {
    const size_t count = layout.shape(0);
    expect(count > 0 && layout.shape(1) == columns && durations.shape(0) == count, "bad layout");
    const Model* model = share(handle).get();
    ToneReader reader(frequency, level, phase, detuning);
    const auto program = std::make_shared<Program>();
    program->rate = rate;
    program->steers_hold = steers_hold;
    program->segments.reserve(count);
    ProgramBuilder builder(*program, model, tolerance);
    auto next_repeat = repeats.begin();
    std::vector<size_t> open_ends;
    for (size_t index = 0; index < count; index++) {
        for (; next_repeat != repeats.end() && size_t((*next_repeat)[0]) == index; ++next_repeat) {
            const auto [first, end, passes, long_passes] = *next_repeat;
            expect(within(end, first + 1, open_ends.empty() ? count : open_ends.back()), "bad repeat");
            expect(within(passes, 1, max_repeat_count) && within(long_passes, 0, passes), "bad repeat");
            expect(open_ends.size() < max_repeat_depth, "bad repeat");
            builder.begin_repeat(passes, long_passes);
            open_ends.push_back(end);
        }
        const int64_t* row = &layout(index, 0);
        const double samples = std::nearbyint(durations(index) * rate);
        if (samples < 1 && durations(index) != 0) return {};
        expect(samples < double(Segment::unbounded), "bad layout");
        const AxisView axes[2] = {reader.take(row[x_tones], row[x_rule]), reader.take(row[y_tones], row[y_rule])};
        const bool model_lacks_y = model && model->constants.axes == 1 && axes[1].tones > 0;
        expect(row[flags] & Segment::raw || !model_lacks_y, "no model for this segment");
        const int bits = int(row[flags]);
        builder.change_markers({bits >> markers_high_shift & all_markers, bits >> markers_low_shift & all_markers});
        const double balance[2] = {double(row[start_balance]) / balance_steps,
                                   double(row[end_balance]) / balance_steps};
        expect(std::abs(balance[0]) < 1 && std::abs(balance[1]) < 1, "bad balance");
        builder.add(int(index), int64_t(samples), bits & segment_flags, axes, balance);
        for (; !open_ends.empty() && open_ends.back() == index + 1; open_ends.pop_back()) builder.end_repeat();
    }
    expect(next_repeat == repeats.end(), "bad repeat");
    builder.finish();
    return ProgramHandle{program};
}

// A copy of an Entry, with lists that are only as long as the number of tones.
struct EntryLists {
    std::vector<int> source;
    std::vector<bool> kept;
    std::vector<double> phase, steering;
    int64_t steering_samples;
    std::vector<int> absent_source;
    std::vector<double> absent_phase;
    bool has_merged_tones;
};

EntryLists copy_entry(const Cursor& cursor, int a) {
    const Entry& entry = cursor.entry(a);
    const int n = cursor.segment().axis[a].count;
    EntryLists result{{entry.source, entry.source + n},
                      std::vector<bool>(entry.kept, entry.kept + n),
                      {entry.phase, entry.phase + n},
                      std::vector<double>(n),
                      0,
                      {entry.source + n, entry.source + n + entry.absent},
                      {entry.phase + n, entry.phase + n + entry.absent},
                      !cursor.segment().axis[a].merged_tones.empty()};
    if (!entry.steers) return result;
    result.steering.assign(entry.steering, entry.steering + n);
    result.steering_samples = cursor.steering_length();
    return result;
}

// Returns how each axis enters each of the first `count` segments that the program plays. Jumps are not counted.
std::vector<std::array<EntryLists, 2>> entries(const ToneState& before, const ProgramHandle& program, size_t count) {
    const auto cursor = std::make_unique<Cursor>(program->rate);
    ProgramIterator iterator(*cursor, *program, before);
    std::vector<std::array<EntryLists, 2>> result;
    while (result.size() < count && !iterator.is_at_end()) {
        iterator.enter_next_if_due();
        result.push_back({copy_entry(*cursor, 0), copy_entry(*cursor, 1)});
        iterator.skip(cursor->remaining());
    }
    return result;
}

// Returns Cursor::settling_samples() for each segment that the program plays.
std::vector<int64_t> settling_samples(const ToneState& before, const ProgramHandle& program) {
    const auto cursor = std::make_unique<Cursor>(program->rate);
    ProgramIterator iterator(*cursor, *program, before);
    std::vector<int64_t> result;
    while (!iterator.is_at_end()) {
        iterator.enter_next_if_due();
        result.push_back(cursor->settling_samples());
        cursor->advance(cursor->remaining());
    }
    return result;
}

// Returns whether the program starts with a known phase relation. It does if, on each axis, either no tone continues,
// so that all take their given phases, or the same tones all continue with the phase relation that they were assigned.
bool keeps_phase_relation(const ToneState& before, const ProgramHandle& program) {
    const Segment& first = program->segments[0];
    const auto cursor = std::make_unique<Cursor>(program->rate);
    cursor->enter_after(before, {first, {}});
    for (int a = 0; a < 2; a++) {
        const Entry& entry = cursor->entry(a);
        const int n = first.axis[a].count;
        const auto fresh = std::count(entry.source, entry.source + n, Entry::fresh);
        const bool same_tones = fresh == 0 && before.axis[a].count == n && entry.has_phase_relation;
        if (fresh < n && !same_tones) return false;
    }
    return true;
}

// Returns whether the tones of one axis enter a segment alike. `count` is the segment's number of tones.
bool is_same_entry(const Entry& one, const Entry& other, int count) {
    const bool same_kind = one.absent == other.absent && one.steers == other.steers &&
                           one.interferes == other.interferes && one.has_phase_relation == other.has_phase_relation;
    if (!same_kind) return false;
    for (int i = 0; i < count + one.absent; i++) {
        const bool is_lit = i < count && one.lit[i];
        const bool same_dark_time =
            std::min(one.dark_time[i], phase_memory) == std::min(other.dark_time[i], phase_memory);
        const bool same_phases =
            same_phase(one.phase[i], other.phase[i]) && same_phase(one.assigned_phase[i], other.assigned_phase[i]);
        if (!same_phases || !(is_lit || same_dark_time)) return false;
    }
    const bool same_steering =
        !one.steers || std::equal(one.steering, one.steering + count, other.steering, same_phase);
    return same_steering && std::equal(one.absent_frequency, one.absent_frequency + one.absent, other.absent_frequency);
}

// Returns whether the program has the same samples after either state.
bool starts_alike(const ToneState& before, const ToneState& other_before, const ProgramHandle& program) {
    const Segment& first = program->segments[0];
    const auto one = std::make_unique<Cursor>(program->rate);
    const auto other = std::make_unique<Cursor>(program->rate);
    one->enter_after(before, {first, {}});
    other->enter_after(other_before, {first, {}});
    const auto is_same_axis = [&](int a) { return is_same_entry(one->entry(a), other->entry(a), first.axis[a].count); };
    return before.markers == other_before.markers && is_same_axis(0) && is_same_axis(1);
}

// Returns the tone state after that many samples of the program. Without a number, it returns the state once the final
// hold has begun and any steering is complete. Python takes ownership of the result.
ToneState* state_after(const ToneState& before, const ProgramHandle& program, std::optional<int64_t> samples) {
    const auto cursor = std::make_unique<Cursor>(program->rate);
    ProgramIterator iterator(*cursor, *program, before);
    if (samples)
        iterator.skip(*samples);
    else
        iterator.skip_to_hold();
    if (iterator.is_at_end()) cursor->change_markers(program->final_markers);
    auto result = std::make_unique<ToneState>();
    cursor->compute_state(*result, samples ? 0 : cursor->steering_remaining());
    return result.release();
}

// Returns Cursor::settling_samples() for the program's final hold.
int64_t hold_settling_samples(const ToneState& before, const ProgramHandle& program) {
    const auto cursor = std::make_unique<Cursor>(program->rate);
    ProgramIterator(*cursor, *program, before).skip_to_hold();
    return cursor->settling_samples();
}

// Returns whether the program's final hold starts with other phases than its best, so that steering could help it.
bool can_improve_hold(const ToneState& before, const ProgramHandle& program) {
    const auto cursor = std::make_unique<Cursor>(program->rate);
    ProgramIterator(*cursor, *program, before).skip_to_hold();
    return cursor->steer_to_best_phases();
}

using LoopFitPair = std::pair<int64_t, std::array<Frequencies, 2>>;

std::optional<LoopFitPair> find_loop(const Frequencies& x, const Frequencies& y, double rate, double tolerance,
                                     int64_t shortest, int64_t longest_exact, int64_t longest, int granule) {
    expect(shortest > 0 && granule > 0, "bad loop");
    const nb::gil_scoped_release released;  // The search can take milliseconds.
    const auto fit = fit_loop({x, y}, {rate, tolerance, shortest, longest_exact, longest, granule});
    if (!fit) return {};
    return LoopFitPair{fit->samples, {fit->detuning[0], fit->detuning[1]}};
}

// Returns the detuning of each tone of the final hold, and the largest detuning anywhere in the program, in Hz.
std::pair<std::array<Frequencies, 2>, double> detuning(const ProgramHandle& program) {
    std::array<Frequencies, 2> of_hold;
    double largest = 0;
    for (int a = 0; a < 2; a++) {
        const SegmentAxis& held = program->final_hold.axis[a];
        of_hold[a].assign(held.row(SegmentAxis::detuning), held.row(SegmentAxis::detuning) + held.count);
        for (const double shift : of_hold[a]) largest = std::max(largest, std::abs(shift));
        for (const Segment& segment : program->segments) {
            const double* shifts = segment.axis[a].row(SegmentAxis::detuning);
            for (int i = 0; i < segment.axis[a].count; i++) largest = std::max(largest, std::abs(shifts[i]));
        }
    }
    return {of_hold, largest};
}

template <auto Member>
std::vector<double> copy_axis_row(const ToneState& state, size_t a) {
    expect(a < 2, "no such axis");
    const AxisState& axis_state = state.axis[a];
    return {axis_state.*Member, axis_state.*Member + axis_state.count};
}

template <auto Member>
std::vector<double> copy_absent_row(const ToneState& state, size_t a) {
    expect(a < 2, "no such axis");
    const AxisState& axis_state = state.axis[a];
    return {axis_state.*Member + axis_state.count, axis_state.*Member + axis_state.total()};
}

void bind_constants(nb::module_& m) {
    m.attr("MAX_TONES") = max_tones;
    m.attr("MAX_TERMS") = max_terms;
    m.attr("MAX_CELLS") = max_cells;
    m.attr("FULL_SCALE") = int(full_scale);
    m.attr("SAME_FREQUENCY_TOLERANCE") = same_frequency_tolerance;
    m.attr("STEERING_TIME") = steering_time;
    m.attr("PHASE_MEMORY") = phase_memory;
    m.attr("MAX_MARKERS") = max_markers;
    m.attr("MARKERS_HIGH_SHIFT") = markers_high_shift;
    m.attr("MARKERS_LOW_SHIFT") = markers_low_shift;
    m.attr("MAX_REPEAT_DEPTH") = max_repeat_depth;
    m.attr("MAX_REPEAT_COUNT") = max_repeat_count;
    m.attr("POWER_ALLOWANCE") = power_allowance;
    m.attr("BALANCE_STEPS") = int64_t(balance_steps);
    m.attr("FRESH") = Entry::fresh;
    nb::enum_<Segment::Flags>(m, "Flag", nb::is_arithmetic())
        .value("RAW", Segment::raw)
        .value("UNTIL_TRIGGER", Segment::until_trigger)
        .value("STEER", Segment::steer)
        .value("STEER_TO_BEST", Segment::steer_to_best)
        .value("BLANK", Segment::blank);
    nb::enum_<PhaseRule>(m, "PhaseRule", nb::is_arithmetic())
        .value("CARRY", PhaseRule::carry)
        .value("SET", PhaseRule::set)
        .value("WANTED", PhaseRule::wanted)
        .value("FRESH_ONLY", PhaseRule::fresh_only)
        .value("STEERED", PhaseRule::steered)
        .value("PINNED", PhaseRule::pinned)
        .value("STEERED_EXACTLY", PhaseRule::steered_exactly);
    nb::enum_<Refusal::Kind>(m, "Violation")
        .value("FREQUENCY", Refusal::Kind::frequency)
        .value("NEGATIVE", Refusal::Kind::negative)
        .value("UNREACHABLE", Refusal::Kind::unreachable)
        .value("POWER", Refusal::Kind::power)
        .value("BEAT", Refusal::Kind::beat)
        .value("INTERFERENCE", Refusal::Kind::interference);
}

void bind_checks(nb::module_& m) {
    nb::class_<Refusal>(m, "Refusal")
        .def_ro("kind", &Refusal::kind)
        .def_ro("segment", &Refusal::segment)
        .def_ro("axis", &Refusal::axis)
        .def_ro("tone", &Refusal::tone)
        .def_ro("other", &Refusal::other)
        .def_ro("u", &Refusal::u)
        .def_ro("value", &Refusal::value)
        .def_prop_ro("frequencies", [](const Refusal& r) { return std::pair(r.frequency[0], r.frequency[1]); });
    const auto run_check = [](const ProgramHandle& program, const ModelHandle* model, std::array<double, 3> limits,
                              size_t first) {
        const CheckResult result =
            check_program(*program, first, share(model).get(), {limits[0], limits[1], limits[2]});
        return std::pair(result.refusal, result.may_clip);
    };
    const auto uses_model = [](const ProgramHandle& program, size_t first) {
        const auto needs_model = [](const Segment& segment) { return !(segment.flags & Segment::raw); };
        const auto& segments = program->segments;
        return needs_model(program->final_hold) ||
               std::any_of(segments.begin() + std::min(first, segments.size()), segments.end(), needs_model);
    };
    const auto is_balanced = [](const ProgramHandle& program) {
        const auto has_balance = [](const Segment& segment) {
            return segment.balance[0] != 0 || segment.balance[1] != 0;
        };
        return has_balance(program->final_hold) ||
               std::any_of(program->segments.begin(), program->segments.end(), has_balance);
    };
    const auto waits = [](const ProgramHandle& program) {
        return std::any_of(program->segments.begin(), program->segments.end(), std::mem_fn(&Segment::is_trigger_wait));
    };
    nb::class_<ProgramHandle>(m, "Program")
        .def("check", run_check, "model"_a.none(), "limits"_a, "first"_a = 0)
        .def("uses_model", uses_model)
        .def("detuning", detuning)
        .def_prop_ro("fastest_chirp", [](const ProgramHandle& program) { return find_fastest_chirp(*program); })
        .def_prop_ro("is_balanced", is_balanced)
        .def_prop_ro("waits", waits);
}

void bind_phases(nb::module_& m) {
    nb::class_<EntryLists>(m, "Entry")
        .def_ro("source", &EntryLists::source)
        .def_ro("kept", &EntryLists::kept)
        .def_ro("phase", &EntryLists::phase)
        .def_ro("steering", &EntryLists::steering)
        .def_ro("steering_samples", &EntryLists::steering_samples)
        .def_ro("absent_source", &EntryLists::absent_source)
        .def_ro("absent_phase", &EntryLists::absent_phase)
        .def_ro("has_merged_tones", &EntryLists::has_merged_tones);
    nb::class_<ToneState>(m, "ToneState")
        .def(nb::init<>())
        .def_ro("raw", &ToneState::raw)
        .def_ro("balance", &ToneState::balance)
        .def_ro("markers", &ToneState::markers)
        .def("absent_frequency", copy_absent_row<&AxisState::frequency>)
        .def("absent_phase", copy_absent_row<&AxisState::phase>)
        .def("frequency", copy_axis_row<&AxisState::frequency>)
        .def("level", copy_axis_row<&AxisState::level>)
        .def("after", state_after, "program"_a, "samples"_a = nb::none())
        .def("phase", copy_axis_row<&AxisState::phase>)
        .def("can_improve_hold", can_improve_hold)
        .def("hold_settling_samples", hold_settling_samples)
        .def("settling_samples", settling_samples)
        .def("entries", entries)
        .def("starts_alike", starts_alike)
        .def("keeps_phase_relation", keeps_phase_relation);
}

}  // namespace

void bind_programs(nb::module_& m) {
    bind_constants(m);
    nb::class_<ModelHandle>(m, "Model");
    bind_checks(m);
    bind_phases(m);
    m.def("model", make_model_handle);
    m.def("program", make_program, "rate"_a, "model"_a.none(), "durations"_a, "layout"_a, "frequency"_a, "level"_a,
          "phase"_a.none(), "detuning"_a.none(), "tolerance"_a, "steers_hold"_a, "repeats"_a);
    m.def("fit_loop", find_loop, "x"_a, "y"_a, "rate"_a, "tolerance"_a, "shortest"_a, "longest_exact"_a, "longest"_a,
          "granule"_a);
}

}  // namespace aod
