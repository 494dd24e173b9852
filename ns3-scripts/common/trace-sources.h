// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_TRACE_SOURCES_H
#define HARNESS_TRACE_SOURCES_H

#include "trace-writer.h"

#include "ns3/traced-callback.h"

namespace ns3::harness
{

/// What an engine tells the trace writer.
struct TraceSources
{
    TracedCallback<FrameRecord, const std::vector<Arrival>&> uplinkEnded;
    TracedCallback<FrameRecord, const Arrival&> ackEnded;
    TracedCallback<const MessageRecord&> messageSettled;
};

} // namespace ns3::harness

#endif
