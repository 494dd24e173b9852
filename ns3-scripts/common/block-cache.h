// SPDX-License-Identifier: GPL-2.0-only

// Replaces new and delete, in ns-3's libraries too. Every block comes from malloc, so a delete that
// is not told the size can free it. Only for a program of one translation unit, as the engines are.

#ifndef HARNESS_BLOCK_CACHE_H
#define HARNESS_BLOCK_CACHE_H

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

namespace ns3::harness
{

/**
 * From now on, this thread's delete keeps small blocks for new to hand out again.
 *
 * Each frame makes and frees many objects, and this takes a fraction of malloc's time. It also
 * hides a use after free from memory checkers, so the module's plain path, which runs untested
 * versions, does without.
 */
inline void
ReuseFreedBlocks()
{
    g_reusesBlocks = true;
}

} // namespace ns3::harness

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

#endif
