// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_INTERFERENCE_H
#define HARNESS_INTERFERENCE_H

#include "../common/data-rates.h"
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
    uint8_t dataRate;
};

/// Decides whether a frame that a receiver followed to its end can be decoded.
class InterferenceRule
{
  public:
    explicit InterferenceRule(const Options& options);

    /// How many times stronger a frame must be than those of another data rate.
    double Isolation(uint8_t wantedDataRate, uint8_t otherDataRate) const
    {
        return m_isolation[wantedDataRate][otherDataRate];
    }

    /// Whether frames of one data rate can harm those of another at all.
    bool Couples(uint8_t wantedDataRate, uint8_t otherDataRate) const;

    bool AnyOverlapIsFatal() const
    {
        return m_rule == Rule::ANY_OVERLAP;
    }

    Outcome Judge(const Transmission& wanted,
                  double powerMw,
                  bool atDevice,
                  const std::vector<Interferer>& interferers);

  private:
    using ByDataRate = std::array<double, MAX_DATA_RATES>;

    enum class Rule
    {
        ANY_OVERLAP,
        ENERGY,
        THRESHOLD,
        PROBABILITY,
    };

    /// Power of each data rate, averaged over the wanted frame.
    static ByDataRate MeanPowersMw(const Transmission& wanted,
                                   const std::vector<Interferer>& interferers);

    /// Power of each data rate at its worst instant.
    static ByDataRate PeakPowersMw(const Transmission& wanted,
                                   const std::vector<Interferer>& interferers);

    bool Survives(const Transmission& wanted,
                  double powerMw,
                  bool atDevice,
                  const std::vector<Interferer>& interferers);

    Rule m_rule;
    size_t m_dataRates;
    std::array<ByDataRate, MAX_DATA_RATES> m_isolation{}; ///< Power ratio needed, [wanted][other].
    double m_noiseMw;
    double m_uplinkCaptureProbability;
    double m_ackCaptureProbability;
    double m_frameLossProbability;
    RandomStream m_random;
};

} // namespace ns3::harness

#endif
