// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_LOTTERY_H
#define HARNESS_LOTTERY_H

#include "keyed-random.h"
#include "options.h"

namespace ns3::harness
{

/// Picks an exact number of each class's devices, all alike in chance, as they come up in turn.
class Lottery
{
  public:
    Lottery(const Options& options, const std::string& prize, Stream stream)
        : m_wanted(options.Numbers("class_" + prize + "_devices")),
          m_pool(options.Numbers("class_" + prize + "_pool")),
          m_random(stream)
    {
    }

    bool Picks(uint16_t trafficClass)
    {
        double& wanted = m_wanted.at(trafficClass);
        const bool picked = wanted > 0 && m_random.Uniform() * m_pool.at(trafficClass)-- < wanted;
        wanted -= picked;
        return picked;
    }

  private:
    std::vector<double> m_wanted;
    std::vector<double> m_pool;
    KeyedRandom m_random;
};

} // namespace ns3::harness

#endif
