#include "playhead.hpp"

#include <algorithm>
#include <memory>
#include <utility>

namespace aod {
namespace {

constexpr int64_t table_life = 1 << 24;  // samples over which float64 holds the phase to 1e-8 turns
constexpr int widest_vector = 16;        // tones; a table's rows are padded to it
constexpr double jerk_slope[max_terms] = {0, 0, 30, -60, 30, 0};  // the slope of the minimum-jerk step
constexpr int jerk_slope_terms = 5;

// Re-expands every tone's series about `origin`.
void shift_rows(double* rows, int stride, int tones, double origin) {
    for (int pass = 0; pass < max_terms - 1; pass++)
        for (int k = max_terms - 2; k >= pass; k--)
            for (int i = 0; i < tones; i++) rows[k * stride + i] += rows[(k + 1) * stride + i] * origin;
}

}  // namespace

Playhead::Playhead(Synthesiser& synthesiser, Cursor& cursor, int axes) : synthesiser_(synthesiser), cursor_(cursor) {
    batch_.axes = axes;
}

void Playhead::use(const Model* model) {
    batch_.model = model;
    stale_ = true;
}

void Playhead::begin(int16_t* block) {
    block_ = block;
    filled_ = 0;
}

void Playhead::play(int samples) {
    const int64_t steering = cursor_.steering_left();
    if (steering > 0 && steering <= samples) {
        add_piece(int(steering));
        samples -= int(steering);
        stale_ = true;
    }
    if (samples > 0) add_piece(samples);
}

SampleStats Playhead::flush() {
    render_batch();
    return std::exchange(levels_, {});
}

void Playhead::add_piece(int samples) {
    const bool table_is_old = cursor_.position() - origin_ > table_life;
    if (stale_ || changes_seen_ != cursor_.changes() || table_is_old) tabulate();
    const bool no_room_for_table = batch_.count > 0 && batch_.used + table_size_ > Batch::arena_size;
    if (batch_.count == max_spans || no_room_for_table) render_batch();
    // A table left at the front from the last block stays where it is, and so stays in the helpers' caches.
    if (batch_.count == 0 && table_at_ != 0) {
        batch_.used = 0;
        table_at_ = not_in_batch;
    }
    if (table_at_ == not_in_batch) {
        table_at_ = batch_.used;
        std::copy_n(table_, table_size_, batch_.arena + table_at_);
    }
    batch_.used = table_at_ + table_size_;
    Span& piece = batch_.spans[batch_.count++];
    piece = piece_;
    piece.age = double(cursor_.position() - origin_);
    piece.first = filled_;
    piece.count = samples;
    for (ToneTable& table : piece.table) table.offset += table_at_;
    filled_ += samples;
    cursor_.move(samples);
}

// Expands the segment about the present sample, in samples rather than in u.
void Playhead::tabulate() {
    const Segment& segment = cursor_.segment();
    const bool stored_powers = batch_.model && segment.powers_for == batch_.model->id;
    piece_.raw = segment.flags & Segment::raw || stored_powers;
    origin_ = cursor_.position();
    changes_seen_ = cursor_.changes();
    stale_ = false;
    table_size_ = 0;
    table_at_ = not_in_batch;
    for (int a = 0; a < 2; a++) tabulate_axis(a, stored_powers);
}

void Playhead::tabulate_axis(int a, bool stored_powers) {
    const Tones& t = cursor_.segment().axis[a];
    const int n = t.count;
    const int stride = (n + widest_vector - 1) / widest_vector * widest_vector;
    const bool steering = cursor_.entry(a).steers && cursor_.steering_left() > 0;
    const int frequency_terms = steering ? std::max(jerk_slope_terms, t.frequency_terms) : t.frequency_terms;
    piece_.table[a] = {table_size_, stride, n, frequency_terms, t.level_terms};
    double* rows = table_ + table_size_;
    double* frequency = rows + frequency_row * stride;
    double* level = rows + level_row * stride;
    table_size_ += table_rows * stride;

    std::fill_n(rows, table_rows * stride, 0.);
    cursor_.phases(a, rows + phase_row * stride);
    const double per_sample = 1 / double(cursor_.segment().samples);
    double scale = 1;
    for (int k = 0; k < max_terms; k++) {
        const double turns = scale / cursor_.rate();
        for (int i = 0; i < n && k < t.frequency_terms; i++) frequency[k * stride + i] = t.frequency(k)[i] * turns;
        for (int i = 0; i < n && k < t.level_terms; i++)
            level[k * stride + i] = (stored_powers ? t.row(Tones::still_power) : t.level(k))[i] * scale;
        scale *= per_sample;
    }
    if (origin_ > 0) {
        shift_rows(frequency, stride, n, double(origin_));
        shift_rows(level, stride, n, double(origin_));
    }
    for (int i = 0; i < n && t.detuned; i++) frequency[i] += t.row(Tones::detuning)[i] / cursor_.rate();
    if (steering) add_steering(a, frequency, stride);
    // Silent columns sit on a real tone, so that the model is defined there.
    if (n > 0) std::fill(frequency + n, frequency + stride, frequency[0]);
}

void Playhead::add_steering(int a, double* frequency, int stride) const {
    const double per_sample = 1 / double(cursor_.steering_length());
    double detuning[max_terms];  // turns a sample, for each turn of steering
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

void Playhead::render_batch() {
    if (batch_.count > 0) levels_ += synthesiser_.render(batch_, block_);
    batch_.count = 0;
}

Rendered render_excerpt(Synthesiser& synthesiser, const Excerpt& excerpt, const Model* model, int axes,
                        int block_samples, int16_t* out, PowerGuard* guard) {
    const auto cursor = std::make_unique<Cursor>(excerpt.program.rate);
    const auto head = std::make_unique<Playhead>(synthesiser, *cursor, axes);
    Walk walk(*cursor, excerpt.program, excerpt.before);
    walk.skip(excerpt.first);
    synthesiser.attach();
    head->use(model);
    if (guard) head->set_mean_square_limit(guard->mean_square_limit());
    Rendered rendered;
    for (int64_t done = 0; done < excerpt.count; done += block_samples) {
        head->begin(out + done * axes);
        const int count = int(std::min<int64_t>(block_samples, excerpt.count - done));
        int64_t left = count;
        while (left > 0) {
            const int64_t step = walk.available(left);
            head->play(int(step));
            left -= step;
        }
        const SampleStats levels = head->flush();
        rendered.clipped += levels.clipped;
        if (guard) rendered.capped |= guard->watch(synthesiser, out + done * axes, count, levels);
    }
    return rendered;
}

}  // namespace aod
