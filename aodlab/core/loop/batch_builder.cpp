#include "batch_builder.hpp"

#include <algorithm>
#include <utility>

namespace aod {
namespace {

// A table is renewed after this many samples, over which float64 holds the phase to 1e-8 turns.
constexpr int64_t max_table_age = 1 << 24;
// A table's rows are padded to a multiple of this many tones, which fill the widest SIMD vector.
constexpr int widest_vector = 16;
// These are the coefficients of the minimum-jerk profile's derivative, 30 u^2 - 60 u^3 + 30 u^4.
constexpr double jerk_slope[max_terms] = {0, 0, 30, -60, 30, 0};
constexpr int jerk_slope_terms = 5;

// Replaces the coefficients of every tone's polynomial p(x) by those of p(x + origin), as shift_series() does for one.
void shift_rows(double* rows, int stride, int tones, double origin) {
    for (int pass = 0; pass < max_terms - 1; pass++)
        for (int k = max_terms - 2; k >= pass; k--)
            for (int i = 0; i < tones; i++) rows[k * stride + i] += rows[(k + 1) * stride + i] * origin;
}

}  // namespace

BatchBuilder::BatchBuilder(Synthesiser& synthesiser, Cursor& cursor, int axes)
    : synthesiser_(synthesiser), cursor_(cursor) {
    batch_.axes = axes;
}

void BatchBuilder::set_model(const Model* model) {
    batch_.model = model;
    table_is_stale_ = true;
}

void BatchBuilder::begin_block(int16_t* block) {
    block_ = block;
    filled_ = 0;
}

void BatchBuilder::append(int samples) {
    // The tables include the steering, so a span must end where the steering does.
    const int64_t steering = cursor_.steering_remaining();
    if (steering > 0 && steering <= samples) {
        add_span(int(steering));
        samples -= int(steering);
        table_is_stale_ = true;
    }
    if (samples > 0) add_span(samples);
}

SampleStats BatchBuilder::flush() {
    render_batch();
    return std::exchange(stats_, {});
}

// Adds a span to the batch. It first renews the tone tables if they are out of date, and renders the batch if it is
// full.
void BatchBuilder::add_span(int samples) {
    // The cursor may have moved on since the last span, if the samples in between came from the PeriodCache.
    if (table_revision_ == cursor_.revision()) age_ = age_at_origin_ + (cursor_.position() - origin_);
    table_is_stale_ |= age_ > max_table_age;
    if (table_is_stale_ || table_revision_ != cursor_.revision()) tabulate();
    const bool no_room_for_table = batch_.count > 0 && batch_.used + table_size_ > Batch::arena_size;
    if (batch_.count == max_spans || no_room_for_table) render_batch();
    // An empty batch starts with an empty arena, unless the last block left these same tables at its front. They are
    // then not written again, and so they stay in the caches of the worker threads.
    if (batch_.count == 0 && table_offset_ != 0) {
        batch_.used = 0;
        table_offset_ = not_in_batch;
    }
    if (table_offset_ == not_in_batch) {
        table_offset_ = batch_.used;
        std::copy_n(table_, table_size_, batch_.arena + table_offset_);
    }
    batch_.used = table_offset_ + table_size_;
    Span& span = batch_.spans[batch_.count++];
    span = span_template_;
    span.age = double(age_);
    span.first = filled_;
    span.count = samples;
    for (ToneTableLayout& table : span.table) table.offset += table_offset_;
    filled_ += samples;
    cursor_.advance(samples);
    age_ += samples;
}

// Makes the tone tables of the cursor's segment, with their origin at the present sample. If the segment continues a
// scaled run, the tables stay as they are.
void BatchBuilder::tabulate() {
    using Outcome = ScaledRunTracker::Outcome;
    const Segment& segment = cursor_.segment();
    const bool follows_last_segment = !table_is_stale_ && cursor_.revision() == table_revision_ + 1;
    const bool may_be_scaled = batch_.model && synthesiser_.takes_scaled_runs();
    const Outcome outcome =
        may_be_scaled ? scaled_run_.examine(cursor_, *batch_.model, follows_last_segment, age_) : Outcome::not_scaled;
    origin_ = cursor_.position();
    const double balance_per_sample = (segment.balance[1] - segment.balance[0]) / double(segment.samples);
    span_template_.balance = {segment.balance[0] + balance_per_sample * double(origin_), balance_per_sample};
    table_revision_ = cursor_.revision();
    table_is_stale_ = false;
    if (outcome != Outcome::continues) age_ = 0;
    age_at_origin_ = age_;
    span_template_.run = outcome == Outcome::not_scaled ? ScaledRun{} : scaled_run_.run();
    span_template_.run.gain_origin = double(age_);
    if (outcome == Outcome::continues) return;

    const bool stored_powers = batch_.model && segment.powers_model_id == batch_.model->id;
    span_template_.raw = segment.flags & Segment::raw || stored_powers || outcome == Outcome::begins;
    table_size_ = 0;
    table_offset_ = not_in_batch;
    for (int a = 0; a < 2; a++) {
        const double* powers = stored_powers ? segment.axis[a].row(SegmentAxis::still_power) : nullptr;
        tabulate_axis(a, outcome == Outcome::begins ? scaled_run_.shares(a) : powers);
    }
}

// Appends one axis's table to `table_`. Unless `powers` is null, those constants take the place of the tones' levels.
void BatchBuilder::tabulate_axis(int a, const double* powers) {
    const SegmentAxis& tones = cursor_.segment().axis[a];
    const int n = tones.count;
    const int stride = (n + widest_vector - 1) / widest_vector * widest_vector;
    const bool steering = cursor_.entry(a).steers && cursor_.steering_remaining() > 0;
    const int frequency_terms = steering ? std::max(jerk_slope_terms, tones.frequency_terms) : tones.frequency_terms;
    const int level_terms = powers ? 1 : tones.level_terms;
    span_template_.table[a] = {table_size_, stride, n, frequency_terms, level_terms};
    double* rows = table_ + table_size_;
    double* frequency = rows + frequency_row * stride;
    double* level = rows + level_row * stride;
    table_size_ += table_rows * stride;

    std::fill_n(rows, table_rows * stride, 0.);
    cursor_.compute_phases(a, rows + phase_row * stride);
    // Since u = sample / length, the coefficient of sample^k is that of u^k times scale = length^-k.
    const double per_sample = 1 / double(cursor_.segment().samples);
    double scale = 1;
    for (int k = 0; k < max_terms; k++) {
        if (k < tones.frequency_terms) {
            const double turns_per_hertz = scale / cursor_.rate();
            for (int i = 0; i < n; i++) frequency[k * stride + i] = tones.frequency(k)[i] * turns_per_hertz;
        }
        if (k < level_terms) {
            const double* source = powers ? powers : tones.level(k);
            for (int i = 0; i < n; i++) level[k * stride + i] = source[i] * scale;
        }
        scale *= per_sample;
    }
    if (origin_ > 0) {
        shift_rows(frequency, stride, n, double(origin_));
        shift_rows(level, stride, n, double(origin_));
    }
    if (tones.detuned) {
        for (int i = 0; i < n; i++) frequency[i] += tones.row(SegmentAxis::detuning)[i] / cursor_.rate();
    }
    if (steering) add_steering(a, frequency, stride);
    // The silent columns take the frequency of a real tone, so that the model is defined for them too.
    if (n > 0) std::fill(frequency + n, frequency + stride, frequency[0]);
}

// Adds to each tone's frequency the detuning that makes it gain its steering phase along a minimum-jerk profile.
void BatchBuilder::add_steering(int a, double* frequency, int stride) const {
    const double per_sample = 1 / double(cursor_.steering_length());
    double detuning[max_terms];  // In turns per sample, for each turn of steering.
    double scale = per_sample;
    for (int k = 0; k < max_terms; k++) {
        detuning[k] = jerk_slope[k] * scale;
        scale *= per_sample;
    }
    shift_series(detuning, double(origin_ - cursor_.steering_start()));
    for (int k = 0; k < jerk_slope_terms; k++)
        for (int i = 0; i < cursor_.segment().axis[a].count; i++)
            frequency[k * stride + i] += cursor_.entry(a).steering[i] * detuning[k];
}

void BatchBuilder::render_batch() {
    if (batch_.count > 0) stats_ += synthesiser_.render(batch_, block_);
    batch_.count = 0;
}

}  // namespace aod
