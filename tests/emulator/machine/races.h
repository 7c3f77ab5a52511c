// Finds races. Each entry of memory remembers who last read it, wrote it and changed it atomically, and when.
//
// Two accesses are ordered if one lane made both, or if a barrier that covers both lanes lies between them. Nothing
// orders two programs of one launch. So a race is found whichever of the two accesses happened to run first.
#pragma once

#include "types.h"

constexpr int SEVERAL = 63;  // in place of a warp or a lane

struct Access {
    uint64_t lane : 6;
    uint64_t warp : 6;
    uint64_t instruction : 18;
    uint64_t time : 34;
};

struct History {
    Access read;
    Access write;
    Access atomic;
};

// How far away an earlier access was made, if nothing orders it before the present one.
enum Rival { NO_RIVAL, OTHER_LANE, OTHER_WARP, OTHER_PROGRAM };

// Time passes at every launch, program and barrier, and never starts again. So old histories need no clearing.
struct Clock {
    uint64_t now = 0;
    uint64_t launch_began = 0;
    uint64_t program_began = 0;
    uint64_t last_barrier = 0;
    uint64_t last_warp_barrier[MOST_WARPS] = {};

    void begin_launch() { launch_began = ++now; }
    void begin_program() { program_began = ++now; }
    void pass_barrier() { last_barrier = ++now; }
    void pass_warp_barrier(int warp) { last_warp_barrier[warp] = ++now; }
};

// Compares what one warp's instruction does with the histories of the entries that it reaches.
class RaceCheck {
public:
    RaceCheck(const Clock& clock, bool is_shared, int warp, int instruction)
        : is_shared(is_shared),
          memory_began(is_shared ? clock.program_began : clock.launch_began),
          program_began(clock.program_began),
          last_barrier(clock.last_barrier),
          last_warp_barrier(clock.last_warp_barrier[warp]),
          present{0, uint64_t(warp), uint64_t(instruction), clock.now} {}

    void set_lane(int lane) { present.lane = lane; }

    void read(History& history) const {
        forbid(history.write, OTHER_LANE, "a race: a read of what was written");
        forbid(history.atomic, OTHER_LANE, "a race: a read of what was changed atomically");
        remember(history.read);
    }

    // Several threads may write the same value. A lane may also overwrite what another lane of its warp has read:
    // Triton gives a small tensor to several lanes, which all load it, and then lets one of them store it. That code
    // relies on the lanes of a warp issuing the load together, and so does this check.
    //
    // To change a layout, Triton has every thread store its copy of a value in shared memory, with one instruction.
    // Copies of a sum differ in their last bits when its first step is fused with a product, and any of them will do.
    void write(History& history, auto changes_value) const {
        bool is_copy = is_shared && history.write.instruction == present.instruction;
        if (!is_copy && rival(history.write) != NO_RIVAL && changes_value()) {
            forbid(history.write, OTHER_LANE, "a race: a write over what was written");
        }
        forbid(history.atomic, OTHER_LANE, "a race: a write over what was changed atomically");
        forbid(history.read, OTHER_WARP, "a race: a write over what was read");
        remember(history.write);
    }

    void atomic(History& history, bool needs_fixed_order) const {
        if (needs_fixed_order) forbid(history.atomic, OTHER_LANE, "atomic adds in no fixed order: this one and one");
        forbid(history.write, OTHER_LANE, "a race: an atomic change of what was written");
        forbid(history.read, OTHER_WARP, "a race: an atomic change of what was read");
        remember(history.atomic);
    }

private:
    bool is_shared;
    uint64_t memory_began;
    uint64_t program_began;
    uint64_t last_barrier;
    uint64_t last_warp_barrier;
    Access present;

    Rival rival(Access earlier) const {
        if (earlier.time < memory_began) return NO_RIVAL;
        if (earlier.time < program_began) return OTHER_PROGRAM;
        if (earlier.time < last_barrier) return NO_RIVAL;
        if (earlier.warp != present.warp) return OTHER_WARP;
        if (earlier.time < last_warp_barrier) return NO_RIVAL;
        if (earlier.lane != present.lane || earlier.lane == SEVERAL) return OTHER_LANE;
        return NO_RIVAL;
    }

    void forbid(Access earlier, Rival nearest, const char* what) const {
        static const char* const parties[] = {nullptr, "another lane", "another warp", "another program"};
        Rival found = rival(earlier);
        if (found < nearest) return;
        throw Fault{what, int64_t(present.instruction), parties[found], int64_t(earlier.instruction)};
    }

    // One record stands for all accesses of a kind that are not yet ordered.
    void remember(Access& record) const {
        Rival found = rival(record);
        if (found == OTHER_PROGRAM) return;  // it is a rival of everything that follows
        Access merged = present;
        if (found == OTHER_WARP) merged.warp = SEVERAL;
        if (found == OTHER_LANE) merged.lane = SEVERAL;
        record = merged;
    }
};
