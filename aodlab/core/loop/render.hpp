// Renders part of a program into memory on the calling thread, without a card or a stream. Offline rendering, the
// prediction of clipping and replay mode all use it. It shares the Cursor and the BatchBuilder with the stream.
#pragma once

#include "guard.hpp"
#include "phases.hpp"

namespace aod {

// A range of a program's samples. It may reach into the final hold.
struct ProgramRange {
    const Program& program;
    const ToneState& before;  // The state that the program follows.
    int64_t first, count;
};

struct RenderOutcome {
    int64_t clipped = 0;  // The number of values that clipped.
    bool capped = false;  // The power guard attenuated some samples.
};

// Writes the range's samples to `out`, one block at a time. If `guard` is null, their power is not checked. The
// samples carry `markers` marker lines.
RenderOutcome render_range(Synthesiser& synthesiser, const ProgramRange& range, const Model* model, int axes,
                           int block_samples, int16_t* out, PowerGuard* guard, int markers);

}  // namespace aod
