// SPDX-License-Identifier: GPL-2.0-only

// A program of one's own, for docs/own-programs.md: pure ALOHA on one channel. It prints its
// counts and, with --traces, also writes the harness's trace format.

#include "common/trace-writer.h"

#include "ns3/command-line.h"
#include "ns3/random-variable-stream.h"
#include "ns3/simulator.h"

#include <iostream>
#include <optional>

using namespace ns3;
using namespace ns3::harness;

static double g_ratePps = 1;
static double g_airtimeS = 0.1;
static double g_durationS = 2000;
static uint32_t g_sent = 0;
static uint32_t g_decoded = 0;
static Ptr<ExponentialRandomVariable> g_gaps;
static std::optional<TraceWriter> g_writer;

static void
Record(double startS, bool decoded)
{
    const double endS = startS + g_airtimeS;
    MessageRecord message{g_sent, 0, startS, startS, endS, decoded ? endS : NAN};
    message.attempts = 1;
    message.fate = Fate::SENT;
    g_writer->WriteMessage(message);
    const Arrival arrival{1e-9, decoded ? Outcome::DECODED : Outcome::INTERFERENCE};
    g_writer->WriteUplink({g_sent, g_sent, startS, g_airtimeS}, {arrival});
}

/// A frame survives if the gaps before and after its start both outlast it.
static void
Send(double gapBeforeS)
{
    const double gapAfterS = g_gaps->GetValue(1 / g_ratePps, 0);
    const bool decoded = std::min(gapBeforeS, gapAfterS) > g_airtimeS;
    if (g_writer)
    {
        Record(Now().GetSeconds(), decoded);
    }
    ++g_sent;
    g_decoded += decoded;
    Simulator::Schedule(Seconds(gapAfterS), &Send, gapAfterS);
}

int
main(int argc, char* argv[])
{
    bool traces = false;
    CommandLine arguments;
    arguments.AddValue("rate", "Frames a second", g_ratePps);
    arguments.AddValue("airtime", "Length of a frame (s)", g_airtimeS);
    arguments.AddValue("duration", "Simulated time (s)", g_durationS);
    arguments.AddValue("traces", "Write the harness's traces", traces);
    arguments.Parse(argc, argv);
    if (traces)
    {
        g_writer.emplace(0, g_durationS);
        g_writer->WriteNodes({DeviceRecord{}}, {GatewayRecord{}});
    }

    g_gaps = CreateObject<ExponentialRandomVariable>();
    Send(g_gaps->GetValue(1 / g_ratePps, 0));
    Simulator::Stop(Seconds(g_durationS));
    Simulator::Run();
    Simulator::Destroy();

    if (g_writer)
    {
        g_writer->Close();
    }
    std::cout << "sent: " << g_sent << "\ndecoded: " << g_decoded << std::endl;
}
