// Prepares the synthesiser's input. A segment describes its tones by polynomials in u, whereas a synthesiser needs tone
// tables: phases, and polynomials in samples about a nearby origin, with any steering and detuning included.
#pragma once

#include "scaled_run.hpp"

namespace aod {

// Collects the spans of a block into batches, and has the synthesiser render each batch. For each block, call
// begin_block(), then append() for each segment in the block, and then flush().
class BatchBuilder {
public:
    BatchBuilder(Synthesiser& synthesiser, Cursor& cursor, int axes);

    // Changes the model. It may be called only between blocks.
    void set_model(const Model* model);
    void set_mean_square_limit(double limit) { batch_.mean_square_limit = limit; }

    void begin_block(int16_t* block);
    // Appends the cursor's next samples to the block, and advances the cursor. They must all lie in one segment.
    void append(int samples);
    // Renders all that has been appended, and returns the statistics of the samples since the last flush.
    SampleStats flush();

private:
    static constexpr int not_in_batch = -1;

    void add_span(int samples);
    void tabulate();
    void tabulate_axis(int a, const double* powers);
    void add_steering(int a, double* frequency, int stride) const;
    void render_batch();

    Synthesiser& synthesiser_;
    Cursor& cursor_;

    // The tone tables of the present segment, which are reused from block to block.
    bool table_is_stale_ = true;
    uint64_t table_revision_ = 0;      // The cursor's revision when they were made.
    int64_t origin_ = 0;               // The position in the segment at which they were last examined.
    Span span_template_;               // Their layout, with offsets from the start of `table_`.
    int table_size_ = 0;               // In doubles.
    int table_offset_ = not_in_batch;  // Where the batch's arena holds a copy of them.
    int64_t age_ = 0;                  // The samples from the instant about which they are expanded to the cursor.
    int64_t age_at_origin_ = 0;        // It is 0 unless the segment continues a scaled run.
    ScaledRunTracker scaled_run_;
    double table_[2 * table_rows * max_tones];

    Batch batch_;
    int16_t* block_ = nullptr;
    int filled_ = 0;  // The number of samples that have been appended to the block.
    SampleStats stats_;
};

}  // namespace aod
