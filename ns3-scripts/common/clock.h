// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_CLOCK_H
#define HARNESS_CLOCK_H

#include "units.h"

#include "ns3/simulator.h"

namespace ns3::harness
{

inline Ticks
NowTicks()
{
    return Simulator::Now().GetTimeStep();
}

/// Or now, if that time has passed. ns-3 allocates once for a lambda, and twice for a method.
template <typename Lambda>
void
ScheduleAt(Ticks time, Lambda action)
{
    Simulator::Schedule(TimeStep(std::max<Ticks>(time - NowTicks(), 0)), action);
}

} // namespace ns3::harness

#endif
