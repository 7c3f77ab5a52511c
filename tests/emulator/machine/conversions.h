// The meanings of `cvt`, whose name ends with the type that it makes and then the type that it reads.
#pragma once

#include "floats.h"

// A float beyond an integer type's range gives the nearest end. NaN gives 0, or the top bit if a type has 64 bits.
template <class To, class From>
To clamped(From value) {
    using Limits = std::numeric_limits<To>;
    if constexpr (std::is_integral_v<To>) {
        bool is_wide = sizeof(From) == 8 || sizeof(To) == 8;
        if (std::isnan(value)) return is_wide ? To(1) << (8 * sizeof(To) - 1) : 0;
        if (value <= From(Limits::min())) return Limits::min();
        if (value >= From(Limits::max())) return Limits::max();
    }
    return To(value);
}

template <class To, class From, class Formula>
void define_conversion(Name name, Formula formula) {
    const std::string types = suffix<To>() + suffix<From>();
    define(name + types, formula);
    if constexpr (std::is_same_v<From, float> || (std::is_same_v<To, float> && std::is_same_v<From, double>)) {
        define_flushing(name + ".ftz" + types, &Formula::operator());
    }
}

// To a whole number: the nearest, towards zero, down or up.
template <class To, class From>
void define_roundings() {
    define_conversion<To, From>("cvt.rni", [](From a) { return clamped<To>(std::nearbyint(a)); });
    define_conversion<To, From>("cvt.rzi", [](From a) { return clamped<To>(std::trunc(a)); });
    define_conversion<To, From>("cvt.rmi", [](From a) { return clamped<To>(std::floor(a)); });
    define_conversion<To, From>("cvt.rpi", [](From a) { return clamped<To>(std::ceil(a)); });
}

template <class From, class... To>
void define_casts() {
    (define_conversion<To, From>("cvt", [](From a) { return To(a); }), ...);
}

template <class... Integers>
void define_integer_casts() {
    (define_casts<Integers, Integers..., float, double>(), ...);
}

template <class From>
void define_from_float() {
    define_casts<From, float, double>();
    define_roundings<From, From>();
    define_roundings<int16_t, From>();
    define_roundings<int32_t, From>();
    define_roundings<int64_t, From>();
    define_roundings<uint32_t, From>();
    define_roundings<uint64_t, From>();
}

inline void define_conversions() {
    define_integer_casts<int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t>();
    define_from_float<float>();
    define_from_float<double>();
    define("cvt.sat.f32.f32", [](float a) { return a > 0 ? std::min(a, 1.0f) : 0.0f; });
    define("cvt.ftz.sat.f32.f32", [](float a) { return flushed(a) > 0 ? std::min(a, 1.0f) : 0.0f; });
}
