// The meanings of the instructions on integers, bits and predicates.
#pragma once

#include <algorithm>

#include "table.h"

template <class T>
void define_logic() {
    const std::string type = suffix<T>();
    define("mov" + type, [](T a) -> T { return a; });
    define("and" + type, [](T a, T b) -> T { return a & b; });
    define("or" + type, [](T a, T b) -> T { return a | b; });
    define("xor" + type, [](T a, T b) -> T { return a ^ b; });
}

// `Wide` has twice the bits of `T`.
template <class T, class Wide>
void define_integer_arithmetic() {
    const std::string type = suffix<T>();
    constexpr uint32_t BITS = 8 * sizeof(T);
    define_logic<T>();
    define("not" + type, [](T a) -> T { return ~a; });
    define("neg" + type, [](T a) -> T { return -a; });
    define("abs" + type, [](T a) -> T { return a < 0 ? -a : a; });
    define("add" + type, [](T a, T b) -> T { return a + b; });
    define("sub" + type, [](T a, T b) -> T { return a - b; });
    define("min" + type, [](T a, T b) -> T { return a < b ? a : b; });
    define("max" + type, [](T a, T b) -> T { return a > b ? a : b; });
    define("selp" + type, [](T a, T b, bool takes_first) -> T { return takes_first ? a : b; });

    define("mul.lo" + type, [](T a, T b) -> T { return a * b; });
    define("mul.hi" + type, [](T a, T b) -> T { return Wide(a) * b >> BITS; });
    define("mad.lo" + type, [](T a, T b, T c) -> T { return a * b + c; });
    if constexpr (BITS < 64) {
        define("mul.wide" + type, [](T a, T b) -> Wide { return Wide(a) * b; });
        define("mad.wide" + type, [](T a, T b, Wide c) -> Wide { return Wide(a) * b + c; });
    }

    // A card does not trap on a division by zero, or on one that overflows.
    define("div" + type, [](T a, T b) -> T { return b == 0 ? -1 : Wide(a) / b; });
    define("rem" + type, [](T a, T b) -> T { return b == 0 ? -1 : Wide(a) % b; });

    define("shl" + type, [](T a, uint32_t places) -> T { return places < BITS ? a << places : 0; });
    define("shr" + type, [](T a, uint32_t places) -> T { return places < BITS ? a >> places : a < 0 ? -1 : 0; });

    define("setp.eq" + type, [](T a, T b) { return a == b; });
    define("setp.ne" + type, [](T a, T b) { return a != b; });
    define("setp.lt" + type, [](T a, T b) { return a < b; });
    define("setp.le" + type, [](T a, T b) { return a <= b; });
    define("setp.gt" + type, [](T a, T b) { return a > b; });
    define("setp.ge" + type, [](T a, T b) { return a >= b; });
    if constexpr (std::is_unsigned_v<T>) {
        meanings["setp.lo" + type] = meanings["setp.lt" + type];
        meanings["setp.ls" + type] = meanings["setp.le" + type];
        meanings["setp.hi" + type] = meanings["setp.gt" + type];
        meanings["setp.hs" + type] = meanings["setp.ge" + type];
    }
}

inline uint64_t low_bits(int count) { return count >= 64 ? ~0ull : (1ull << count) - 1; }

// The field of `length` bits from `start`, extended by its sign if `T` has one.
template <class T>
T extract_field(T value, int start, int length) {
    constexpr int BITS = 8 * sizeof(T);
    if (length == 0) return 0;
    if (start >= BITS) return value < 0 ? -1 : 0;
    int end = std::min(start + length, BITS);
    T at_top = value << (BITS - end);
    return at_top >> (BITS - end + start);
}

template <class T>
void define_bit_fields() {
    using Signed = std::make_signed_t<T>;
    const std::string type = suffix<T>();
    define("popc" + type, [](T a) { return std::popcount(a); });
    define("clz" + type, [](T a) { return std::countl_zero(a); });
    define("bfe" + type, [](T a, uint8_t start, uint8_t length) { return extract_field(a, start, length); });
    define("bfe" + suffix<Signed>(), [](Signed a, uint8_t start, uint8_t length) {
        return extract_field(a, start, length);
    });
    define("bfi" + type, [](T field, T into, uint8_t start, uint8_t length) -> T {
        if (start >= 8 * sizeof(T)) return into;
        T mask = low_bits(length) << start;
        return (into & ~mask) | (field << start & mask);
    });
    define("brev" + type, [](T a) {
        T reversed = 0;
        for (size_t bit = 0; bit < 8 * sizeof(T); bit++) reversed = reversed << 1 | (a >> bit & 1);
        return reversed;
    });
}

inline uint64_t joined(uint32_t low, uint32_t high) { return uint64_t(high) << 32 | low; }

// Each four bits of `choices` pick one of eight bytes. The highest of the four asks for the byte's sign instead.
inline uint32_t permute_bytes(uint64_t bytes, uint32_t choices) {
    uint32_t result = 0;
    for (int place = 0; place < 4; place++) {
        uint32_t choice = choices >> 4 * place;
        int8_t byte = bytes >> 8 * (choice & 7);
        if (choice & 8) byte >>= 7;
        result |= uint32_t(uint8_t(byte)) << 8 * place;
    }
    return result;
}

inline void define_on_two_words() {
    using Word = uint32_t;
    define("prmt.u32", [](Word low, Word high, Word choices) { return permute_bytes(joined(low, high), choices); });
    define("shf.l.wrap.u32", [](Word low, Word high, Word places) -> Word {
        return joined(low, high) << places % 32 >> 32;
    });
    define("shf.r.wrap.u32", [](Word low, Word high, Word places) -> Word { return joined(low, high) >> places % 32; });
    define("shf.l.clamp.u32", [](Word low, Word high, Word places) -> Word {
        return joined(low, high) << std::min(places, 32u) >> 32;
    });
    define("shf.r.clamp.u32", [](Word low, Word high, Word places) -> Word {
        return joined(low, high) >> std::min(places, 32u);
    });
}

// `mov whole, {parts}`
template <int BITS>
void pack(Warp& warp, const Instruction& instruction, Lanes active) {
    int part_bits = BITS / instruction.width;
    uint64_t mask = low_bits(part_bits);
    Register whole = {};
    for (int i = 0; i < instruction.width; i++) {
        const Register& part = operand(warp, instruction, 1 + i);
        for (int lane = 0; lane < LANES; lane++) whole.bits[lane] |= (part.bits[lane] & mask) << i * part_bits;
    }
    Register& output = operand(warp, instruction, 0);
    for_each_lane(active, [&](int lane) { output.bits[lane] = whole.bits[lane]; });
}

// `mov {parts}, whole`
template <int BITS>
void unpack(Warp& warp, const Instruction& instruction, Lanes active) {
    int part_bits = BITS / instruction.width;
    uint64_t mask = low_bits(part_bits);
    const Register& whole = operand(warp, instruction, instruction.width);
    for (int i = 0; i < instruction.width; i++) {
        Register& part = operand(warp, instruction, i);
        for_each_lane(active, [&](int lane) { part.bits[lane] = whole.bits[lane] >> i * part_bits & mask; });
    }
}

inline void define_integers() {
    define_logic<bool>();
    define("not.pred", [](bool a) { return !a; });
    define_integer_arithmetic<int16_t, int32_t>();
    define_integer_arithmetic<int32_t, int64_t>();
    define_integer_arithmetic<int64_t, __int128>();
    define_integer_arithmetic<uint16_t, uint32_t>();
    define_integer_arithmetic<uint32_t, uint64_t>();
    define_integer_arithmetic<uint64_t, unsigned __int128>();
    define_bit_fields<uint32_t>();
    define_bit_fields<uint64_t>();
    define_on_two_words();
    meanings["pack.u32"] = pack<32>;
    meanings["pack.u64"] = pack<64>;
    meanings["unpack.u32"] = unpack<32>;
    meanings["unpack.u64"] = unpack<64>;
}
