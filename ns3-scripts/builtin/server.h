// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_SERVER_H
#define HARNESS_SERVER_H

#include "gateway.h"

namespace ns3::harness
{

/// The gateways through which a device can be answered, strongest first, as (power, gateway).
using ReplyPaths = std::vector<std::pair<double, uint16_t>>;

/// The network server with its gateways: merges their copies of a frame and answers it.
class Server
{
  public:
    Server(const Options& options,
           const RadioSettings& radio,
           const Placement& placement,
           RadioChannel& channel);

    void OnFrameStart(Transmission& frame);

    /// Returns whether any gateway decoded the frame.
    bool OnFrameEnd(Transmission& frame);

    /// Brings a message's reply paths up to date after a decoded frame.
    void UpdatePaths(const Transmission& uplink, ReplyPaths& paths) const;

    /// Starts a downlink on the best gateway that may send now; null if none may. The record says
    /// what it answers, in which window, and what it carries.
    Transmission* SendDownlink(FrameRecord record,
                               uint16_t channel,
                               uint8_t dataRate,
                               const ReplyPaths& paths);

  private:
    const RadioSettings& m_radio;
    const Placement& m_placement;
    RadioChannel& m_channel;
    std::vector<Gateway> m_gateways;
    std::vector<uint32_t> m_downlinkCounters; ///< By device.
    bool m_keepEarlierPaths;
};

} // namespace ns3::harness

#endif
