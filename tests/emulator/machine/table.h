// The table from an instruction's name, such as "add.f64", to its meaning.
#pragma once

#include <string>
#include <unordered_map>
#include <utility>

#include "types.h"

using Name = const std::string&;

inline std::unordered_map<std::string, Meaning> meanings;

// The suffix that PTX gives to a type, such as ".f64". Untyped bits, as in ".b32", are looked up as unsigned.
template <class T>
std::string suffix() {
    if (std::is_same_v<T, bool>) return ".pred";
    const char* kind = std::is_floating_point_v<T> ? ".f" : std::is_signed_v<T> ? ".s" : ".u";
    return kind + std::to_string(8 * sizeof(T));
}

// Calls `step(lane)` for each active lane. The loop over a whole warp compiles to vector instructions.
template <class Step>
inline void for_each_lane(Lanes active, Step step) {
    if (active == ALL_LANES) {
#pragma GCC ivdep
        for (int lane = 0; lane < LANES; lane++) step(lane);
    } else {
        for (Lanes rest = active; rest; rest = without_first(rest)) step(first_lane(rest));
    }
}

// The meaning of an instruction whose first operand is a formula of the others, lane by lane.
template <class Formula, class... Inputs, size_t... positions>
Meaning lane_by_lane(std::index_sequence<positions...>) {
    return [](Warp& warp, const Instruction& instruction, Lanes active) {
        Register& output = operand(warp, instruction, 0);
        const Register* inputs[] = {&operand(warp, instruction, 1 + positions)...};
        for_each_lane(active, [&](int lane) {
            output.set(lane, Formula{}(inputs[positions]->template get<Inputs>(lane)...));
        });
    };
}

template <class Formula, class Output, class... Inputs>
Meaning meaning_of(Output (Formula::*)(Inputs...) const) {
    return lane_by_lane<Formula, Inputs...>(std::index_sequence_for<Inputs...>{});
}

// Defines an instruction by a lambda. The types of its parameters say how the operands are read.
template <class Formula>
void define(Name name, Formula) {
    meanings[name] = meaning_of(&Formula::operator());
}
