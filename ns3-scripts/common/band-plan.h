// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_BAND_PLAN_H
#define HARNESS_BAND_PLAN_H

#include "options.h"

namespace ns3::harness
{

/// Uplink sub-bands, and one more for RX2.
constexpr size_t MAX_SUB_BANDS = 7;

struct SubBand
{
    uint16_t firstChannel;
    uint16_t channels;
    double dutyCycle;
};

/// Channels in rising frequency, grouped in sub-bands. RX2 is the last of both.
struct BandPlan
{
    explicit BandPlan(const Options& options)
    {
        for (const double frequencyHz : options.Numbers("channel_hz"))
        {
            channelHz.push_back(frequencyHz);
        }
        const auto channels = options.Numbers("band_channels");
        const auto dutyCycles = options.Numbers("band_duty_cycle");
        for (size_t band = 0; band < channels.size(); ++band)
        {
            subBands.push_back({static_cast<uint16_t>(subBandOfChannel.size()),
                                static_cast<uint16_t>(channels[band]),
                                dutyCycles.at(band)});
            subBandOfChannel.insert(subBandOfChannel.end(), channels[band], band);
        }
        if (subBands.size() > MAX_SUB_BANDS || subBandOfChannel.size() != channelHz.size())
        {
            throw std::invalid_argument("--band_channels does not fit --channel_hz");
        }
    }

    size_t UplinkSubBands() const
    {
        return subBands.size() - 1;
    }

    uint16_t Rx2Channel() const
    {
        return channelHz.size() - 1;
    }

    std::vector<uint32_t> channelHz;
    std::vector<uint8_t> subBandOfChannel;
    std::vector<SubBand> subBands;
};

} // namespace ns3::harness

#endif
