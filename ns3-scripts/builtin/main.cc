// SPDX-License-Identifier: GPL-2.0-only

// The built-in engine: LoRaWAN Class A on stock ns-3.

#include "../common/run.h"
#include "device-mac.h"

namespace ns3::harness
{

class BuiltinNetwork
{
  public:
    BuiltinNetwork(const Options& options, const Placement& placement)
        : m_devices(placement.devices),
          m_radio(options),
          m_channel(options, m_radio, placement),
          m_server(options, m_radio, placement, m_channel),
          m_context(options, m_radio, m_channel, m_server)
    {
        if (m_context.buffer != Buffer::PARALLEL)
        {
            for (const auto& device : m_devices)
            {
                m_macs.emplace_back(m_context, RateOf(device));
            }
        }
    }

    TraceSources& Sources()
    {
        return m_context.sources;
    }

    void Offer(const MessageRecord& message)
    {
        (m_context.buffer == Buffer::PARALLEL ? FreshMac(message.device) : m_macs[message.device])
            .Offer(message);
    }

  private:
    /// A MAC with no history, so that the message is unaffected by the device's others.
    DeviceMac& FreshMac(uint32_t device)
    {
        const uint8_t rate = RateOf(m_devices[device]);
        if (m_context.idle.empty())
        {
            return m_macs.emplace_back(m_context, rate);
        }
        DeviceMac* mac = m_context.idle.back();
        m_context.idle.pop_back();
        std::destroy_at(mac);
        return *std::construct_at(mac, m_context, rate);
    }

    const std::vector<DeviceRecord>& m_devices;
    RadioSettings m_radio;
    RadioChannel m_channel;
    Server m_server;
    MacContext m_context;
    std::deque<DeviceMac> m_macs; ///< A deque, because scheduled events point into it.
};

} // namespace ns3::harness

int
main(int argc, char* argv[])
{
    return ns3::harness::Run<ns3::harness::BuiltinNetwork>(argc, argv);
}
