// SPDX-License-Identifier: GPL-2.0-only

// For the tests: prints the first numbers of each of the engines' streams in the given run, beside
// those of ns-3's variable with that stream's number.

#include "../common/random-streams.h"

#include "ns3/random-variable-stream.h"

#include <cstdio>
#include <string>

using namespace ns3;

int
main(int, char* argv[])
{
    RngSeedManager::SetRun(std::stoull(argv[1]));
    for (int64_t stream = 0; stream <= static_cast<int64_t>(harness::Stream::MOVERS); ++stream)
    {
        harness::RandomStream ours(static_cast<harness::Stream>(stream));
        const auto theirs = CreateObject<UniformRandomVariable>();
        theirs->SetStream(stream);
        for (int draw = 0; draw < 1000; ++draw)
        {
            std::printf("%a %a\n", ours.Uniform(), theirs->GetValue());
        }
    }
}
