// Where the output is within a segment, and every tone's phase. It hands pieces to a synthesiser.
#pragma once

#include "segment.hpp"

namespace aod {

class Playhead {
public:
    Playhead(Synthesiser& synthesiser, int axes, double rate);

    // Starts `next` on the coming sample. The segment that it follows must still exist.
    void enter(const Segment& next);
    void silence() { enter(silence_); }
    void use(const Model* model) { batch_.model = model, stale_ = true; }  // between blocks only
    int64_t remaining() const { return segment_->samples - position_; }    // not positive in a trigger wait
    const Segment& segment() const { return *segment_; }
    void skip(int64_t samples) { position_ += samples; }

    // A block is begin(), play() for each piece in turn, and end().
    void begin(int16_t* block) { block_ = block, filled_ = 0, levels_ = {}; }
    void play(int samples);
    Levels end() { return flush(), levels_; }

private:
    void phases_now(int a, double* turns) const;
    void tabulate();
    void flush();

    Synthesiser& synthesiser_;
    const double rate_;
    const Segment silence_;
    const Segment* segment_ = &silence_;
    int64_t position_ = 0, origin_ = 0;
    bool stale_ = true;
    double start_phase_[2][max_tones], steering_[2][max_tones];  // turns
    Piece piece_;
    int table_size_ = 0, table_at_ = -1;  // in doubles; table_at_ is where the batch holds a copy, if it does
    double table_[2 * table_rows * max_tones];
    Batch batch_;
    int16_t* block_ = nullptr;
    int filled_ = 0;
    Levels levels_;
};

// Writes `count` samples of a program, from sample `first`. A trigger wait lasts for its duration.
Levels render_program(Synthesiser& synthesiser, const Program& program, const Model* model, int axes, int64_t first,
                      int64_t count, int block_samples, int16_t* out);

}  // namespace aod
