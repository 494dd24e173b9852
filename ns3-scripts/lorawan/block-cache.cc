// SPDX-License-Identifier: GPL-2.0-only

// Replaces new and delete, in ns-3's libraries too. Every block comes from malloc, so a delete that
// is not told the size can free it.

#include "block-cache.h"

#include <cstdlib>
#include <new>
#include <utility>

namespace
{

struct FreeBlock
{
    FreeBlock* next;
};

constexpr size_t LARGEST_KEPT_BYTES = 256;

/// Blocks have 8, 24, 40, ... bytes, which are the sizes that malloc rounds up to anyway.
constexpr size_t
SizeClassOf(size_t bytes)
{
    return (bytes + 7) / 16;
}

thread_local bool g_reusesBlocks = false;
thread_local FreeBlock* g_freeBlocks[SizeClassOf(LARGEST_KEPT_BYTES) + 1];

} // namespace

void
ns3::harness::ReuseFreedBlocks()
{
    g_reusesBlocks = true;
}

void*
operator new(size_t bytes, const std::nothrow_t&) noexcept
{
    if (bytes <= LARGEST_KEPT_BYTES)
    {
        if (FreeBlock*& first = g_freeBlocks[SizeClassOf(bytes)])
        {
            return std::exchange(first, first->next);
        }
        bytes = 16 * SizeClassOf(bytes) + 8;
    }
    return std::malloc(bytes);
}

void*
operator new(size_t bytes)
{
    if (void* block = operator new(bytes, std::nothrow))
    {
        return block;
    }
    throw std::bad_alloc();
}

void
operator delete(void* block) noexcept
{
    std::free(block);
}

void
operator delete(void* block, size_t bytes) noexcept
{
    if (!g_reusesBlocks || !block || bytes > LARGEST_KEPT_BYTES)
    {
        std::free(block);
        return;
    }
    FreeBlock*& first = g_freeBlocks[SizeClassOf(bytes)];
    first = new (block) FreeBlock{first};
}
