// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_RUN_H
#define HARNESS_RUN_H

#include "placement.h"
#include "traffic.h"

#include "ns3/object-factory.h"

#include <iostream>

namespace ns3::harness
{

/**
 * The main function of an engine.
 *
 * Network is built from the options and the placement, takes messages through Offer, and has the
 * trace sources uplinkEnded, ackEnded and messageSettled.
 */
template <typename Network>
int
Run(int argc, char* argv[])
{
    try
    {
        const Options options(argc, argv);
        Simulator::SetScheduler(ObjectFactory("ns3::PriorityQueueScheduler"));
        const Placement placement(options);
        Traffic traffic(options, placement.devices);
        TraceWriter writer(traffic.windowStartS, traffic.windowEndS);
        writer.WriteNodes(placement.devices, placement.gateways);

        Network network(options, placement);
        auto& sources = network.Sources();
        sources.uplinkEnded.ConnectWithoutContext(MakeCallback(&TraceWriter::WriteUplink, &writer));
        sources.ackEnded.ConnectWithoutContext(MakeCallback(&TraceWriter::WriteAck, &writer));
        sources.messageSettled.ConnectWithoutContext(
            MakeCallback(&TraceWriter::WriteMessage, &writer));
        sources.messageSettled.ConnectWithoutContext(MakeCallback(&Traffic::Settle, &traffic));
        traffic.Start([&network](const MessageRecord& message) { network.Offer(message); });

        Simulator::Run();
        traffic.CheckAllSettled();
        writer.Close();
        Simulator::Destroy();
        return 0;
    }
    catch (const std::exception& error)
    {
        std::cerr << error.what() << std::endl;
        std::_Exit(1); // ns-3's static destructors could bury the message under a crash.
    }
}

} // namespace ns3::harness

#endif
