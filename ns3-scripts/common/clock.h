// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_CLOCK_H
#define HARNESS_CLOCK_H

#include "scheduler.h"
#include "units.h"

#include "ns3/simulator.h"

namespace ns3::harness
{

inline Ticks
NowTicks()
{
    return TimeQueueScheduler::latestTime; // Simulator::Now takes three calls into a library.
}

/// Or now, if that time has passed. ns-3 allocates once for a lambda, and twice for a method.
template <typename Lambda>
void
ScheduleAt(Ticks time, uint32_t context, Lambda action)
{
    Simulator::ScheduleWithContext(context,
                                   TimeStep(std::max<Ticks>(time - NowTicks(), 0)),
                                   action);
}

/// Without a context.
template <typename Lambda>
void
ScheduleAt(Ticks time, Lambda action)
{
    ScheduleAt(time, Simulator::NO_CONTEXT, action);
}

/// The contexts below it are the numbers of ns-3's nodes.
constexpr uint32_t FIRST_DEVICE_CONTEXT = 1 << 30;

/// It marks a device's event, and those that the module schedules from it, for the prefetcher.
constexpr uint32_t
ContextOf(uint32_t device)
{
    return FIRST_DEVICE_CONTEXT + device;
}

/// Beyond the last device, for any other context.
constexpr uint32_t
DeviceOf(uint32_t context)
{
    return context - FIRST_DEVICE_CONTEXT;
}

} // namespace ns3::harness

#endif
