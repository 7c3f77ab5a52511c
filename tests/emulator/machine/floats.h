// The meanings of the instructions on floats. Approximate ones are rounded properly here; a card's last bits differ.
#pragma once

#include <cmath>
#include <limits>

#include "table.h"

// A subnormal float becomes zero. Other types pass unchanged.
template <class T>
T flushed(T value) {
    if constexpr (std::is_floating_point_v<T>) {
        return std::abs(value) < std::numeric_limits<T>::min() ? std::copysign(T(0), value) : value;
    }
    return value;
}

template <class Formula, class Output, class... Inputs>
void define_flushing(Name name, Output (Formula::*)(Inputs...) const) {
    define(name, [](Inputs... inputs) -> Output { return flushed(Formula{}(flushed(inputs)...)); });
}

// Defines an instruction for `T`, and for float32 also its ".ftz" form, which flushes inputs and output.
template <class T, class Formula>
void define_float(Name name, Formula formula) {
    define(name + suffix<T>(), formula);
    if constexpr (std::is_same_v<T, float>) define_flushing(name + ".ftz.f32", &Formula::operator());
}

template <class T>
void define_float_arithmetic() {
    define("mov" + suffix<T>(), [](T a) { return a; });
    define("selp" + suffix<T>(), [](T a, T b, bool takes_first) { return takes_first ? a : b; });
    define("copysign" + suffix<T>(), [](T sign, T size) { return std::copysign(size, sign); });
    define_float<T>("neg", [](T a) { return -a; });
    define_float<T>("abs", [](T a) { return std::abs(a); });
    define_float<T>("rcp", [](T a) { return 1 / a; });
    define_float<T>("sqrt", [](T a) { return std::sqrt(a); });
    define_float<T>("rsqrt.approx", [](T a) -> T { return 1 / std::sqrt(double(a)); });
    define_float<T>("add", [](T a, T b) { return a + b; });
    define_float<T>("sub", [](T a, T b) { return a - b; });
    define_float<T>("mul", [](T a, T b) { return a * b; });
    define_float<T>("div", [](T a, T b) { return a / b; });
    define_float<T>("fma", [](T a, T b, T c) { return std::fma(a, b, c); });

    // These ignore a NaN, unless their name says otherwise.
    define_float<T>("min", [](T a, T b) { return a < b || std::isnan(b) ? a : b; });
    define_float<T>("max", [](T a, T b) { return a > b || std::isnan(b) ? a : b; });
    define_float<T>("min.NaN", [](T a, T b) { return a < b || std::isnan(a) ? a : b; });
    define_float<T>("max.NaN", [](T a, T b) { return a > b || std::isnan(a) ? a : b; });
}

// With a NaN, the comparisons that end in "u" are true and the others false.
template <class T>
void define_float_comparisons() {
    define_float<T>("setp.eq", [](T a, T b) { return a == b; });
    define_float<T>("setp.ne", [](T a, T b) { return a < b || a > b; });
    define_float<T>("setp.lt", [](T a, T b) { return a < b; });
    define_float<T>("setp.le", [](T a, T b) { return a <= b; });
    define_float<T>("setp.gt", [](T a, T b) { return a > b; });
    define_float<T>("setp.ge", [](T a, T b) { return a >= b; });
    define_float<T>("setp.equ", [](T a, T b) { return !(a < b || a > b); });
    define_float<T>("setp.neu", [](T a, T b) { return a != b; });
    define_float<T>("setp.ltu", [](T a, T b) { return !(a >= b); });
    define_float<T>("setp.leu", [](T a, T b) { return !(a > b); });
    define_float<T>("setp.gtu", [](T a, T b) { return !(a <= b); });
    define_float<T>("setp.geu", [](T a, T b) { return !(a < b); });
    define_float<T>("setp.nan", [](T a, T b) { return std::isunordered(a, b); });
    define_float<T>("setp.num", [](T a, T b) { return !std::isunordered(a, b); });
}

inline double upper_word_of(double value) {
    return std::bit_cast<double>(std::bit_cast<uint64_t>(flushed(value)) & 0xFFFFFFFF00000000);
}

inline void define_approximations() {
    define_float<float>("ex2.approx", [](float a) { return std::exp2(a); });
    define_float<float>("lg2.approx", [](float a) { return std::log2(a); });
    define_float<float>("sin.approx", [](float a) { return std::sin(a); });
    define_float<float>("cos.approx", [](float a) { return std::cos(a); });
    define_float<float>("tanh.approx", [](float a) { return std::tanh(a); });
    define_float<float>("rcp.approx", [](float a) { return 1 / a; });
    define_float<float>("sqrt.approx", [](float a) { return std::sqrt(a); });
    define_float<float>("div.approx", [](float a, float b) { return a * flushed(1 / b); });
    define_float<float>("div.full", [](float a, float b) { return a / b; });

    // First guesses, which read and write only the upper 32 bits.
    define("rcp.approx.ftz.f64", [](double a) { return upper_word_of(1 / upper_word_of(a)); });
    define("rsqrt.approx.ftz.f64", [](double a) { return upper_word_of(1 / std::sqrt(upper_word_of(a))); });
}

inline void define_floats() {
    define_float_arithmetic<float>();
    define_float_arithmetic<double>();
    define_float_comparisons<float>();
    define_float_comparisons<double>();
    define_approximations();
}
