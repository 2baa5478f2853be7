// The order in which a program's segments play, with its repeats. It is used on the streaming thread, so it does not
// allocate.
#pragma once

#include "segment.hpp"

namespace aod {

// What happens where one segment follows another.
struct Transition {
    const Segment& segment;
    MarkerChange markers;
    bool later_pass = false;  // The segment begins another pass or lap, so its given phases do not restart the tones.
};

// One occurrence of a segment in a program: its index, and the pass of each repeat around it.
class ProgramPosition {
public:
    // Goes to the program's first segment.
    Transition start(const Program& program, bool later_lap = false);
    // Goes to the next segment. It must not be called on the last.
    Transition advance();

    const Segment& segment() const;
    size_t index() const { return index_; }
    // Returns whether the program ends after this occurrence.
    bool is_last() const;
    // Returns the lowest index of a segment that has yet to play.
    size_t first_needed_index() const;

    // These concern the repeat whose next pass began with the latest advance(). Its depth is -1 if there is none.
    int repeated_depth() const { return repeated_depth_; }
    const Repeat& repeat(int depth) const { return program_->repeats[open_[depth].repeat]; }
    int64_t pass(int depth) const { return open_[depth].pass; }
    void skip_passes(int depth, int64_t passes) { open_[depth].pass += passes; }

private:
    struct OpenRepeat {
        size_t repeat;
        int64_t pass;
    };

    bool has_passes_left(int depth) const { return pass(depth) + 1 < repeat(depth).count; }
    void open_repeats();

    const Program* program_ = nullptr;
    size_t index_ = 0;
    size_t next_repeat_ = 0;                  // The first of the program's repeats that begins after this segment.
    OpenRepeat open_[max_repeat_depth] = {};  // The repeats around the segment, from the outermost inwards.
    int depth_ = 0;
    int repeated_depth_ = -1;
};

}  // namespace aod
