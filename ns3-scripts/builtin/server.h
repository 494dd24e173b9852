// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_SERVER_H
#define HARNESS_SERVER_H

#include "gateway.h"

namespace ns3::harness
{

/// The gateways through which a device can be answered, strongest first, as (power, gateway).
using ReplyPaths = std::vector<std::pair<double, uint16_t>>;

/// The network server with its gateways: merges their copies of a frame and sends the ACKs.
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

    /// Starts the ACK on the best gateway that may send now; null if none may.
    Transmission* SendAck(FrameRecord record,
                          uint16_t channel,
                          uint8_t rate,
                          const ReplyPaths& paths);

  private:
    const Placement& m_placement;
    RadioChannel& m_channel;
    std::vector<Gateway> m_gateways;
    bool m_keepEarlierPaths;
};

} // namespace ns3::harness

#endif
