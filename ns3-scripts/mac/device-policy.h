// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_DEVICE_POLICY_H
#define HARNESS_DEVICE_POLICY_H

#include "channel-sensor.h"

#include "core/arrivals.h"
#include "core/policy-process.h"

#include <bit>
#include <bitset>

namespace ns3::harness
{

/// What a device knows of itself. simulation/policy/protocol.py has the same layouts.
struct DeviceQuestion
{
    enum class Kind : uint8_t
    {
        BEFORE_SEND,
        SENSED, ///< The CAD that the policy asked for has ended.
        AFTER_SEND,
    };

    double nowS;
    double longestWaitS; ///< What is left of the time for which a frame may be held back.
    double airtimeS;
    double txPowerDbm;
    double maxTxPowerDbm;
    uint64_t freeChannels; ///< A bit for each.
    uint32_t device;
    uint32_t address;
    uint32_t earlierQuestions; ///< About this frame.
    Kind kind;
    uint8_t attempt;
    uint8_t sf;
    uint8_t slowestSf;
    uint8_t channels;
    uint8_t payloadBytes;
    bool confirmed;
    bool outcome; ///< Whether the channel was busy, or the frame was acknowledged.
    uint8_t padding[4] = {};
};

struct DeviceAnswer
{
    enum class Kind : uint8_t
    {
        SEND,
        WAIT,
        SENSE,
        /// As the first answer, this says that the policy has an after_send. Later it ends that.
        AFTER_SEND,
    };

    static constexpr uint8_t ANY_CHANNEL = UINT8_MAX;

    double seconds;
    double txPowerDbm;
    Kind kind;
    uint8_t sf;
    uint8_t channel;
    uint8_t padding[5];
};

/**
 * A user's policy, which chooses when a frame is to go, and with which settings.
 *
 * The frame then waits for the duty cycles, and goes through the scenario's method of channel
 * access. The policy's process has checked each answer against the limits in the question. A
 * jammer follows no policy, and neither does a join request.
 *
 * Devices that a policy takes to a data rate at which they stay busy would stay in step. Each
 * therefore rests once after its first frame there, for a random part of a cycle.
 */
class DevicePolicy : public ChannelAccess
{
  public:
    DevicePolicy(const Options& options, MacContext& context, std::unique_ptr<ChannelAccess> method)
        : m_context(context),
          m_radio(context.air.radio),
          m_method(std::move(method)),
          m_sensor(options, context),
          m_arrivals(options.PerClass<ArrivalProcess>()),
          m_phases(context.air.placement.devices.size()),
          m_slowestDataRate(options.Number("adr_slowest_data_rate")),
          m_longestWaitS(
              std::max(options.Number("warmup_s") + options.Number("duration_s"), DAY_S)),
          m_process(options, "device-policy")
    {
    }

    void Request(DeviceMac& device) override
    {
        if (!Follows(device))
        {
            m_method->Request(device);
            return;
        }
        Consult({&device, NowTicks(), 0}, DeviceQuestion::Kind::BEFORE_SEND, false);
    }

    void OnWindowsClosed(DeviceMac& device) override
    {
        m_method->OnWindowsClosed(device);
        if (m_process.Greeting().kind == DeviceAnswer::Kind::AFTER_SEND && Follows(device))
        {
            Ask({&device, NowTicks(), 0}, DeviceQuestion::Kind::AFTER_SEND, device.Pending().acked);
        }
        if (Follows(device))
        {
            device.Rest(std::exchange(m_phases[device.Pending().frame.device].restDue, 0));
        }
    }

  private:
    static constexpr double DAY_S = 86'400;

    /// The exchange about one frame.
    struct Dialogue
    {
        DeviceMac* device;
        Ticks start;
        uint32_t questions;
    };

    struct Phase
    {
        Ticks restDue = 0;
        std::bitset<16> dataRates; ///< Those at which the device has a phase of its own.
    };

    static bool Follows(const DeviceMac& device)
    {
        return !device.Rules().jams && !device.IsJoining();
    }

    void Consult(Dialogue dialogue, DeviceQuestion::Kind kind, bool busy)
    {
        const DeviceAnswer answer = Ask(dialogue, kind, busy);
        ++dialogue.questions;
        if (answer.kind == DeviceAnswer::Kind::WAIT)
        {
            ScheduleAt(NowTicks() + ToTicks(answer.seconds), [this, dialogue] {
                Consult(dialogue, DeviceQuestion::Kind::BEFORE_SEND, false);
            });
        }
        else if (answer.kind == DeviceAnswer::Kind::SENSE)
        {
            m_sensor.DetectActivity(*dialogue.device,
                                    answer.channel,
                                    DataRateOf(answer.sf),
                                    ChannelSensor::CAD_SYMBOLS,
                                    [this, dialogue](bool found) {
                                        Consult(dialogue, DeviceQuestion::Kind::SENSED, found);
                                    });
        }
        else
        {
            Send(*dialogue.device, answer);
        }
    }

    void Send(DeviceMac& device, const DeviceAnswer& answer)
    {
        PlanRest(device, DataRateOf(answer.sf));
        const bool any = answer.channel == DeviceAnswer::ANY_CHANNEL;
        const Ticks freeAt =
            device.Choose(DataRateOf(answer.sf),
                          answer.txPowerDbm,
                          any ? std::nullopt : std::optional<uint16_t>(answer.channel));
        if (freeAt == DutyCycleRule::NEVER)
        {
            device.Abandon();
            return;
        }
        const Ticks start = std::max(NowTicks() + ToTicks(answer.seconds), freeAt);
        if (start == NowTicks())
        {
            m_method->Request(device);
            return;
        }
        ScheduleAt(start, [this, &device] { m_method->Request(device); });
    }

    void PlanRest(const DeviceMac& device, uint8_t dataRate)
    {
        const uint32_t index = device.Pending().frame.device;
        Phase& phase = m_phases[index];
        phase.dataRates.set(device.Pending().dataRate);
        if (!phase.dataRates.test(dataRate))
        {
            const DeviceRecord& record = m_context.air.placement.devices[index];
            phase.dataRates.set(dataRate);
            phase.restDue = ToTicks(m_arrivals[record.trafficClass].RestS(index, record, dataRate));
        }
    }

    DeviceAnswer Ask(const Dialogue& dialogue, DeviceQuestion::Kind kind, bool outcome)
    {
        const DeviceMac& device = *dialogue.device;
        const Outbox& pending = device.Pending();
        const Frame& frame = pending.frame;
        const Placement& placement = m_context.air.placement;
        uint8_t slowest = m_slowestDataRate;
        // The choice must suit this frame with its MAC answers, and the messages after it.
        while (slowest < pending.dataRate &&
               !(placement.MayCarry(frame.device, slowest) &&
                 placement.MayCarry(frame.device, slowest, frame.LimitedBytes())))
        {
            ++slowest;
        }
        const uint8_t channels = std::popcount(device.EnabledChannels());
        return m_process.Ask({ToSeconds(NowTicks()),
                              m_longestWaitS - ToSeconds(NowTicks() - dialogue.start),
                              ToSeconds(device.PendingAirtime()),
                              pending.power.dbm,
                              placement.DevicePowerDbm(frame.device),
                              device.FreeChannels(),
                              frame.device,
                              frame.address,
                              dialogue.questions,
                              kind,
                              frame.attempt,
                              m_radio.dataRates[pending.dataRate].sf,
                              m_radio.dataRates[std::min(slowest, pending.dataRate)].sf,
                              channels,
                              frame.payloadBytes,
                              pending.message.confirmed,
                              outcome});
    }

    /// Each SF's first data rate is its uplink at 125 kHz.
    uint8_t DataRateOf(uint8_t sf) const
    {
        return std::ranges::find(m_radio.dataRates, sf, &DataRate::sf) - m_radio.dataRates.begin();
    }

    MacContext& m_context;
    const RadioSettings& m_radio;
    std::unique_ptr<ChannelAccess> m_method;
    ChannelSensor m_sensor;
    std::vector<ArrivalProcess> m_arrivals; ///< By class.
    std::vector<Phase> m_phases;            ///< By device.
    uint8_t m_slowestDataRate;
    double m_longestWaitS; ///< Without a limit, a run would wait for its last message for ever.
    PolicyProcess<DeviceQuestion, DeviceAnswer> m_process;
};

} // namespace ns3::harness

#endif
