// The meanings of the instructions in which the lanes of a warp work together. All 32 are active in each.
#pragma once

#include <cmath>

#include "transfers.h"

// Triton always names the whole warp as the members of such an instruction.
inline void require_all_members(Warp& warp, const Instruction& instruction, int position) {
    Lanes members = operand(warp, instruction, position).get<Lanes>(0);
    if (members != ALL_LANES) throw Fault{"an unknown instruction", instruction.index};
}

// `bar.warp.sync members`. No other instruction in this file orders accesses to memory.
inline void warp_barrier(Warp& warp, const Instruction& instruction, Lanes) {
    require_all_members(warp, instruction, 0);
    warp.memory->clock.pass_warp_barrier(warp.index);
}

enum class Shuffle { UP, DOWN, BUTTERFLY, INDEX };

// `shfl output, value, choice, limits, members`. A lane whose source is out of bounds keeps its own value.
template <Shuffle mode>
void shuffle(Warp& warp, const Instruction& instruction, Lanes) {
    require_all_members(warp, instruction, 4);
    const Register values = operand(warp, instruction, 1);
    const Register& choices = operand(warp, instruction, 2);
    const Register& limits = operand(warp, instruction, 3);
    Register& output = operand(warp, instruction, 0);
    for_each_lane(ALL_LANES, [&](int64_t lane) {
        int64_t choice = choices.bits[lane] & 31;
        int64_t segment_mask = limits.bits[lane] >> 8 & 31;
        int64_t segment_start = lane & segment_mask;
        int64_t bound = segment_start | (limits.bits[lane] & 31 & ~segment_mask);
        int64_t source = segment_start | (choice & ~segment_mask);
        if (mode == Shuffle::UP) source = lane - choice;
        if (mode == Shuffle::DOWN) source = lane + choice;
        if (mode == Shuffle::BUTTERFLY) source = lane ^ choice;
        bool is_inside = mode == Shuffle::UP ? source >= bound : source <= bound;
        output.bits[lane] = values.bits[is_inside ? source : lane];
    });
}

// `redux output, value, members`, and the votes, which reduce predicates.
template <class T, class Formula>
void reduce(Warp& warp, const Instruction& instruction, Lanes) {
    require_all_members(warp, instruction, 2);
    const Register& values = operand(warp, instruction, 1);
    T result = values.get<T>(0);
    for (int lane = 1; lane < LANES; lane++) result = Formula{}(result, values.get<T>(lane));
    operand(warp, instruction, 0).fill(result);
}

template <class T, class Formula>
void define_reduction(Name name, Formula) {
    meanings[name + suffix<T>()] = reduce<T, Formula>;
}

template <class T>
void define_reductions() {
    define_reduction<T>("redux.add", [](T a, T b) { return a + b; });
    define_reduction<T>("redux.min", [](T a, T b) { return std::min(a, b); });
    define_reduction<T>("redux.max", [](T a, T b) { return std::max(a, b); });
    define_reduction<T>("redux.and", [](T a, T b) { return a & b; });
    define_reduction<T>("redux.or", [](T a, T b) { return a | b; });
    define_reduction<T>("redux.xor", [](T a, T b) { return a ^ b; });
}

inline Lanes lanes_where(const Register& predicate) {
    uint64_t lanes = 0;
    for (uint64_t lane = 0; lane < LANES; lane++) lanes |= (predicate.bits[lane] & 1) << lane;
    return lanes;
}

// `vote.ballot output, predicate, members`
inline void ballot(Warp& warp, const Instruction& instruction, Lanes) {
    require_all_members(warp, instruction, 2);
    operand(warp, instruction, 0).fill(lanes_where(operand(warp, instruction, 1)));
}

// An 8 × 8 matrix of 16-bit entries. Lane 8 m + r gives the address of row r of matrix m. Four lanes hold each row,
// with two entries each; or each column, if the matrix is transposed.
using Matrix = uint16_t[8][8];

template <bool IS_TRANSPOSED>
uint16_t& held_entry(Matrix& matrix, int lane, int half) {
    int line = lane / 4;
    int place = lane % 4 * 2 + half;
    return IS_TRANSPOSED ? matrix[place][line] : matrix[line][place];
}

// `ldmatrix {matrices}, [row]`
template <bool IS_TRANSPOSED>
void load_matrices(Warp& warp, const Instruction& instruction, Lanes) {
    Transfer transfer(warp, instruction, SHARED, 16);
    for (int index = 0; index < instruction.width; index++) {
        Matrix matrix;
        for (int row = 0; row < 8; row++) std::memcpy(matrix[row], transfer.read_for_warp(8 * index + row), 16);
        for (int lane = 0; lane < LANES; lane++) {
            uint32_t low = held_entry<IS_TRANSPOSED>(matrix, lane, 0);
            uint32_t high = held_entry<IS_TRANSPOSED>(matrix, lane, 1);
            operand(warp, instruction, index).set(lane, high << 16 | low);
        }
    }
}

// `stmatrix [row], {matrices}`
template <bool IS_TRANSPOSED>
void store_matrices(Warp& warp, const Instruction& instruction, Lanes) {
    Transfer transfer(warp, instruction, SHARED, 16);
    for (int index = 0; index < instruction.width; index++) {
        Matrix matrix;
        for (int lane = 0; lane < LANES; lane++) {
            uint32_t pair = operand(warp, instruction, index).get<uint32_t>(lane);
            held_entry<IS_TRANSPOSED>(matrix, lane, 0) = pair;
            held_entry<IS_TRANSPOSED>(matrix, lane, 1) = pair >> 16;
        }
        for (int row = 0; row < 8; row++) transfer.write(8 * index + row, matrix[row]);
    }
}

// `mma {output}, {left}, {right}, {addend}` in float64: [ROWS, DEPTH] times [DEPTH, 8], plus [ROWS, 8].
//
// A register of `left` holds an 8 × 4 block by rows, and one of `right` a 4 × 8 block by columns. Two registers of
// `output` hold the even and the odd columns of an 8 × 8 block.
template <int ROWS, int DEPTH>
void multiply_matrices(Warp& warp, const Instruction& instruction, Lanes) {
    constexpr int BLOCKS_DOWN = ROWS / 8;
    constexpr int BLOCKS_DEEP = DEPTH / 4;
    constexpr int NUM_OUTPUTS = 2 * BLOCKS_DOWN;
    constexpr int FIRST_LEFT = NUM_OUTPUTS;
    constexpr int FIRST_RIGHT = FIRST_LEFT + BLOCKS_DOWN * BLOCKS_DEEP;
    constexpr int FIRST_ADDEND = FIRST_RIGHT + BLOCKS_DEEP;

    double left[ROWS][DEPTH];
    double right[DEPTH][8];
    double sums[ROWS][8];
    for (int lane = 0; lane < LANES; lane++) {
        auto held = [&](int position) { return operand(warp, instruction, position).get<double>(lane); };
        int group = lane / 4;
        int member = lane % 4;
        for (int deep = 0; deep < BLOCKS_DEEP; deep++) {
            right[4 * deep + member][group] = held(FIRST_RIGHT + deep);
            for (int down = 0; down < BLOCKS_DOWN; down++) {
                left[8 * down + group][4 * deep + member] = held(FIRST_LEFT + BLOCKS_DOWN * deep + down);
            }
        }
        for (int i = 0; i < NUM_OUTPUTS; i++) sums[i / 2 * 8 + group][2 * member + i % 2] = held(FIRST_ADDEND + i);
    }

    for (int row = 0; row < ROWS; row++) {
        for (int step = 0; step < DEPTH; step++) {
            for (int column = 0; column < 8; column++) {
                sums[row][column] = std::fma(left[row][step], right[step][column], sums[row][column]);
            }
        }
    }

    for (int i = 0; i < NUM_OUTPUTS; i++) {
        Register& output = operand(warp, instruction, i);
        for (int lane = 0; lane < LANES; lane++) output.set(lane, sums[i / 2 * 8 + lane / 4][lane % 4 * 2 + i % 2]);
    }
}

inline void define_warp_wide() {
    meanings["bar.warp"] = warp_barrier;
    meanings["shfl.up.u32"] = shuffle<Shuffle::UP>;
    meanings["shfl.down.u32"] = shuffle<Shuffle::DOWN>;
    meanings["shfl.bfly.u32"] = shuffle<Shuffle::BUTTERFLY>;
    meanings["shfl.idx.u32"] = shuffle<Shuffle::INDEX>;
    define_reductions<int32_t>();
    define_reductions<uint32_t>();
    define_reduction<bool>("vote.all", [](bool a, bool b) { return a && b; });
    define_reduction<bool>("vote.any", [](bool a, bool b) { return a || b; });
    meanings["vote.ballot.u32"] = ballot;
    meanings["ldmatrix.m8n8.shared.u16"] = load_matrices<false>;
    meanings["ldmatrix.m8n8.trans.shared.u16"] = load_matrices<true>;
    meanings["stmatrix.m8n8.shared.u16"] = store_matrices<false>;
    meanings["stmatrix.m8n8.trans.shared.u16"] = store_matrices<true>;
    meanings["mma.m8n8k4.row.col.f64.f64.f64.f64"] = multiply_matrices<8, 4>;
    meanings["mma.m16n8k4.row.col.f64.f64.f64.f64"] = multiply_matrices<16, 4>;
    meanings["mma.m16n8k8.row.col.f64.f64.f64.f64"] = multiply_matrices<16, 8>;
    meanings["mma.m16n8k16.row.col.f64.f64.f64.f64"] = multiply_matrices<16, 16>;
}
