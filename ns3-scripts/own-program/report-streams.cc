// SPDX-License-Identifier: GPL-2.0-only

// Linked into a user's program. At its exit, notes the seed and run number that were in force, so
// that the harness can tell runs that the program made copies of each other.

#include <cstdint>
#include <cstdio>

namespace ns3
{

/// Declared here, and weak, so that a program that uses no ns-3 still loads none.
class RngSeedManager
{
  public:
    __attribute__((weak)) static uint32_t GetSeed();
    __attribute__((weak)) static uint64_t GetRun();
};

} // namespace ns3

namespace
{

struct StreamReport
{
    // Opened at the start, since the program may change its directory.
    std::FILE* file = &ns3::RngSeedManager::GetRun ? std::fopen(".streams", "w") : nullptr;

    ~StreamReport()
    {
        if (file)
        {
            std::fprintf(file,
                         "seed %lu, run %llu",
                         static_cast<unsigned long>(ns3::RngSeedManager::GetSeed()),
                         static_cast<unsigned long long>(ns3::RngSeedManager::GetRun()));
            std::fclose(file);
        }
    }
} g_report;

} // namespace
