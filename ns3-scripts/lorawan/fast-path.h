// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_FAST_PATH_H
#define HARNESS_FAST_PATH_H

#include "deployment.h"

#include <deque>

namespace ns3::harness
{

/**
 * Gives a device only the frames that can matter to it.
 *
 * The module's channel hands every frame to every device. Here the devices leave the channel,
 * and each gets a frame only if it arrives while the device is listening. When a device locks on
 * to a frame, those already in the air are replayed to it, with their remaining time, so that
 * they interfere as they would have.
 */
class FastPath
{
  public:
    explicit FastPath(const Deployment& deployment);

    void OnSignal(const Signal& signal, Ptr<Site> sender);

  private:
    using State = lorawan::EndDeviceLoraPhy::State;

    struct InAir
    {
        Signal signal;
        Ptr<Site> sender;
        Ticks start;
        std::vector<uint32_t> givenTo;
    };

    static void OnState(FastPath* self, uint32_t device, State before, State after);
    static void OnLock(FastPath* self, uint32_t device, Ptr<const Packet> packet);

    /// Hands a frame to a device, once: at its arrival if that is still to come, otherwise now,
    /// and only if the device is locked and so cannot lock on to it.
    void Give(InAir& frame, uint32_t device, bool locked);

    const Deployment& m_deployment;
    std::deque<InAir> m_air;
    std::vector<uint32_t> m_listening;
};

} // namespace ns3::harness

#endif
