#include "render.hpp"

#include <algorithm>
#include <memory>

#include "batch_builder.hpp"
#include "program_iterator.hpp"

namespace aod {

RenderOutcome render_range(Synthesiser& synthesiser, const ProgramRange& range, const Model* model, int axes,
                           int block_samples, int16_t* out, PowerGuard* guard, int markers) {
    // These two are too large for the stack.
    const auto cursor = std::make_unique<Cursor>(range.program.rate);
    const auto builder = std::make_unique<BatchBuilder>(synthesiser, *cursor, axes);
    ProgramIterator iterator(*cursor, range.program, range.before);
    iterator.skip(range.first);
    synthesiser.attach();
    builder->set_model(model);
    if (guard) builder->set_mean_square_limit(guard->mean_square_limit());
    MarkerStage marker_stage(markers, axes, block_samples);
    RenderOutcome outcome;
    for (int64_t done = 0; done < range.count; done += block_samples) {
        int16_t* block = out + done * axes;
        builder->begin_block(block);
        const int count = int(std::min<int64_t>(block_samples, range.count - done));
        int64_t remaining = count;
        while (remaining > 0) {
            const int64_t span_samples = iterator.next_span(remaining);
            builder->append(int(span_samples));
            marker_stage.append(int(span_samples), cursor->markers());
            remaining -= span_samples;
        }
        const SampleStats stats = builder->flush();
        outcome.clipped += stats.clipped;
        if (guard) outcome.capped |= guard->apply(synthesiser, block, count, stats);
        marker_stage.encode(block);
    }
    return outcome;
}

}  // namespace aod
