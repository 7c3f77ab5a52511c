// Instructions, registers, launches and faults. `native.py` mirrors the structures that Python fills or reads.
#pragma once

#include <bit>
#include <cstdint>
#include <type_traits>

constexpr int LANES = 32;
constexpr int MOST_WARPS = 32;

// A set of lanes, with one bit for each.
using Lanes = uint32_t;
constexpr Lanes ALL_LANES = ~0u;

inline int first_lane(Lanes lanes) { return std::countr_zero(lanes); }
inline Lanes without_first(Lanes lanes) { return lanes & (lanes - 1); }

// Every register has 64 bits in each lane, whatever its type. Constants and parameters are kept in registers too.
struct alignas(64) Register {
    uint64_t bits[LANES];

    template <class T>
    T get(int lane) const {
        if constexpr (std::is_same_v<T, double>) return std::bit_cast<double>(bits[lane]);
        else if constexpr (std::is_same_v<T, float>) return std::bit_cast<float>(uint32_t(bits[lane]));
        else if constexpr (std::is_same_v<T, bool>) return bits[lane] & 1;
        else return T(bits[lane]);
    }

    // Signed integers are extended by their sign, as PTX does for a register wider than the instruction's type.
    template <class T>
    void set(int lane, T value) {
        if constexpr (std::is_same_v<T, double>) bits[lane] = std::bit_cast<uint64_t>(value);
        else if constexpr (std::is_same_v<T, float>) bits[lane] = std::bit_cast<uint32_t>(value);
        else bits[lane] = uint64_t(value);
    }

    void fill(uint64_t value) {
        for (uint64_t& each : bits) each = value;
    }
};

// The first registers of every kernel. The program's index has three axes.
enum SpecialRegister { THREAD_INDEX, LANE_INDEX, PROGRAM_INDEX };

struct Instruction;
struct Memory;

// What an instruction can reach.
struct Warp {
    int index;
    Register* registers;
    Memory* memory;
};

using Meaning = void (*)(Warp& warp, const Instruction& instruction, Lanes active);

enum class Flow : int32_t { ORDINARY, BRANCH, EXIT, WARP_WIDE, BARRIER };
enum class Rounding : int32_t { NEAREST, TO_ZERO, DOWN, UP };

struct Address {
    int32_t base;  // a register
    int32_t offset;
};

struct Instruction {
    Meaning meaning;
    int32_t index;  // its place in the kernel
    Flow flow;
    Rounding rounding;
    int32_t guard;  // a register, or -1
    int32_t is_guard_negated;
    int32_t target;        // of a branch
    int32_t width;         // entries of a vector operand
    int32_t operands[20];  // registers, in the order written, with vectors spread out and addresses left out
    Address addresses[2];
};

inline Register& operand(Warp& warp, const Instruction& instruction, int position) {
    return warp.registers[instruction.operands[position]];
}

// A tensor's storage. The kernel sees buffer i at the address (i + 1) << BUFFER_BITS, plus its start modulo 16. So an
// address that leaves one buffer does not land in another, and is aligned as the real one is.
constexpr int BUFFER_BITS = 40;

struct Buffer {
    char* start;
    uint64_t size;
    uint64_t entry_size;  // a power of two
};

struct Launch {
    const Instruction* code;
    const uint64_t* initial_values;  // of each register
    const Buffer* buffers;
    int64_t num_registers;
    int64_t num_buffers;
    int64_t num_warps;
    int64_t grid[3];
    int64_t shared_size;
    int64_t shared_entry_size;  // the narrowest access to shared memory
    int64_t most_instructions;  // of one program
    int64_t seed;
    int64_t needs_fixed_order;
    int64_t counts_traffic;
};

struct Traffic {
    int64_t bytes;
    int64_t sectors;
};

struct Counts {
    int64_t instructions;
    int64_t atomic_adds;
    Traffic read;
    Traffic written;
};

// Thrown at the first fault, which ends the launch.
struct Fault {
    const char* what;
    int64_t instruction;
    const char* other_party = nullptr;  // in a race
    int64_t other_instruction = -1;
    uint64_t last_address = 0;
    int64_t program = 0;
    int64_t warp = 0;
};
