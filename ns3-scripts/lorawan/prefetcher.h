// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_PREFETCHER_H
#define HARNESS_PREFETCHER_H

#include "../common/prefetch.h"
#include "../common/scheduler.h"
#include "deployment.h"

namespace ns3::harness
{

/**
 * Brings a device's objects into the processor's cache just before its turn. It changes no result.
 *
 * The module spreads a device over dozens of small objects, which have left the cache by its next
 * frame. Waiting for each in turn takes far longer than asking for all at once. So the main ones
 * are fetched when an event of the device is next, and what they point to when that event begins.
 */
class Prefetcher : public EventWatcher
{
  public:
    explicit Prefetcher(const Deployment& deployment)
        : m_fetched(deployment.devices.size())
    {
        const auto& statuses = deployment.server->GetNetworkStatus()->m_endDeviceStatuses;
        for (const Radio& radio : deployment.devices)
        {
            m_devices.push_back({static_cast<const Mac*>(PeekPointer(radio.mac)),
                                 static_cast<const Phy*>(PeekPointer(radio.phy)),
                                 PeekPointer(radio.site),
                                 &statuses.at(lorawan::LoraDeviceAddress(radio.site->index))});
        }
    }

    /// The server is about to look the device up, and a retry will use the same packet.
    void OnUplink(uint32_t index, const Ptr<Packet>& packet)
    {
        m_devices[index].lastSent = packet;
        Prefetch(PeekPointer(*m_devices[index].atServer), sizeof(lorawan::EndDeviceStatus));
    }

    void OnEvent(uint32_t context, uint32_t nextContext) override
    {
        ++m_events;
        FetchMainObjects(DeviceOf(context));
        FetchTheRest(DeviceOf(context));
        FetchMainObjects(DeviceOf(nextContext));
    }

  private:
    using Mac = lorawan::ClassAEndDeviceLorawanMac;
    using Phy = lorawan::SimpleEndDeviceLoraPhy;

    /// An object stays in the cache for at least this many, which are some 30 frames.
    static constexpr uint32_t CACHED_FOR_EVENTS = 500;

    struct Objects
    {
        const Mac* mac;
        const Phy* phy;
        const Site* site;
        const Ptr<lorawan::EndDeviceStatus>* atServer;
        Ptr<const Packet> lastSent{};
    };

    struct Fetched
    {
        uint32_t atEvent = 0;
        bool whole = true;
    };

    void FetchMainObjects(uint32_t index)
    {
        if (index >= m_fetched.size() || m_events - m_fetched[index].atEvent < CACHED_FOR_EVENTS)
        {
            return;
        }
        m_fetched[index] = {m_events, false};
        const Objects& device = m_devices[index];
        Prefetch(device.mac, sizeof(Mac));
        Prefetch(device.phy, sizeof(Phy));
        Prefetch(device.site, sizeof(Site));
        if (device.lastSent)
        {
            Prefetch(PeekPointer(device.lastSent), sizeof(Packet));
        }
    }

    void FetchTheRest(uint32_t index)
    {
        if (index >= m_fetched.size() || std::exchange(m_fetched[index].whole, true))
        {
            return;
        }
        const Objects& device = m_devices[index];
        PrefetchPointees(*device.mac);
        PrefetchPointees(*device.phy);
        if (device.lastSent)
        {
            PrefetchPointees(*device.lastSent);
        }
    }

    std::vector<Objects> m_devices;
    std::vector<Fetched> m_fetched; ///< Apart from those, to stay in the cache itself.
    uint32_t m_events = 0;
};

} // namespace ns3::harness

#endif
