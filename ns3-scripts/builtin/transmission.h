// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_TRANSMISSION_H
#define HARNESS_TRANSMISSION_H

#include "../common/options.h"
#include "../common/trace-writer.h"

#include "ns3/vector.h"

#include <algorithm>

namespace ns3::harness
{

/// A frame on the air.
struct Transmission
{
    bool IsUplink() const
    {
        return record.window == Window::UPLINK;
    }

    Ticks Overlap(const Transmission& other) const
    {
        return std::min(end, other.end) - std::max(start, other.start);
    }

    Ticks start;
    Ticks end;
    uint16_t channel;
    uint8_t rate;
    double powerMw;
    Vector origin;
    FrameRecord record;
    std::vector<Arrival> arrivals; ///< By gateway. DECODED means "so far" until the frame ends.
    std::vector<uint8_t> ignored;  ///< By gateway: whether it is left out as an interferer.
};

} // namespace ns3::harness

#endif
