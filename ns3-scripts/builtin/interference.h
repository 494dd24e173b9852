// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_INTERFERENCE_H
#define HARNESS_INTERFERENCE_H

#include "../common/random-streams.h"
#include "transmission.h"

#include <array>

namespace ns3::harness
{

/// A frame that overlaps the wanted one, as one receiver sees it.
struct Interferer
{
    Ticks start;
    Ticks end;
    double powerMw;
    uint8_t sf;
};

/// Decides whether a frame that a receiver followed to its end can be decoded.
class InterferenceRule
{
  public:
    explicit InterferenceRule(const Options& options);

    /// Whether frames of one SF can harm those of another at all.
    bool Couples(uint8_t wantedSf, uint8_t otherSf) const;

    bool AnyOverlapIsFatal() const
    {
        return m_rule == Rule::ANY_OVERLAP;
    }

    Outcome Judge(const Transmission& wanted,
                  double powerMw,
                  bool atDevice,
                  const std::vector<Interferer>& interferers);

  private:
    enum class Rule
    {
        ANY_OVERLAP,
        ENERGY,
        THRESHOLD,
        PROBABILITY,
    };

    /// Power of each SF, averaged over the wanted frame.
    static std::array<double, 6> MeanPowersMw(const Transmission& wanted,
                                              const std::vector<Interferer>& interferers);

    /// Power of each SF at its worst instant.
    static std::array<double, 6> PeakPowersMw(const Transmission& wanted,
                                              const std::vector<Interferer>& interferers);

    bool Survives(const Transmission& wanted,
                  double powerMw,
                  bool atDevice,
                  const std::vector<Interferer>& interferers);

    Rule m_rule;
    std::array<std::array<double, 6>, 6> m_isolation; ///< Power ratio needed, [wanted][other].
    double m_noiseMw;
    double m_uplinkCaptureProbability;
    double m_ackCaptureProbability;
    double m_frameLossProbability;
    RandomStream m_random;
};

} // namespace ns3::harness

#endif
