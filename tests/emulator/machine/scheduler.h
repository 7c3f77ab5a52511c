// Runs a launch: the programs one after another, and in each the warps from barrier to barrier, all in random order.
#pragma once

#include <cfenv>
#include <climits>
#include <map>
#include <numeric>
#include <random>

#include "warp_wide.h"

class Scheduler {
public:
    // Where the launch has got to, for the report of a fault.
    int64_t program = 0;
    int warp_index = 0;

    Scheduler(const Launch& launch, Memory& memory) : launch(launch), memory(memory), random(launch.seed) {
        static std::vector<Register> registers;  // kept, since fresh pages would cost more than a small launch
        registers.resize(std::max<size_t>(registers.size(), launch.num_warps * launch.num_registers));
        for (int index = 0; index < launch.num_warps; index++) {
            warps.push_back({{index, &registers[index * launch.num_registers], &memory}});
        }
    }

    void run() {
        std::vector<int64_t> programs(launch.grid[0] * launch.grid[1] * launch.grid[2]);
        std::iota(programs.begin(), programs.end(), 0);
        std::shuffle(programs.begin(), programs.end(), random);
        for (int64_t each : programs) {
            program = each;
            run_program();
        }
    }

private:
    static constexpr int NO_BARRIER = -1;

    struct RunningWarp {
        Warp warp;
        std::map<int, Lanes> paths = {};  // the lanes that have not ended, by their next instruction
        int barrier = NO_BARRIER;         // at which it waits
    };

    const Launch& launch;
    Memory& memory;
    std::minstd_rand random;
    std::vector<RunningWarp> warps;
    int64_t issued = 0;  // by this program

    void run_program() {
        memory.begin_program();
        issued = 0;
        for (RunningWarp& each : warps) {
            reset_registers(each.warp);
            each.paths = {{0, ALL_LANES}};
        }
        do {
            std::shuffle(warps.begin(), warps.end(), random);
            for (RunningWarp& each : warps) run_to_barrier(each);
        } while (pass_barrier());
        memory.counts.instructions += issued;
    }

    void reset_registers(Warp& warp) const {
        for (int i = 0; i < launch.num_registers; i++) warp.registers[i].fill(launch.initial_values[i]);
        for (int lane = 0; lane < LANES; lane++) {
            warp.registers[THREAD_INDEX].set(lane, LANES * warp.index + lane);
            warp.registers[LANE_INDEX].set(lane, lane);
        }
        int64_t rest = program;
        for (int axis = 0; axis < 3; axis++) {
            warp.registers[PROGRAM_INDEX + axis].fill(rest % launch.grid[axis]);
            rest /= launch.grid[axis];
        }
    }

    // False if the warps have all ended instead.
    bool pass_barrier() {
        int barrier = NO_BARRIER;
        for (const RunningWarp& each : warps) barrier = std::max(barrier, each.barrier);
        if (barrier == NO_BARRIER) return false;
        for (RunningWarp& each : warps) {
            warp_index = each.warp.index;
            if (each.barrier != barrier) throw Fault{"a barrier that some warps skip", barrier};
            each.barrier = NO_BARRIER;
        }
        memory.clock.pass_barrier();
        return true;
    }

    static bool needs_whole_warp(const Instruction& instruction) {
        return instruction.flow == Flow::WARP_WIDE || instruction.flow == Flow::BARRIER;
    }

    static Fault skipped(const Instruction& instruction) {
        if (instruction.flow == Flow::BARRIER) return {"a barrier that some lanes skip", instruction.index};
        return {"a warp-wide instruction that some lanes skip", instruction.index};
    }

    // When lanes have parted, those at the earliest instruction go first, so that the others are caught up with.
    void run_to_barrier(RunningWarp& running) {
        warp_index = running.warp.index;
        auto can_go_on = [&](const auto& path) {
            auto [next, lanes] = path;
            return lanes == ALL_LANES || !needs_whole_warp(launch.code[next]);
        };
        while (!running.paths.empty() && running.barrier == NO_BARRIER) {
            auto path = std::find_if(running.paths.begin(), running.paths.end(), can_go_on);
            if (path == running.paths.end()) throw skipped(launch.code[running.paths.begin()->first]);
            auto [next, lanes] = *path;
            auto ahead = running.paths.erase(path);
            follow(running, next, lanes, ahead == running.paths.end() ? INT_MAX : ahead->first);
        }
    }

    // Issues instructions until the lanes part, end, have to wait, or reach `meeting`, where other lanes are.
    void follow(RunningWarp& running, int next, Lanes lanes, int meeting) {
        Warp& warp = running.warp;
        while (lanes && next < meeting && running.barrier == NO_BARRIER) {
            const Instruction& instruction = launch.code[next];
            if (lanes != ALL_LANES && needs_whole_warp(instruction)) break;
            if (++issued > launch.most_instructions) throw Fault{"an endless loop", next};
            next++;

            Lanes active = lanes & guarded_lanes(warp, instruction);
            if (!active) continue;
            if (active != ALL_LANES && needs_whole_warp(instruction)) throw skipped(instruction);

            if (instruction.flow == Flow::ORDINARY || instruction.flow == Flow::WARP_WIDE) {
                execute(warp, instruction, active);
            } else if (instruction.flow == Flow::BARRIER) {
                running.barrier = instruction.index;
            } else if (instruction.flow == Flow::EXIT) {
                lanes &= ~active;
            } else if (active == lanes) {
                next = instruction.target;
            } else {
                running.paths[instruction.target] |= active;
                lanes &= ~active;
                break;
            }
        }
        if (lanes) running.paths[next] |= lanes;
    }

    static Lanes guarded_lanes(const Warp& warp, const Instruction& instruction) {
        if (instruction.guard < 0) return ALL_LANES;
        Lanes lanes = lanes_where(warp.registers[instruction.guard]);
        return instruction.is_guard_negated ? ~lanes : lanes;
    }

    static void execute(Warp& warp, const Instruction& instruction, Lanes active) {
        static const int modes[] = {FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
        if (!instruction.meaning) throw Fault{"an unknown instruction", instruction.index};
        bool is_directed = instruction.rounding != Rounding::NEAREST;
        if (is_directed) std::fesetround(modes[int(instruction.rounding)]);
        instruction.meaning(warp, instruction, active);
        if (is_directed) std::fesetround(FE_TONEAREST);
    }
};
