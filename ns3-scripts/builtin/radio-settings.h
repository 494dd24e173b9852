// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_RADIO_SETTINGS_H
#define HARNESS_RADIO_SETTINGS_H

#include "../common/band-plan.h"
#include "../common/placement.h"

#include <array>

namespace ns3::harness
{

/// What differs between data rates.
struct DataRate
{
    uint8_t sf;
    Ticks uplinkAirtime;
    Ticks ackAirtime;
    Ticks window; ///< How long a receive window stays open when nothing arrives.
    double gatewaySensitivityMw;
    double deviceSensitivityMw;
};

/// When each sub-band of one transmitter is free again.
using SubBandClocks = std::array<Ticks, MAX_SUB_BANDS>;

/// The settings that devices, gateways and the channel share.
struct RadioSettings
{
    static constexpr Ticks RX1_DELAY = 1'000'000'000;
    static constexpr Ticks RX2_DELAY = 2'000'000'000;

    explicit RadioSettings(const Options& options)
        : plan(options),
          txPowerMw(FromDecibels(options.Number("tx_power_dbm"))),
          rx2PowerMw(FromDecibels(options.Number("rx2_power_dbm"))),
          iqInversion(options.Flag("iq_inversion")),
          m_rx2Sf(options.Is("rx2_sf", "uplink") ? 0 : options.Number("rx2_sf")),
          m_offTimeFromStart(options.Is("off_time_from", "start"))
    {
        const auto uplinkS = options.Numbers("rate_airtime_s");
        const auto ackS = options.Numbers("rate_ack_airtime_s");
        const auto windowS = options.Numbers("rate_window_s");
        const auto gatewayDbm = options.Numbers("rate_gateway_sensitivity_dbm");
        const auto deviceDbm = options.Numbers("rate_device_sensitivity_dbm");
        for (size_t rate = 0; rate < RATES; ++rate)
        {
            rates[rate] = {static_cast<uint8_t>(rate == WIDEBAND_RATE ? 7 : 7 + rate),
                           ToTicks(uplinkS.at(rate)),
                           ToTicks(ackS.at(rate)),
                           ToTicks(windowS.at(rate)),
                           FromDecibels(gatewayDbm.at(rate)),
                           FromDecibels(deviceDbm.at(rate))};
        }
    }

    uint8_t Rx2Rate(uint8_t uplinkRate) const
    {
        return m_rx2Sf == 0 ? uplinkRate : m_rx2Sf - 7;
    }

    /// From the start of a frame until its sub-band may be used again.
    Ticks HoldTime(Ticks airtime, double dutyCycle) const
    {
        return std::llround(airtime / dutyCycle) - (m_offTimeFromStart ? airtime : 0);
    }

    BandPlan plan;
    std::array<DataRate, RATES> rates;
    double txPowerMw;
    double rx2PowerMw;
    bool iqInversion;

  private:
    uint8_t m_rx2Sf;
    bool m_offTimeFromStart;
};

} // namespace ns3::harness

#endif
