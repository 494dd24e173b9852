// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_BLOCK_CACHE_H
#define HARNESS_BLOCK_CACHE_H

namespace ns3::harness
{

/**
 * From now on, this thread's delete keeps small blocks for new to hand out again.
 *
 * The module makes and frees dozens of objects for each frame, and this takes a fraction of
 * malloc's time. It also hides a use after free from memory checkers, so the plain path, which
 * runs untested versions, does without.
 */
void ReuseFreedBlocks();

} // namespace ns3::harness

#endif
