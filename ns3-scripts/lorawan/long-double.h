// SPDX-License-Identifier: GPL-2.0-only

// Replaces the runtime's conversions between long double and whole numbers, in ns-3's libraries
// too. The results are the same. Only for a program of one translation unit, as the engines are.
//
// Each of ns-3's conversions between seconds and Time calls them, and the module makes dozens for a
// frame. The runtime's versions switch the processor's rounding mode to and fro, which is slow.

#ifndef HARNESS_LONG_DOUBLE_H
#define HARNESS_LONG_DOUBLE_H

#include <cmath>
#include <cstdint>
#include <cstring>

#if defined(__x86_64__) && defined(__GLIBC__) && __LDBL_MANT_DIG__ == 64

namespace ns3::harness
{

/// The x87's 80 bits: the magnitude is significand x 2^(exponent - 63).
struct LongDoubleParts
{
    explicit LongDoubleParts(const long double& value)
    {
        constexpr int bias = 16383;
        uint16_t top;
        std::memcpy(&significand, &value, sizeof(significand));
        std::memcpy(&top, reinterpret_cast<const char*>(&value) + sizeof(significand), sizeof(top));
        negative = top >> 15;
        exponent = (top & 0x7fff) - bias;
    }

    /// The magnitude, rounded towards zero. C++ leaves it undefined from 2^128 on.
    __uint128_t Whole() const
    {
        return exponent < 0     ? 0
               : exponent < 64  ? significand >> (63 - exponent)
               : exponent < 128 ? __uint128_t{significand} << (exponent - 63)
                                : ~__uint128_t{0};
    }

    uint64_t significand;
    int exponent;
    bool negative;
};

} // namespace ns3::harness

extern "C" __int128_t
__fixxfti(long double value)
{
    const ns3::harness::LongDoubleParts parts(value);
    return parts.negative ? -parts.Whole() : parts.Whole();
}

extern "C" long double
__floatuntixf(__uint128_t value)
{
    const uint64_t high = value >> 64;
    const uint64_t low = value;
    // Both halves are exact, so the sum is rounded once.
    return high ? high * 0x1p64L + low : low;
}

extern "C" long double
modfl(long double value, long double* whole) noexcept
{
    const ns3::harness::LongDoubleParts parts(value);
    if (parts.exponent >= 63)
    {
        *whole = value;
        return std::isnan(value) ? value : parts.negative ? -0.0L : 0.0L;
    }
    const long double magnitude = static_cast<int64_t>(parts.Whole());
    *whole = parts.negative ? -magnitude : magnitude;
    return parts.negative ? -(-value - magnitude) : value - magnitude;
}

#endif

#endif
