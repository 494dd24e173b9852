// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_RANDOM_STREAMS_H
#define HARNESS_RANDOM_STREAMS_H

#include "mrg32k3a.h"

#include "ns3/rng-seed-manager.h"

#include <cmath>

namespace ns3::harness
{

/// One stream per purpose, so that runs with one seed share positions and arrivals even where
/// their scenarios or engines differ.
enum class Stream : int64_t
{
    PLACEMENT,
    ARRIVALS,
    CHANNEL_CHOICE,
    RETRY_TIMER,
    FADING,
    RECEPTION,
    MOVEMENT,
    SHADOWING,
    INDOORS,
    MOVERS,
};

/// The numbers of an ns-3 random variable that is given this stream.
class RandomStream
{
  public:
    explicit RandomStream(Stream stream)
        : m_generator(RngSeedManager::GetSeed(),
                      FIRST_ASSIGNED + static_cast<uint64_t>(stream),
                      RngSeedManager::GetRun())
    {
        // As such a variable does. The module's streams follow, so each seed's results rest on it.
        RngSeedManager::GetNextStreamIndex();
    }

    /// Uniform on (0, 1).
    double Uniform()
    {
        return m_generator.Uniform();
    }

    /// Exponential with mean 1.
    double Exponential()
    {
        return -std::log(Uniform());
    }

  private:
    /// ns-3 hands out the streams below it by itself.
    static constexpr uint64_t FIRST_ASSIGNED = uint64_t{1} << 63;

    Mrg32k3a m_generator;
};

} // namespace ns3::harness

#endif
