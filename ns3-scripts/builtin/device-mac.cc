// SPDX-License-Identifier: GPL-2.0-only

#include "device-mac.h"

#include "mac-pool.h"

#include <utility>

namespace ns3::harness
{

/// Those that a device keeps if a command turns the others off.
constexpr int FIRST_CHANNELS = 3;

MacContext::MacContext(const Options& options,
                       const RadioSettings& radio,
                       const Placement& placement,
                       RadioChannel& channel,
                       Server& server)
    : radio(radio),
      movement(placement.movement),
      channel(channel),
      server(server),
      devices(options, placement, sources),
      overheadBytes(options.Number("overhead_bytes")),
      buffer(options.Is("buffer", "replace") ? Buffer::REPLACE
             : options.Is("buffer", "queue") ? Buffer::QUEUE
                                             : Buffer::PARALLEL),
      queueMessages(options.Number("queue_messages")),
      newMessageEndsRetries(options.Flag("new_message_ends_retries")),
      dropWhileBusy(options.Flag("drop_while_busy")),
      retriesTakeNextCounter(options.Flag("retries_take_next_counter")),
      waitAfterMissedAck(options.Flag("wait_after_missed_ack")),
      enforceDutyCycle(options.Flag("enforce_device_duty_cycle")),
      aggregatedDutyCycle(options.Number("aggregated_duty_cycle")),
      ackInBothWindows(options.Is("ack_windows", "both")),
      retryTimer(options.Is("retry_timer", "rx2_open")    ? RetryTimer::RX2_OPEN
                 : options.Is("retry_timer", "rx2_close") ? RetryTimer::RX2_CLOSE
                                                          : RetryTimer::MEMORYLESS),
      retryMinS(options.Number("retry_min_s")),
      retryMaxS(options.Number("retry_max_s"))
{
    if (!options.Is("adr", "off"))
    {
        adr.emplace(options, placement);
    }
}

DeviceMac::DeviceMac(MacContext& context, MacPool& pool)
    : m_context(context),
      m_pool(pool)
{
}

template <typename Method, typename... Arguments>
void
DeviceMac::At(Ticks time, Method method, Arguments... arguments)
{
    ScheduleAt(time, [=, this] { (this->*method)(arguments...); });
}

void
DeviceMac::Offer(const MessageRecord& message)
{
    if (m_state == State::IDLE)
    {
        Adopt(message);
        SendNoSoonerThan(0);
        return;
    }
    const bool sent = m_message.attempts > 0;
    const bool givesWay =
        sent ? m_context.newMessageEndsRetries : m_context.buffer == Buffer::REPLACE;
    if (m_state == State::WAITING && givesWay)
    {
        // The newcomer inherits the transmission that is already scheduled.
        Settle(m_message, sent ? Fate::SUPERSEDED : Fate::DROPPED);
        Adopt(message);
        return;
    }
    Keep(message);
}

void
DeviceMac::Keep(const MessageRecord& message)
{
    m_waiting.push_back(message);
    if (m_context.buffer == Buffer::REPLACE && m_waiting.size() > 1)
    {
        Settle(m_waiting.front(), Fate::DROPPED);
        m_waiting.pop_front();
    }
    else if (m_waiting.size() > m_context.queueMessages)
    {
        Settle(m_waiting.back(), Fate::DROPPED);
        m_waiting.pop_back();
    }
}

void
DeviceMac::Settle(MessageRecord& message, Fate fate)
{
    message.fate = fate;
    if (message.attempts == 0)
    {
        message.dataRate = m_context.devices[message.device].dataRate;
    }
    m_context.sources.messageSettled(message);
}

void
DeviceMac::Adopt(const MessageRecord& message)
{
    m_message = message;
    m_location = m_context.channel.Locate(message.device);
    m_message.distanceM = m_location.distanceM;
    m_answered = false;
    m_acked = false;
    m_paths.clear();
}

void
DeviceMac::SendNoSoonerThan(Ticks earliest)
{
    const Ticks start = std::max(earliest, FreeAt());
    if (start <= NowTicks())
    {
        StartUplink();
        return;
    }
    m_state = State::WAITING;
    At(start, &DeviceMac::StartUplink);
}

int
DeviceMac::UsableChannels(size_t band) const
{
    const SubBand& subBand = m_context.radio.plan.subBands[band];
    return m_context.adr && m_context.devices[m_message.device].onFirstChannels
               ? std::clamp<int>(FIRST_CHANNELS - subBand.firstChannel, 0, subBand.uplinkChannels)
               : subBand.uplinkChannels;
}

Ticks
DeviceMac::FreeAt() const
{
    Ticks earliest = freeAt.subBands[0];
    for (size_t band = 1; band < m_context.radio.plan.uplinkSubBands && UsableChannels(band);
         ++band)
    {
        earliest = std::min(earliest, freeAt.subBands[band]);
    }
    return std::max(freeAt.aggregate, earliest);
}

Ticks
DeviceMac::RetryAt()
{
    if (m_context.retryTimer == RetryTimer::MEMORYLESS)
    {
        // The mean gap is what the duty cycle and the timeout add up to, but none is enforced.
        const double meanAt = std::max(FreeAt(), m_uplinkEnd) +
                              ToTicks((m_context.retryMinS + m_context.retryMaxS) / 2);
        freeAt.subBands.fill(0);
        freeAt.aggregate = 0;
        const Ticks now = NowTicks();
        return now +
               std::llround(std::max(meanAt - now, 0.0) * m_context.retryJitter.Exponential());
    }
    return TimeoutAt();
}

Ticks
DeviceMac::TimeoutAt()
{
    const Ticks from = m_context.retryTimer == RetryTimer::RX2_OPEN
                           ? m_uplinkEnd + m_context.radio.rx2Delay
                           : NowTicks();
    const double timeoutS =
        std::lerp(m_context.retryMinS, m_context.retryMaxS, m_context.retryJitter.Uniform());
    return from + ToTicks(timeoutS);
}

bool
DeviceMac::WantsDownlink() const
{
    return m_message.confirmed || m_adrAckRequest || m_command;
}

uint16_t
DeviceMac::PickChannel()
{
    const ChannelPlan& plan = m_context.radio.plan;
    if (plan.wideChannels > 0 && m_context.radio.dataRates[m_dataRate].bandwidthHz > 125'000)
    {
        return plan.UplinkChannels() - 1 -
               static_cast<int>(plan.wideChannels * m_context.channelChoice.Uniform());
    }
    const Ticks now = NowTicks();
    const auto freeChannels = [&](size_t band) {
        return freeAt.subBands[band] <= now ? UsableChannels(band) : 0;
    };
    int total = 0;
    for (size_t band = 0; band < plan.uplinkSubBands; ++band)
    {
        total += freeChannels(band);
    }
    int pick = total * m_context.channelChoice.Uniform();
    size_t band = 0;
    for (; pick >= freeChannels(band); ++band)
    {
        pick -= freeChannels(band);
    }
    return plan.subBands[band].firstChannel + pick;
}

FrameRecord
DeviceMac::AttemptRecord(Window window) const
{
    FrameRecord record;
    record.message = m_message.id;
    record.device = m_message.device;
    record.attempt = m_message.attempts;
    record.window = window;
    return record;
}

void
DeviceMac::StartUplink()
{
    DeviceSettings& device = m_context.devices[m_message.device];
    m_state = State::BUSY;
    m_command.reset();
    const bool first = ++m_message.attempts == 1;
    if (first)
    {
        m_frameCounter = device.nextFrameCounter++;
        m_adrAckRequest = m_context.devices.BeginMessage(m_message.device);
        m_carriesAnswer = std::exchange(device.owesAnswer, false);
    }
    m_dataRate = device.dataRate;
    m_transmissions = device.transmissions;
    m_channel = PickChannel();
    const bool moves = m_context.movement.Moves(m_message.device);
    if (moves)
    {
        m_location = m_context.channel.Locate(m_message.device);
    }
    FrameRecord record = AttemptRecord(Window::UPLINK);
    record.frameCounter = m_frameCounter + (!first && m_context.retriesTakeNextCounter ? 1 : 0);
    record.adrAckRequest = m_adrAckRequest;
    record.command = m_carriesAnswer;
    record.payloadBytes = device.payloadBytes;
    const uint8_t phyBytes =
        device.payloadBytes + m_context.overheadBytes + (m_carriesAnswer ? ADR_ANSWER_BYTES : 0);
    const auto& [antenna, distanceM, moved] = m_location;
    Transmission& frame =
        m_context.channel.Begin(record, {m_channel, m_dataRate, phyBytes, device.power, antenna});
    m_context.server.OnFrameStart(frame);

    // With parallel buffers, another message may have been sent from elsewhere in between.
    if (moved && (first || moves || m_context.buffer == Buffer::PARALLEL))
    {
        m_context.sources.deviceMoved({frame.record.startS,
                                       antenna.position.x,
                                       antenna.position.y,
                                       distanceM,
                                       m_message.device});
    }
    m_uplinkEnd = frame.end;
    m_rx1LockedUntil = 0;
    if (first)
    {
        m_message.firstSentS = frame.record.startS;
        m_message.firstEndedS = ToSeconds(frame.end);
        m_message.dataRate = m_dataRate;
        m_message.distanceM = distanceM;
    }
    ChargeDutyCycles(frame);
    At(frame.end, &DeviceMac::EndUplink, &frame);
}

void
DeviceMac::ChargeDutyCycles(const Transmission& frame)
{
    const RadioSettings& radio = m_context.radio;
    const Ticks airtime = frame.end - frame.start;
    freeAt.aggregate = frame.start + radio.HoldTime(airtime, m_context.aggregatedDutyCycle);
    if (m_context.enforceDutyCycle)
    {
        const uint8_t band = frame.record.subBand;
        freeAt.subBands[band] =
            frame.start + radio.HoldTime(airtime, radio.plan.subBands[band].dutyCycle);
    }
}

void
DeviceMac::EndUplink(Transmission* frame)
{
    const bool decoded = m_context.server.OnFrameEnd(*frame);
    m_context.sources.uplinkEnded(frame->record, frame->arrivals);
    if (decoded && std::isnan(m_message.deliveredS))
    {
        m_message.deliveredS = ToSeconds(frame->end);
    }
    if (decoded && m_context.adr)
    {
        m_command = m_context.adr->Decide(frame->record, frame->arrivals);
    }
    if (decoded && WantsDownlink())
    {
        m_context.server.UpdatePaths(*frame, m_paths);
        At(m_uplinkEnd + m_context.radio.rx1Delay, &DeviceMac::OpenRx1);
        return;
    }
    // No downlink will come, so the windows need no events of their own.
    At(Rx2CloseAt(), &DeviceMac::CloseWindows);
}

void
DeviceMac::OpenRx1()
{
    const RadioSettings& radio = m_context.radio;
    if (!RequestDownlink(Window::RX1,
                         radio.plan.rx1Channel[m_channel],
                         radio.dataRates[m_dataRate].rx1) ||
        m_context.ackInBothWindows)
    {
        At(m_uplinkEnd + m_context.radio.rx2Delay, &DeviceMac::OpenRx2);
    }
}

void
DeviceMac::OpenRx2()
{
    const RadioSettings& radio = m_context.radio;
    if (!RequestDownlink(Window::RX2, radio.plan.rx2Channel, radio.dataRates[m_dataRate].rx2) ||
        m_context.ackInBothWindows)
    {
        At(std::max(Rx2CloseAt(), m_rx1LockedUntil), &DeviceMac::CloseWindows);
    }
}

bool
DeviceMac::RequestDownlink(Window window, uint16_t channel, uint8_t dataRate)
{
    FrameRecord record = AttemptRecord(window);
    record.ack = m_message.confirmed;
    record.command = m_command.has_value();
    Transmission* downlink = m_context.server.SendDownlink(record, channel, dataRate, m_paths);
    if (!downlink)
    {
        return false;
    }
    if (m_command)
    {
        m_context.adr->OnCommandSent(m_message.device, *m_command);
    }
    bool listening = true;
    if (window == Window::RX1)
    {
        m_rx1LockedUntil = downlink->end;
    }
    else
    {
        // A long frame caught in RX1 keeps the radio from opening RX2.
        const RadioSettings& radio = m_context.radio;
        const Ticks lockedUntil =
            m_rx1LockedUntil > 0 ? m_rx1LockedUntil
                                 : m_context.channel.LockedUntil(radio.plan.rx1Channel[m_channel],
                                                                 radio.dataRates[m_dataRate].rx1,
                                                                 m_uplinkEnd + radio.rx1Delay,
                                                                 m_location.antenna);
        listening = lockedUntil <= downlink->start;
    }
    At(downlink->end, &DeviceMac::EndDownlink, downlink, listening);
    return true;
}

void
DeviceMac::EndDownlink(Transmission* downlink, bool listening)
{
    m_context.server.OnFrameEnd(*downlink);
    Arrival arrival{m_context.channel.PowerAtMw(*downlink, m_location.antenna),
                    Outcome::NOT_LISTENING};
    if (listening)
    {
        arrival.outcome =
            arrival.powerMw <
                    m_context.radio.dataRates[downlink->record.dataRate].deviceSensitivityMw
                ? Outcome::SENSITIVITY
                : m_context.channel.JudgeAtDevice(*downlink, arrival.powerMw, m_location.antenna);
    }
    m_context.sources.downlinkEnded(downlink->record, arrival);
    if (arrival.outcome == Outcome::DECODED)
    {
        m_answered = true;
        m_acked |= downlink->record.ack;
        m_context.devices[m_message.device].unansweredMessages = 0;
        if (m_command)
        {
            m_context.devices.Obey(m_message.device, *m_command);
        }
    }
    if (m_context.ackInBothWindows)
    {
        return;
    }
    if (m_answered)
    {
        CloseWindows();
        return;
    }
    At(Rx2CloseAt(), &DeviceMac::CloseWindows);
}

Ticks
DeviceMac::Rx2CloseAt() const
{
    const RadioSettings& radio = m_context.radio;
    const uint8_t rx2 = radio.dataRates[m_dataRate].rx2;
    const bool waitsForSecond = m_context.ackInBothWindows && WantsDownlink();
    return m_uplinkEnd + radio.rx2Delay +
           (waitsForSecond
                ? radio.downlinkAirtimes.Of(rx2, radio.DownlinkBytes(m_command.has_value()))
                : radio.dataRates[rx2].window);
}

void
DeviceMac::CloseWindows()
{
    const Ticks now = NowTicks();
    if (m_context.dropWhileBusy && (m_message.confirmed || FreeAt() > now))
    {
        for (auto& message : m_waiting)
        {
            Settle(message, Fate::DROPPED);
        }
        m_waiting.clear();
    }

    // Only ADR changes it, and in a city the device's settings have left the cache by now.
    const uint8_t limit =
        m_context.adr ? m_context.devices[m_message.device].transmissions : m_transmissions;
    if (m_acked)
    {
        m_message.ackedS = ToSeconds(now);
        Settle(m_message, Fate::ACKED);
    }
    else if (m_message.attempts >= limit || (m_answered && !m_message.confirmed))
    {
        Settle(m_message, m_message.confirmed ? Fate::EXHAUSTED : Fate::SENT);
    }
    else if (m_context.newMessageEndsRetries && !m_waiting.empty())
    {
        Settle(m_message, Fate::SUPERSEDED);
    }
    else
    {
        SendNoSoonerThan(RetryAt());
        return;
    }

    if (m_context.waitAfterMissedAck && m_message.confirmed && !m_acked)
    {
        freeAt.aggregate = std::max(freeAt.aggregate, TimeoutAt());
    }
    if (!m_waiting.empty())
    {
        Adopt(m_waiting.front());
        m_waiting.pop_front();
        SendNoSoonerThan(0);
        return;
    }
    m_state = State::IDLE;
    m_pool.TakeBack(*this, m_message.device);
}

} // namespace ns3::harness
