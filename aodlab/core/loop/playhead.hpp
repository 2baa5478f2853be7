// Turns what a cursor passes over into tone tables, and hands them to a synthesiser piece by piece.
#pragma once

#include "cursor.hpp"
#include "guard.hpp"

namespace aod {

class Playhead {
public:
    Playhead(Synthesiser& synthesiser, Cursor& cursor, int axes);

    void use(const Model* model);  // between blocks only
    void set_mean_square_limit(double limit) { batch_.mean_square_limit = limit; }

    // A block is begin(), and then play() for each piece in turn. The samples are there after flush().
    void begin(int16_t* block);
    void play(int samples);
    SampleStats flush();  // gives what was measured since the last flush

private:
    void add_piece(int samples);
    void tabulate();
    void tabulate_axis(int a, bool stored_powers);
    void add_steering(int a, double* frequency, int stride) const;
    void render_batch();

    Synthesiser& synthesiser_;
    Cursor& cursor_;

    // The present segment's table, expanded about the sample `origin_`.
    static constexpr int not_in_batch = -1;
    bool stale_ = true;
    uint64_t changes_seen_ = 0;
    int64_t origin_ = 0;
    Span piece_;
    int table_size_ = 0;           // in doubles
    int table_at_ = not_in_batch;  // where the batch holds a copy
    double table_[2 * table_rows * max_tones];

    Batch batch_;
    int16_t* block_ = nullptr;
    int filled_ = 0;
    SampleStats levels_;
};

// Which samples of a program to make, and what it follows.
struct Excerpt {
    const Program& program;
    const ToneState& before;
    int64_t first, count;
};

struct Rendered {
    int64_t clipped = 0;
    bool capped = false;
};

// `guard` may be absent.
Rendered render_excerpt(Synthesiser& synthesiser, const Excerpt& excerpt, const Model* model, int axes,
                        int block_samples, int16_t* out, PowerGuard* guard);

}  // namespace aod
