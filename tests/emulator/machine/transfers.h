// The meanings of the instructions that reach memory: loads, stores, copies and atomics.
#pragma once

#include "memory.h"
#include "table.h"

// One instruction's checked accesses to one of its addresses, each of `size` bytes.
class Transfer {
public:
    Transfer(Warp& warp, const Instruction& instruction, Space space, int size, int which_address = 0)
        : memory(*warp.memory),
          instruction(instruction),
          space(space),
          size(size),
          check(memory.clock, space == SHARED, warp.index, instruction.index) {
        const Address& address = instruction.addresses[which_address];
        const Register& base = warp.registers[address.base];
        uint64_t mask = space == SHARED ? 0xFFFFFFFF : ~0ull;
        for (int lane = 0; lane < LANES; lane++) addresses.bits[lane] = (base.bits[lane] + address.offset) & mask;
    }

    bool has_one_address() const {
        uint64_t differences = 0;
        for (uint64_t address : addresses.bits) differences |= address ^ addresses.bits[0];
        return differences == 0;
    }

    const char* read(int lane) { return read_as(lane, lane); }

    // A read of one lane's address, whose bytes go to several lanes.
    const char* read_for_warp(int lane) { return read_as(lane, SEVERAL); }

    void write(int lane, const void* value) {
        Place place = memory.find(space, addresses.bits[lane], size, instruction);
        check.set_lane(lane);
        int offset = 0;
        for (History& history : place.histories) {
            const char* entry = static_cast<const char*>(value) + offset;
            check.write(history, [&] { return std::memcmp(place.bytes + offset, entry, place.entry_size) != 0; });
            offset += place.entry_size;
        }
        std::memcpy(place.bytes, value, size);
    }

    char* change_atomically(int lane, bool needs_fixed_order) {
        Place place = memory.find(space, addresses.bits[lane], size, instruction);
        check.set_lane(lane);
        for (History& history : place.histories) check.atomic(history, needs_fixed_order);
        return place.bytes;
    }

    void count(Traffic& traffic, Lanes active) const {
        if (space == GLOBAL) memory.count(traffic, addresses, active, size);
    }

private:
    Memory& memory;
    const Instruction& instruction;
    Space space;
    int size;
    RaceCheck check;
    Register addresses;

    const char* read_as(int lane, int reader) {
        Place place = memory.find(space, addresses.bits[lane], size, instruction);
        check.set_lane(reader);
        for (History& history : place.histories) check.read(history);
        return place.bytes;
    }
};

template <class T>
T entry_of(const char* bytes, int index) {
    T value;
    std::memcpy(&value, bytes + index * sizeof(T), sizeof(T));
    return value;
}

// `ld {values}, [address]`
template <Space space, class T, int WIDTH>
[[gnu::flatten]] void load(Warp& warp, const Instruction& instruction, Lanes active) {
    Transfer transfer(warp, instruction, space, WIDTH * sizeof(T));
    if (active == ALL_LANES && transfer.has_one_address()) {
        const char* bytes = transfer.read_for_warp(0);
        for (int i = 0; i < WIDTH; i++) operand(warp, instruction, i).fill(entry_of<T>(bytes, i));
    } else {
        for (Lanes rest = active; rest; rest = without_first(rest)) {
            int lane = first_lane(rest);
            const char* bytes = transfer.read(lane);
            for (int i = 0; i < WIDTH; i++) operand(warp, instruction, i).set(lane, entry_of<T>(bytes, i));
        }
    }
    transfer.count(warp.memory->counts.read, active);
}

// `st [address], {values}`
template <Space space, class T, int WIDTH>
[[gnu::flatten]] void store(Warp& warp, const Instruction& instruction, Lanes active) {
    Transfer transfer(warp, instruction, space, WIDTH * sizeof(T));
    for (Lanes rest = active; rest; rest = without_first(rest)) {
        int lane = first_lane(rest);
        T values[WIDTH];
        for (int i = 0; i < WIDTH; i++) values[i] = operand(warp, instruction, i).get<T>(lane);
        transfer.write(lane, values);
    }
    transfer.count(warp.memory->counts.written, active);
}

// `cp.async [shared], [global], size, bytes to read`. A lane that reads none writes zeros. The copy is made at once, so
// a missing wait goes unseen.
inline void copy_to_shared(Warp& warp, const Instruction& instruction, Lanes active) {
    static const char zeros[16] = {};
    int size = operand(warp, instruction, 0).get<int>(0);
    Transfer destination(warp, instruction, SHARED, size, 0);
    Transfer source(warp, instruction, GLOBAL, size, 1);
    Lanes readers = 0;
    for (Lanes rest = active; rest; rest = without_first(rest)) {
        int lane = first_lane(rest);
        int wanted = operand(warp, instruction, 1).get<int>(lane);
        if (wanted != 0 && wanted != size) throw Fault{"an unknown instruction", instruction.index};
        if (wanted) readers |= 1u << lane;
        destination.write(lane, wanted ? source.read(lane) : zeros);
    }
    source.count(warp.memory->counts.read, readers);
}

// `atom {old values}, [address], {values}`. Only the sums of floats depend on their order.
template <class T, class Formula, bool IS_ADD>
void atomic(Warp& warp, const Instruction& instruction, Lanes active) {
    int width = instruction.width;
    bool needs_fixed_order = std::is_floating_point_v<T> && warp.memory->launch.needs_fixed_order;
    Transfer transfer(warp, instruction, GLOBAL, width * sizeof(T));
    for (Lanes rest = active; rest; rest = without_first(rest)) {
        int lane = first_lane(rest);
        char* bytes = transfer.change_atomically(lane, needs_fixed_order);
        for (int i = 0; i < width; i++) {
            T before = entry_of<T>(bytes, i);
            T after = Formula{}(before, operand(warp, instruction, width + i).get<T>(lane));
            std::memcpy(bytes + i * sizeof(T), &after, sizeof(T));
            operand(warp, instruction, i).set(lane, before);
        }
    }
    if (IS_ADD) warp.memory->counts.atomic_adds += width * std::popcount(active);
}

template <class T, class Formula>
void define_atomic(Name name, Formula) {
    meanings["atom.global." + name + suffix<T>()] = atomic<T, Formula, false>;
}

template <class T>
void define_atomics() {
    meanings["atom.global.add" + suffix<T>()] = atomic<T, std::plus<T>, true>;
    if constexpr (std::is_integral_v<T>) {
        define_atomic<T>("min", [](T old, T value) { return std::min(old, value); });
        define_atomic<T>("max", [](T old, T value) { return std::max(old, value); });
    }
    if constexpr (std::is_unsigned_v<T>) {
        define_atomic<T>("and", [](T old, T value) { return old & value; });
        define_atomic<T>("or", [](T old, T value) { return old | value; });
        define_atomic<T>("xor", [](T old, T value) { return old ^ value; });
        define_atomic<T>("exch", [](T, T value) { return value; });
    }
}

// `type` is the suffix in the name, and `T` an integer of that size.
template <class T, int WIDTH>
void define_vector_transfers(Name type) {
    const std::string shape = WIDTH == 1 ? type : ".v" + std::to_string(WIDTH) + type;
    meanings["ld.global" + shape] = load<GLOBAL, T, WIDTH>;
    meanings["ld.shared" + shape] = load<SHARED, T, WIDTH>;
    meanings["st.global" + shape] = store<GLOBAL, std::make_unsigned_t<T>, WIDTH>;
    meanings["st.shared" + shape] = store<SHARED, std::make_unsigned_t<T>, WIDTH>;
}

template <class T>
void define_loads_and_stores(Name type = suffix<T>()) {
    define("ld.param" + type, [](T parameter) { return parameter; });
    define_vector_transfers<T, 1>(type);
    if constexpr (std::is_unsigned_v<T>) define_vector_transfers<T, 2>(type);
    if constexpr (std::is_unsigned_v<T> && sizeof(T) < 8) define_vector_transfers<T, 4>(type);
}

inline void define_transfers() {
    define_loads_and_stores<uint8_t>();
    define_loads_and_stores<uint16_t>();
    define_loads_and_stores<uint32_t>();
    define_loads_and_stores<uint64_t>();
    define_loads_and_stores<int8_t>();
    define_loads_and_stores<int16_t>();
    define_loads_and_stores<int32_t>();
    define_loads_and_stores<uint64_t>(".s64");
    define_loads_and_stores<uint32_t>(".f32");
    define_loads_and_stores<uint64_t>(".f64");
    define_atomics<int32_t>();
    define_atomics<int64_t>();
    define_atomics<uint32_t>();
    define_atomics<uint64_t>();
    define_atomics<float>();
    define_atomics<double>();
    meanings["cp.async.shared.global"] = copy_to_shared;

    // Copies are never pending, and there is no cache to advise. A fence orders nothing that is checked here.
    Meaning nothing = [](Warp&, const Instruction&, Lanes) {};
    meanings["cp.async.commit_group"] = nothing;
    meanings["cp.async.wait_group"] = nothing;
    meanings["cp.async.wait_all"] = nothing;
    meanings["createpolicy.fractional.u64"] = nothing;
    meanings["fence"] = nothing;
}
