#include "playhead.hpp"

#include <algorithm>
#include <cmath>
#include <complex>
#include <memory>
#include <numbers>

namespace aod {
namespace {

constexpr double same_tone = 1;                          // Hz
constexpr int64_t table_life = 1 << 24;                  // samples over which float64 holds the phase to 1e-8 turns
constexpr double jerk_slope[] = {0, 0, 30, -60, 30, 0};  // the slope of the minimum-jerk step

double wrapped(double turns) { return turns - ((turns + 0x1.8p52) - 0x1.8p52); }

// For each tone of `next`, the earlier tone whose phase it continues, or -1.
void match(const double* before, int count, const Tones& next, int* source) {
    const double* start = next.frequency(0);
    const auto same = [](double a, double b) { return std::abs(a - b) <= same_tone; };
    bool by_index = count == next.count && std::equal(before, before + count, start, same);
    std::fill_n(source, next.count, -1);
    for (int old = 0; old < count && !by_index; old++) {
        auto at = std::lower_bound(next.order.begin(), next.order.end(), before[old] - same_tone,
                                   [&](int i, double frequency) { return start[i] < frequency; });
        while (at != next.order.end() && source[*at] >= 0 && same(start[*at], before[old])) ++at;
        if (at != next.order.end() && same(start[*at], before[old]))
            source[*at] = old;
        else
            by_index = count == next.count;  // as many tones as before, but elsewhere: they have jumped
    }
    for (int i = 0; i < count && by_index; i++) source[i] = i;
}

// A delay and a common phase leave a waveform's shape alone, so steering need not make them up. What is left of
// each tone's way, in turns, is small when the tones have nearly the right phases already.
void shorten(const Tones& t, double* way) {
    const auto mean_turn = [](int count, auto turns) {
        std::complex<double> sum;
        for (int k = 0; k < count; k++) sum += std::polar(1., 2 * std::numbers::pi * turns(k));
        return std::abs(sum) > 1e-6 ? std::arg(sum) / (2 * std::numbers::pi) : 0;
    };
    if (!t.count) return;
    const double *frequency = t.frequency(0), lowest = frequency[t.order[0]],
                 width = frequency[t.order.back()] - lowest;
    const double step = mean_turn(t.count - 1, [&](int k) { return way[t.order[k + 1]] - way[t.order[k]]; });
    for (int i = 0; i < t.count && width > 0; i++) way[i] -= step * (t.count - 1) * (frequency[i] - lowest) / width;
    const double common = mean_turn(t.count, [&](int i) { return way[i]; });
    for (int i = 0; i < t.count; i++) way[i] = wrapped(way[i] - common);
}

}  // namespace

Playhead::Playhead(Synthesiser& synthesiser, int axes, double rate) : synthesiser_(synthesiser), rate_(rate) {
    batch_.model = nullptr, batch_.axes = axes, batch_.count = batch_.used = 0;
}

void Playhead::phases_now(int a, double* turns) const {
    const Tones& t = segment_->axis[a];
    if (position_ == segment_->samples)
        std::copy_n(t.row(Tones::advance), t.count, turns);
    else if (position_)
        segment_->turns_after(a, position_, rate_, turns);
    else
        std::fill_n(turns, t.count, 0.);
    const double u = std::min(1., double(position_) / double(segment_->samples));
    const double steered = u * u * u * (10 + u * (6 * u - 15));
    for (int i = 0; i < t.count; i++) turns[i] = wrapped(turns[i] + start_phase_[a][i] + steered * steering_[a][i]);
}

void Playhead::enter(const Segment& next) {
    for (int a = 0; a < 2; a++) {
        const Tones &old = segment_->axis[a], &t = next.axis[a];
        const double* given = t.row(Tones::start_phase);
        const bool steer = next.flags & Segment::steer;
        if (t.own_phase && !steer) {
            std::copy_n(given, t.count, start_phase_[a]);
        } else {
            double turns[max_tones], interrupted[max_tones];
            int source[max_tones];
            phases_now(a, turns);
            for (int i = 0; i < old.count && remaining() > 0; i++)
                interrupted[i] = old.frequency_at(i, double(position_) / double(segment_->samples));
            match(remaining() > 0 ? interrupted : old.row(Tones::end_frequency), old.count, t, source);
            for (int i = 0; i < t.count; i++) start_phase_[a][i] = source[i] < 0 ? given[i] : turns[source[i]];
        }
        for (int i = 0; i < t.count; i++)
            steering_[a][i] = steer ? given[i] - start_phase_[a][i] - t.row(Tones::advance)[i] : 0;
        if (steer) shorten(t, steering_[a]);
    }
    segment_ = &next, position_ = 0, stale_ = true;
}

// Expands the segment about the present sample, in samples rather than in u.
void Playhead::tabulate() {
    const Segment& s = *segment_;
    const bool stored = batch_.model && s.powers_for == batch_.model->id, steer = s.flags & Segment::steer;
    const double per_sample = 1 / double(s.samples);
    piece_.raw = s.flags & Segment::raw || stored;
    origin_ = position_, table_size_ = 0, table_at_ = -1, stale_ = false;
    for (int a = 0; a < 2; a++) {
        const Tones& t = s.axis[a];
        const int n = t.count, stride = (n + 15) / 16 * 16;
        piece_.table[a] = {table_size_, stride, n, steer ? std::max(5, t.frequency_terms) : t.frequency_terms,
                           t.level_terms};
        double* rows = table_ + table_size_;
        table_size_ += table_rows * stride;
        std::fill_n(rows, table_rows * stride, 0.);
        phases_now(a, rows + phase_row * stride);
        double scale = 1;
        for (int k = 0; k < max_terms; k++, scale *= per_sample) {
            double *frequency = rows + (frequency_row + k) * stride, *level = rows + (level_row + k) * stride;
            const double turns = scale / rate_;
            for (int i = 0; i < n && k < t.frequency_terms; i++) frequency[i] = t.frequency(k)[i] * turns;
            for (int i = 0; i < n && steer; i++) frequency[i] += steering_[a][i] * jerk_slope[k] * per_sample * scale;
            for (int i = 0; i < n && k < t.level_terms; i++)
                level[i] = (stored ? t.row(Tones::still_power) : t.level(k))[i] * scale;
        }
        for (const int first : {frequency_row, level_row})
            for (int pass = 0; pass < max_terms - 1 && origin_; pass++)
                for (int k = first + max_terms - 2; k >= first + pass; k--)
                    for (int i = 0; i < n; i++) rows[k * stride + i] += rows[(k + 1) * stride + i] * double(origin_);
        // Silent columns sit on a real tone, so that the model is defined there.
        std::fill(rows + frequency_row * stride + n, rows + (frequency_row + 1) * stride,
                  n ? rows[frequency_row * stride] : 0);
    }
}

void Playhead::play(int samples) {
    if (stale_ || position_ - origin_ > table_life) tabulate();
    if (batch_.count == Batch::max_pieces || (batch_.count && batch_.used + table_size_ > Batch::arena_size)) flush();
    // A table left from the last block stays where it is, and so stays in the helpers' caches.
    if (!batch_.count && table_at_ != 0) batch_.used = 0, table_at_ = -1;
    if (table_at_ < 0) {
        table_at_ = batch_.used;
        std::copy_n(table_, table_size_, batch_.arena + table_at_);
    }
    batch_.used = table_at_ + table_size_;
    Piece& piece = batch_.pieces[batch_.count++] = piece_;
    piece.age = double(position_ - origin_), piece.first = filled_, piece.count = samples;
    for (ToneTable& table : piece.table) table.offset += table_at_;
    filled_ += samples, position_ += samples;
}

void Playhead::flush() {
    if (batch_.count) levels_ += synthesiser_.render(batch_, block_);
    batch_.count = 0;
}

Levels render_program(Synthesiser& synthesiser, const Program& program, const Model* model, int axes, int64_t first,
                      int64_t count, int block_samples, int16_t* out) {
    const auto head = std::make_unique<Playhead>(synthesiser, axes, program.rate);
    size_t next = 0;
    const auto available = [&](int64_t wanted) {
        while (!next || !head->remaining())
            head->enter(next < program.segments.size() ? program.segments[next] : program.last), next++;
        return std::min(wanted, head->remaining());
    };
    synthesiser.attach();
    head->use(model);
    for (int64_t step; first > 0; first -= step) head->skip(step = available(first));
    Levels levels;
    for (int64_t done = 0; done < count; done += block_samples) {
        head->begin(out + done * axes);
        for (int64_t left = std::min<int64_t>(block_samples, count - done), step; left > 0; left -= step)
            head->play(int(step = available(left)));
        levels += head->end();
    }
    return levels;
}

}  // namespace aod
