// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_ARRIVALS_H
#define HARNESS_ARRIVALS_H

#include "switch-on.h"

#include <fstream>
#include <optional>

namespace ns3::harness
{

/// A message's time, and its device.
using TimedArrival = std::pair<Ticks, uint32_t>;

/// When the devices of one traffic class create their messages.
class ArrivalProcess
{
  public:
    explicit ArrivalProcess(const Options& options)
        : m_kind(options.Choice<Kind>("arrivals",
                                      {{"poisson", Kind::POISSON},
                                       {"periodic", Kind::PERIODIC},
                                       {"synchronized", Kind::SYNCHRONIZED},
                                       {"burst", Kind::BURST},
                                       {"listed", Kind::LISTED}})),
          m_spreadS(options.Number("start_spread_s")),
          m_powerUp(options),
          m_switchOn(options)
    {
        if (options.Flag("scheduled_messages"))
        {
            m_burstStart = WindowStart(options) + ToTicks(options.Number("burst_at_s"));
        }
    }

    /// Returns the first tick that is within the measured window.
    static Ticks WindowStart(const Options& options)
    {
        const double startS = options.Number("warmup_s");
        return ToTicks(startS) + (ToSeconds(ToTicks(startS)) < startS);
    }

    bool IsListed() const
    {
        return m_kind == Kind::LISTED;
    }

    /// Returns the time of a device's first message, unless it has none or a table gives them.
    std::optional<Ticks> First(uint32_t index,
                               const DeviceRecord& device,
                               RandomStream& random) const
    {
        switch (m_kind)
        {
        case Kind::POISSON:
            return m_powerUp.At(index) +
                   ToTicks(m_switchOn.TimeS(index, device) + random.Exponential() * device.periodS);
        case Kind::PERIODIC:
            return m_powerUp.At(index) +
                   ToTicks(m_switchOn.TimeS(index, device) + random.Uniform() * device.periodS);
        case Kind::SYNCHRONIZED:
            return m_powerUp.At(index) + Spread(index);
        case Kind::BURST:
            return m_burstStart ? std::optional(*m_burstStart + Spread(index)) : std::nullopt;
        default:
            return std::nullopt;
        }
    }

    /// Returns `SwitchOn::RestS`, or 0 where the devices are meant to start together.
    double RestS(uint32_t index, const DeviceRecord& device, uint8_t dataRate) const
    {
        const bool isSteady = m_kind == Kind::POISSON || m_kind == Kind::PERIODIC;
        return isSteady ? m_switchOn.RestS(index, device, dataRate) : 0;
    }

    /// Returns the time from one of a device's messages to the next, if the process goes on.
    std::optional<Ticks> Gap(const DeviceRecord& device, RandomStream& random) const
    {
        if (m_kind == Kind::BURST || m_kind == Kind::LISTED)
        {
            return std::nullopt;
        }
        const double gapS = device.periodS * (m_kind == Kind::POISSON ? random.Exponential() : 1);
        return std::max<Ticks>(ToTicks(gapS), 1);
    }

  private:
    enum class Kind
    {
        POISSON,
        PERIODIC,
        SYNCHRONIZED,
        BURST,
        LISTED,
    };

    /// It is drawn by device, so that the spread moves no other device's arrivals.
    Ticks Spread(uint32_t device) const
    {
        return ToTicks(m_spreadS * KeyedRandom(Stream::SWITCH_ON).Of(device).Uniform());
    }

    Kind m_kind;
    double m_spreadS;
    std::optional<Ticks> m_burstStart; ///< A run that only tests the warm-up has no burst.
    PowerUp m_powerUp;
    SwitchOn m_switchOn;
};

/// Reads the table of listed messages. A row has a number among `senders`, and a time.
inline std::vector<TimedArrival>
ReadArrivals(const Options& options, const std::vector<uint32_t>& senders)
{
    std::vector<TimedArrival> arrivals;
    if (options.Is("arrival_table", "none") || !options.Flag("scheduled_messages"))
    {
        return arrivals;
    }
    const Ticks origin =
        options.Flag("arrivals_follow_warmup") ? ArrivalProcess::WindowStart(options) : 0;
    std::ifstream table(options.Text("arrival_table"));
    size_t sender;
    for (double timeS; table >> sender >> timeS;)
    {
        arrivals.emplace_back(origin + ToTicks(timeS), senders.at(sender));
    }
    if (!table.eof())
    {
        throw std::runtime_error("cannot read the arrival table " + options.Text("arrival_table"));
    }
    return arrivals;
}

} // namespace ns3::harness

#endif
