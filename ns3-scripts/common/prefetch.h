// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_PREFETCH_H
#define HARNESS_PREFETCH_H

#include <cstddef>
#include <cstdint>
#include <cstring>

namespace ns3::harness
{

/// Starts fetching an object into the processor's cache, since a city's devices do not fit there.
inline void
Prefetch(const void* object, size_t bytes)
{
    constexpr size_t lineBytes = 64;
    const char* first = static_cast<const char*>(object);
    for (size_t at = 0; at < bytes; at += lineBytes)
    {
        __builtin_prefetch(first + at);
    }
    __builtin_prefetch(first + bytes - 1);
    asm volatile(""); // Or the compiler finds no effect here, and drops the call.
}

/**
 * The same for the start of whatever an object's private members point to.
 *
 * A word counts as a pointer if it is an address near the object. A wrong guess only wastes time,
 * since a prefetch never faults.
 */
template <typename Object>
void
PrefetchPointees(const Object& object)
{
    constexpr uintptr_t nearBytes = uintptr_t{1} << 31;
    constexpr size_t smallObjectBytes = 48;
    constexpr size_t words = sizeof(Object) / sizeof(uintptr_t);
    const auto own = reinterpret_cast<uintptr_t>(&object);
    uintptr_t addresses[words];
    size_t found = 0;
    for (size_t word = 0; word < words; ++word)
    {
        uintptr_t value;
        std::memcpy(&value,
                    reinterpret_cast<const char*>(&object) + word * sizeof(value),
                    sizeof(value));
        addresses[found] = value;
        // Without a branch, which would be mispredicted.
        found += (value - own + nearBytes < 2 * nearBytes) & (value - own >= sizeof(Object));
    }
    for (size_t index = 0; index < found; ++index)
    {
        Prefetch(reinterpret_cast<const void*>(addresses[index]), smallObjectBytes);
    }
}

} // namespace ns3::harness

#endif
