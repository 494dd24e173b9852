// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_MAC_POOL_H
#define HARNESS_MAC_POOL_H

#include "../common/prefetch.h"
#include "device-mac.h"

#include <deque>

namespace ns3::harness
{

/**
 * Lends a MAC to each device for as long as it has messages.
 *
 * Most devices of a large network are idle, and then only their duty cycles' clocks take memory.
 * With parallel buffers, each message has a MAC and fresh clocks of its own.
 */
class MacPool
{
  public:
    MacPool(MacContext& context, size_t devices)
        : m_context(context),
          m_byMessage(context.buffer == Buffer::PARALLEL),
          m_subBands(context.radio.plan.uplinkSubBands),
          m_lent(devices),
          m_clocks(devices * (1 + m_subBands))
    {
    }

    /// The one that is to take the device's next message.
    DeviceMac& For(uint32_t device)
    {
        if (m_lent[device])
        {
            return *m_lent[device];
        }
        if (m_idle.empty())
        {
            m_idle.push_back(&m_all.emplace_back(m_context, *this));
        }
        DeviceMac& mac = *m_idle.back();
        m_idle.pop_back();
        const Ticks* clocks = ClocksOf(device);
        mac.freeAt.aggregate = clocks[0];
        std::copy_n(clocks + 1, m_subBands, mac.freeAt.subBands.begin());
        m_lent[device] = m_byMessage ? nullptr : &mac;
        return mac;
    }

    void TakeBack(DeviceMac& mac, uint32_t device)
    {
        m_idle.push_back(&mac);
        if (!m_byMessage)
        {
            Ticks* clocks = ClocksOf(device);
            clocks[0] = mac.freeAt.aggregate;
            std::copy_n(mac.freeAt.subBands.begin(), m_subBands, clocks + 1);
            m_lent[device] = nullptr;
        }
    }

    /// A device is about to get a message.
    void Expect(uint32_t device)
    {
        Prefetch(&m_lent[device], sizeof(DeviceMac*));
        Prefetch(ClocksOf(device), (1 + m_subBands) * sizeof(Ticks));
    }

  private:
    Ticks* ClocksOf(uint32_t device)
    {
        return &m_clocks[device * (1 + m_subBands)];
    }

    MacContext& m_context;
    bool m_byMessage;
    size_t m_subBands;
    std::deque<DeviceMac> m_all; ///< A deque, because scheduled events point into it.
    std::vector<DeviceMac*> m_idle;
    std::vector<DeviceMac*> m_lent; ///< By device; null for an idle one.
    std::vector<Ticks> m_clocks;    ///< By device: the aggregate one, then each uplink sub-band's.
};

} // namespace ns3::harness

#endif
