#include "position.hpp"

namespace aod {

Transition ProgramPosition::start(const Program& program, bool later_lap) {
    *this = {};
    program_ = &program;
    open_repeats();
    return {segment(), segment().markers, later_lap};
}

Transition ProgramPosition::advance() {
    for (; depth_ > 0 && repeat(depth_ - 1).last == index_; depth_--) {
        const int depth = depth_ - 1;
        if (!has_passes_left(depth)) continue;
        open_[depth].pass++;
        index_ = repeat(depth).first;
        next_repeat_ = open_[depth].repeat + 1;
        repeated_depth_ = depth;
        open_repeats();
        return {segment(), repeat(depth).markers, true};
    }
    index_++;
    repeated_depth_ = -1;
    open_repeats();
    return {segment(), segment().markers};
}

const Segment& ProgramPosition::segment() const {
    const int innermost = depth_ - 1;
    const bool ends_long_pass =
        depth_ > 0 && repeat(innermost).last == index_ && repeat(innermost).is_long(pass(innermost));
    return ends_long_pass ? repeat(innermost).longer_last : program_->segments[index_];
}

bool ProgramPosition::is_last() const {
    for (int depth = 0; depth < depth_; depth++)
        if (has_passes_left(depth)) return false;
    return index_ + 1 == program_->segments.size();
}

size_t ProgramPosition::first_needed_index() const {
    for (int depth = 0; depth < depth_; depth++)
        if (has_passes_left(depth)) return repeat(depth).first;
    return index_;
}

void ProgramPosition::open_repeats() {
    const std::vector<Repeat>& repeats = program_->repeats;
    while (next_repeat_ < repeats.size() && repeats[next_repeat_].first == index_)
        open_[depth_++] = {next_repeat_++, 0};
}

}  // namespace aod
