// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_SWITCH_ON_H
#define HARNESS_SWITCH_ON_H

#include "channel-plan.h"
#include "data-rates.h"
#include "random.h"
#include "trace-records.h"

#include <numeric>
#include <set>

namespace ns3::harness
{

/// When each device of a traffic class that joins over the air gets power. For others that is time
/// 0.
class PowerUp
{
  public:
    explicit PowerUp(const Options& options)
        : m_spreadS(options.Is("activation", "otaa") && !options.Flag("jammer")
                        ? options.Number("power_up_spread_s")
                        : 0)
    {
    }

    Ticks At(uint32_t device) const
    {
        return m_spreadS > 0 ? ToTicks(m_spreadS * m_random.Of(device).Uniform()) : 0;
    }

  private:
    double m_spreadS;
    KeyedRandom m_random{Stream::POWER_UP};
};

/**
 * When each device of a traffic class is switched on, and its arrival process begins.
 *
 * A device that always has a message waiting sends once a cycle, which is an off time or its
 * receive windows, and so keeps the phase of its first frame for good. No warm-up separates such
 * devices if they start together. Each therefore waits for a uniform part of every cycle that could
 * pace it: the sum is uniform modulo each of them, as in a network that has long been running.
 *
 * A device whose messages cannot outlast its period falls idle, and takes its phase from its
 * arrivals. It is on from time 0.
 *
 * The cycles of the data rates that ADR may choose count only if the warm-up has room for them.
 * Otherwise the window would lack the traffic of devices that may never be busy.
 */
class SwitchOn
{
  public:
    explicit SwitchOn(const Options& options)
        : m_dataRates(ReadDataRates(options)),
          m_slotsS(options.Is("access", "slotted") ? options.Numbers("data_rate_slot_s")
                                                   : std::vector<double>()),
          m_airtimes(Airtimes::OfUplinks(options)),
          m_offTime(options),
          m_dutyCycles{options.Number("aggregated_duty_cycle")},
          m_rx2Delay(ToTicks(options.Number("rx2_delay_s"))),
          m_warmupS(options.Number("warmup_s")),
          m_overheadBytes(options.Number("overhead_bytes")),
          m_attempts(options.Number("max_transmissions")),
          m_repetitions(options.Number("repetitions")),
          m_messagesWait(!options.Is("buffer", "parallel")),
          m_listens(!options.Flag("jammer")),
          m_slowerRetries(options.Flag("retry_lowers_data_rate") ? (m_attempts - 1) / 2 : 0),
          m_slowestDataRate(options.Number("adr_slowest_data_rate"))
    {
        const ChannelPlan plan(options);
        if (options.Flag("enforce_device_duty_cycle"))
        {
            for (size_t band = 0; band < plan.uplinkSubBands; ++band)
            {
                m_dutyCycles.insert(plan.subBands[band].dutyCycle);
            }
        }
        m_dutyCycles.erase(1);
        if (!options.Is("adr", "off"))
        {
            const int fastest = options.Number("adr_fastest_data_rate");
            for (int rate = options.Number("adr_slowest_data_rate"); rate <= fastest; ++rate)
            {
                m_adrDataRates.push_back(rate);
            }
        }
    }

    double TimeS(uint32_t index, const DeviceRecord& device) const
    {
        std::vector<double> cyclesS = SpreadsS(device, m_adrDataRates);
        if (std::reduce(cyclesS.begin(), cyclesS.end()) > m_warmupS)
        {
            cyclesS = SpreadsS(device, {});
        }
        return PartOfEach(cyclesS, m_random.Of(index));
    }

    /// Returns the rest that gives a device a phase of its own at a data rate that it has taken
    /// later. It is 0 if the device falls idle there.
    double RestS(uint32_t index, const DeviceRecord& device, uint8_t dataRate) const
    {
        const std::vector<double> cyclesS = CyclesS(device, {dataRate});
        const bool staysBusy = m_messagesWait && cyclesS.back() > device.periodS;
        return staysBusy ? PartOfEach(cyclesS, m_random.Of(index, dataRate)) : 0;
    }

  private:
    static double PartOfEach(const std::vector<double>& cyclesS, KeyedRandom random)
    {
        double timeS = 0;
        for (const double cycleS : cyclesS)
        {
            timeS += cycleS * random.Uniform();
        }
        return timeS;
    }

    /// Returns the times over which a device that may use these data rates too is switched on.
    std::vector<double> SpreadsS(const DeviceRecord& device, std::vector<uint8_t> dataRates) const
    {
        const int slowest = std::max(device.dataRate - device.confirmed * m_slowerRetries,
                                     std::min<int>(m_slowestDataRate, device.dataRate));
        for (int rate = slowest; rate <= device.dataRate; ++rate)
        {
            if (std::ranges::count(dataRates, rate) == 0)
            {
                dataRates.push_back(rate);
            }
        }
        std::vector<double> cyclesS = CyclesS(device, dataRates);
        const double transmissions = device.confirmed ? m_attempts : m_repetitions;
        if (!m_messagesWait || transmissions * cyclesS.back() <= device.periodS)
        {
            return {};
        }
        // Whole cycles keep the phase uniform, and put devices at different attempts of their
        // messages too. They take no more than half of the warm-up.
        cyclesS.back() *=
            std::clamp(std::floor(m_warmupS / 2 / cyclesS.back()), 1.0, transmissions);
        return cyclesS;
    }

    /// Returns the cycles at these data rates, the longest last.
    std::vector<double> CyclesS(const DeviceRecord& device,
                                const std::vector<uint8_t>& dataRates) const
    {
        std::vector<double> cyclesS;
        for (const uint8_t dataRate : dataRates)
        {
            const Ticks airtime = m_airtimes.Of(dataRate, device.payloadBytes + m_overheadBytes);
            const Ticks emptyRx2 = m_dataRates[m_dataRates[dataRate].rx2].window;
            // With slots, a cycle lasts a whole number of them.
            const Ticks step = m_slotsS.empty() ? 1 : ToTicks(m_slotsS[dataRate]);
            const auto add = [&](Ticks cycle) {
                cyclesS.push_back(ToSeconds((cycle + step - 1) / step * step));
            };
            add(airtime + (m_listens ? m_rx2Delay + emptyRx2 : 0));
            for (const double dutyCycle : m_dutyCycles)
            {
                add(m_offTime.EndsAt(0, airtime, dutyCycle));
            }
        }
        std::ranges::sort(cyclesS);
        return cyclesS;
    }

    std::vector<DataRate> m_dataRates;
    std::vector<double> m_slotsS; ///< By data rate. It is empty without slots.
    Airtimes m_airtimes;
    OffTime m_offTime;
    std::set<double> m_dutyCycles; ///< Those that limit a device.
    std::vector<uint8_t> m_adrDataRates;
    Ticks m_rx2Delay;
    double m_warmupS;
    size_t m_overheadBytes;
    double m_attempts;
    double m_repetitions;
    bool m_messagesWait;
    bool m_listens;
    int m_slowerRetries; ///< By how many data rates a message's last attempt may be slower.
    int m_slowestDataRate;
    KeyedRandom m_random{Stream::SWITCH_ON};
};

} // namespace ns3::harness

#endif
