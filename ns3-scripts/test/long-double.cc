// SPDX-License-Identifier: GPL-2.0-only

// For the tests: prints the conversions of numbers of every size, so that a build with the
// replacements can be held against one without.

#include <cmath>
#include <cstdint>
#include <cstdio>
#include <random>

/// Through volatile, so that the compiler leaves the work to the runtime.
static void
PrintWhole(long double given)
{
    long double (*volatile split)(long double, long double*) = modfl;
    volatile long double value = given;
    long double whole;
    const long double fraction = split(value, &whole);
    std::printf("%La %La", whole, fraction);
    if (std::fabs(given) < 0x1p127L)
    {
        const __uint128_t bits = static_cast<__int128_t>(value);
        std::printf(" %llx %llx",
                    static_cast<unsigned long long>(bits >> 64),
                    static_cast<unsigned long long>(bits));
    }
    std::puts("");
}

int
main()
{
    std::mt19937_64 random;
    for (const long double special : {0.0L, 0x1p-16400L, 1e4000L, HUGE_VALL, std::nanl("")})
    {
        PrintWhole(special);
        PrintWhole(-special);
    }
    for (int exponent = -140; exponent < 70; ++exponent)
    {
        for (const uint64_t digits : {uint64_t{1} << 63, ~uint64_t{0}, uint64_t{random()}})
        {
            PrintWhole(std::ldexp(static_cast<long double>(digits), exponent));
            PrintWhole(-std::ldexp(static_cast<long double>(digits), exponent));
        }
    }
    for (int shift = 0; shift < 128; ++shift)
    {
        const __uint128_t high = __uint128_t{random()} << 64;
        constexpr uint64_t tie = uint64_t{1} << 63;
        for (const __uint128_t digits : {high | random(), high | tie, ~__uint128_t{0}})
        {
            volatile __uint128_t value = digits >> shift;
            std::printf("%La\n", static_cast<long double>(value));
        }
    }
}
