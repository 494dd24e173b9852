// SPDX-License-Identifier: GPL-2.0-only

#include "device-mac.h"

#include <utility>

namespace ns3::harness
{

MacRules::MacRules(const Options& options)
    : buffer(options.Choice<Buffer>("buffer",
                                    {{"replace", Buffer::REPLACE},
                                     {"queue", Buffer::QUEUE},
                                     {"parallel", Buffer::PARALLEL}})),
      queueMessages(options.Number("queue_messages")),
      retryTimer(options.Choice<RetryTimer>("retry_timer",
                                            {{"rx2_open", RetryTimer::RX2_OPEN},
                                             {"rx2_close", RetryTimer::RX2_CLOSE},
                                             {"memoryless", RetryTimer::MEMORYLESS}})),
      retryMinS(options.Number("retry_min_s")),
      retryMaxS(options.Number("retry_max_s")),
      waitAfterMissedAck(options.Flag("wait_after_missed_ack")),
      repetitionsWait(options.Flag("repetitions_wait")),
      retryLowersDataRate(options.Flag("retry_lowers_data_rate")),
      aggregatedDutyCycle(options.Number("aggregated_duty_cycle")),
      offTime(options),
      spendsCredits(!options.Is("device_duty_cycle_rule", "off_time") &&
                    !options.Is("device_duty_cycle_rule", "none")),
      jams(options.Flag("jammer")),
      joins(options.Is("activation", "otaa") && !jams),
      joinBackOff(JoinBackOff::Of(options)),
      emptyUplinks(options.Choice<EmptyUplinks>("empty_uplinks",
                                                {{"never", EmptyUplinks::NEVER},
                                                 {"pending", EmptyUplinks::PENDING},
                                                 {"always", EmptyUplinks::ALWAYS}})),
      widePowerLimit(options.NumberOr("wide_power_limit_dbm", INFINITY)),
      narrowPowerLimit(options.NumberOr("narrow_power_limit_dbm", INFINITY)),
      newMessageEndsRetries(options.Flag("new_message_ends_retries")),
      dropWhileBusy(options.Flag("drop_while_busy")),
      retriesTakeNextCounter(options.Flag("retries_take_next_counter"))
{
}

MacContext::MacContext(const Options& options, AirInterface& air, TraceSources& sources)
    : rules(options.PerClass<MacRules>()),
      air(air),
      sources(sources),
      sessions(options, air.placement, sources),
      joins(std::ranges::any_of(rules, &MacRules::joins)
                ? std::make_unique<Joins>(options, air.placement, sources)
                : nullptr),
      channels(options, air.radio, air.placement.devices.size(), joins.get()),
      access(MakeChannelAccess(options, *this)),
      batteries(Batteries::Make(options, air.placement, sources))
{
    std::map<std::array<std::string, 3>, DutyCycleRule*> made;
    auto ofClass = rules.begin();
    for (const Options& own : options.OfClasses())
    {
        DutyCycleRule*& rule = made[{own.Text("device_duty_cycle_rule"),
                                     own.Text("sub_band_duty_cycle"),
                                     own.Text("off_time_from")}];
        if (!rule)
        {
            rule = dutyCycles.emplace_back(MakeDutyCycleRule(own, "device_duty_cycle_rule")).get();
        }
        ofClass++->dutyCycle = rule;
    }
}

void
MacContext::Prefetch(uint32_t device, uint32_t address) const
{
    PrefetchBytes(&sessions[device], sizeof(DeviceSession));
    for (const auto& rule : dutyCycles)
    {
        rule->Prefetch(address);
    }
    air.Prefetch(device, address);
}

DeviceMac::DeviceMac(MacContext& context, uint32_t device)
    : m_context(context),
      m_phy(context.air, *this),
      m_device(device),
      m_trafficClass(context.sessions[device].trafficClass)
{
    for (const auto& rule : context.dutyCycles)
    {
        rule->AddTransmitter();
    }
    if (!Rules().joins)
    {
        m_phy.StartListening(device);
    }
}

void
DeviceMac::Reassign(uint32_t device)
{
    m_device = device;
    m_trafficClass = m_context.sessions[device].trafficClass;
    ForgetDutyCycles();
}

void
DeviceMac::Offer(const MessageRecord& message)
{
    if (!m_outbox)
    {
        m_outbox = &m_context.outboxes.Take();
        StartMessage(message);
        SendNoSoonerThan(0);
        return;
    }
    if (m_joining)
    {
        Enqueue(message);
        if (!MayStillJoin())
        {
            DropWaiting();
        }
        return;
    }
    const MacRules& rules = Rules();
    const bool sent = m_outbox->message.attempts > 0;
    const bool givesWay =
        sent ? rules.newMessageEndsRetries
             : rules.buffer == MacRules::Buffer::REPLACE || m_outbox->message.id == NONE;
    if (!m_outbox->busy && givesWay && !(m_outbox->message.id == NONE && AnswersLackRoom()))
    {
        // The new message takes over the transmission that is already scheduled.
        Settle(m_outbox->message, sent ? Fate::SUPERSEDED : Fate::DROPPED);
        StartMessage(message);
        return;
    }
    Enqueue(message);
}

void
DeviceMac::Enqueue(const MessageRecord& message)
{
    auto& waiting = m_outbox->waiting;
    waiting.push_back(message);
    if (Rules().buffer == MacRules::Buffer::REPLACE && waiting.size() > 1)
    {
        Drop(waiting.front());
        waiting.pop_front();
    }
    else if (waiting.size() > Rules().queueMessages)
    {
        Drop(waiting.back());
        waiting.pop_back();
    }
}

void
DeviceMac::Drop(MessageRecord& message)
{
    if (m_joining)
    {
        Settle(message, HasPower() ? Fate::NOT_JOINED : Fate::BATTERY_EMPTY);
        return;
    }
    Settle(message, Fate::DROPPED);
}

void
DeviceMac::DropWaiting()
{
    for (MessageRecord& waiting : m_outbox->waiting)
    {
        Drop(waiting);
    }
    m_outbox->waiting.clear();
}

void
DeviceMac::StartMessage(const MessageRecord& message)
{
    Outbox& outbox = *m_outbox;
    outbox.message = message;
    outbox.location = m_context.air.channel.Locate(m_device);
    outbox.message.distanceM = outbox.location.distanceM;
    outbox.loweredDataRate.reset();
    outbox.answered = false;
    outbox.acked = false;
}

void
DeviceMac::SendNoSoonerThan(Ticks earliest)
{
    const Ticks freeAt = FreeAt();
    const Ticks start = freeAt == DutyCycleRule::NEVER ? earliest : std::max(earliest, freeAt);
    if (start <= NowTicks())
    {
        StartAttempt();
        return;
    }
    ScheduleAt(start, [this] {
        // During an off time, all this has left the cache. Fetching it at once overlaps the waits.
        PrefetchBytes(m_outbox, sizeof(Outbox));
        m_context.Prefetch(m_device, m_phy.Address());
        StartAttempt();
    });
}

void
DeviceMac::StartAttempt()
{
    if (!HasPower())
    {
        FallSilent();
        return;
    }
    Outbox& outbox = *m_outbox;
    outbox.busy = true;
    const uint8_t attempt = ++outbox.message.attempts;
    if (attempt == 1)
    {
        outbox.frame = m_context.sessions.NewFrame(outbox.message, m_phy.Address());
        m_owesUplink = m_context.sessions[m_device].OwedAnswerBytes() > 0;
    }
    else if (attempt == 2 && Rules().retriesTakeNextCounter)
    {
        ++outbox.frame.counter; // By the standard, retransmissions keep FCnt (TS001 4.3.1.1).
    }
    outbox.frame.attempt = attempt;
    const DeviceSession& session = m_context.sessions[m_device];
    outbox.dataRate = outbox.loweredDataRate.value_or(session.dataRate);
    outbox.power = session.power;
    outbox.channel.reset();
    outbox.transmissions = outbox.message.id == NONE ? 1 : session.transmissions;
    Rules().spendsCredits ? RequestAccessWithCredits() : m_context.access->Request(*this);
}

void
DeviceMac::RequestAccessWithCredits()
{
    // MAC commands or a step of the ADR back-off may have made the frame longer than foreseen.
    const Ticks start = FreeAt(PendingAirtime());
    if (start <= NowTicks())
    {
        m_context.access->Request(*this);
    }
    else if (start == DutyCycleRule::NEVER)
    {
        Abandon();
    }
    else
    {
        ScheduleAt(start, [this] { m_context.access->Request(*this); });
    }
}

bool
DeviceMac::HasPower()
{
    return !m_context.batteries || !m_context.batteries->CheckEmpty(m_device);
}

void
DeviceMac::FallSilent()
{
    Settle(m_outbox->message, Fate::BATTERY_EMPTY);
    for (MessageRecord& waiting : m_outbox->waiting)
    {
        Settle(waiting, Fate::BATTERY_EMPTY);
    }
    m_outbox->waiting.clear();
    m_owesUplink = false;
    ContinueWithNextMessage();
}

ChannelMask
DeviceMac::FreeChannels() const
{
    const Ticks airtime = PendingAirtime();
    ChannelMask free = 0;
    for (size_t band = 0; band < m_context.air.radio.plan.uplinkSubBands; ++band)
    {
        if (Rules().dutyCycle->FreeAt(m_phy.Address(), band, airtime) <= NowTicks())
        {
            free |= m_context.channels.OfSubBand(band);
        }
    }
    return free & EnabledChannels();
}

const Antenna&
DeviceMac::Locate()
{
    if (m_context.air.placement.movement.Moves(m_device))
    {
        m_outbox->location = m_context.air.channel.Locate(m_device);
    }
    return m_outbox->location.antenna;
}

Ticks
DeviceMac::Choose(uint8_t dataRate, double powerDbm, std::optional<uint16_t> channel)
{
    const DeviceSession& session = m_context.sessions[m_device];
    // A data rate that the policy has left alone may be a retry's, which must not last.
    const bool changes = std::exchange(m_outbox->dataRate, dataRate) != dataRate;
    m_context.sessions.Choose(m_device, changes ? dataRate : session.dataRate, powerDbm);
    if (changes)
    {
        m_outbox->loweredDataRate.reset();
    }
    m_outbox->power = session.power;
    m_outbox->channel = channel;
    if (!channel)
    {
        return FreeAt(PendingAirtime());
    }
    const uint8_t subBand = m_context.air.radio.plan.subBandOfChannel[*channel];
    return Rules().dutyCycle->FreeAt(m_phy.Address(), subBand, PendingAirtime());
}

void
DeviceMac::Rest(Ticks length)
{
    if (length > 0 && FreeAt() != DutyCycleRule::NEVER)
    {
        m_silentUntil = std::max(NowTicks(), FreeAt()) + length;
    }
}

void
DeviceMac::Abandon()
{
    MessageRecord& message = m_outbox->message;
    m_outbox->busy = false;
    if (m_joining)
    {
        AfterJoinRequest();
        return;
    }
    const Fate afterFrames = message.confirmed ? Fate::EXHAUSTED : Fate::SENT;
    Settle(message, --message.attempts > 0 ? afterFrames : Fate::DROPPED);
    ContinueWithNextMessage();
}

void
DeviceMac::Transmit(uint16_t channel)
{
    Outbox& outbox = *m_outbox;
    AirInterface& air = m_context.air;
    const MacRules& rules = Rules();
    Locate();
    const auto& [antenna, distanceM, moved] = outbox.location;
    const bool wide = air.radio.dataRates[outbox.dataRate].bandwidthHz > 125'000;
    const Power& limit = wide ? rules.widePowerLimit : rules.narrowPowerLimit;
    const Power& power =
        outbox.power.dbm > limit.dbm && (wide || !m_joining) ? limit : outbox.power;
    const Transmission& uplink =
        m_phy.Send(outbox.frame, {Window::UPLINK, outbox.dataRate, channel, power, antenna});
    outbox.uplinkEnd = uplink.end;
    if (rules.jams)
    {
        m_phy.SkipWindows();
    }

    const Ticks airtime = uplink.end - uplink.start;
    const uint8_t subBand = air.radio.plan.subBandOfChannel[channel];
    rules.dutyCycle->OnSend(m_phy.Address(), 0, subBand, uplink.start, airtime);
    m_silentUntil = rules.offTime.EndsAt(uplink.start, airtime, rules.aggregatedDutyCycle);
    if (m_joining)
    {
        m_context.joins->OnRequest(m_device, airtime);
    }

    MessageRecord& message = outbox.message;
    const bool first = message.attempts == 1;
    if (first)
    {
        message.firstSentS = ToSeconds(uplink.start);
        message.firstEndedS = ToSeconds(uplink.end);
        message.dataRate = outbox.dataRate;
        message.distanceM = distanceM;
    }
    // With parallel buffers, another message may have been sent from elsewhere in between.
    if (moved && (first || air.placement.movement.Moves(m_device) ||
                  rules.buffer == MacRules::Buffer::PARALLEL))
    {
        const Vector& position = antenna.position;
        m_context.sources.deviceMoved(
            {ToSeconds(uplink.start), position.x, position.y, distanceM, m_device});
    }
}

void
DeviceMac::OnUplinkEnd(const Transmission& uplink)
{
    // This is for the traces alone. A real device cannot know it, so no decision may depend on it.
    if (uplink.IsDecoded() && std::isnan(m_outbox->message.deliveredS))
    {
        m_outbox->message.deliveredS = ToSeconds(uplink.end);
    }
}

void
DeviceMac::OnDownlink(const Frame& downlink)
{
    if (m_joining)
    {
        OnJoinAccept(downlink);
        return;
    }
    TakeDownlink(downlink, true);
    m_outbox->transmissions = m_context.sessions[m_device].transmissions;
    m_outbox->answered = true;
    m_outbox->acked |= downlink.ack;
}

void
DeviceMac::OnClassBOrCDownlink(const Frame& downlink)
{
    TakeDownlink(downlink, false);
    if (m_owesUplink && !m_outbox)
    {
        m_outbox = &m_context.outboxes.Take();
        StartMessage({NONE, m_device});
        SendNoSoonerThan(NowTicks() + 1); // The radio first finishes with the downlink.
    }
}

void
DeviceMac::TakeDownlink(const Frame& downlink, bool inRx1OrRx2)
{
    m_context.sessions.OnDownlink(m_device, downlink, inRx1OrRx2);
    const MacRules::EmptyUplinks rule = Rules().emptyUplinks;
    m_owesUplink |= rule != MacRules::EmptyUplinks::NEVER && downlink.pending &&
                    m_context.air.placement.devices[m_device].deviceClass == DeviceClass::A;
    m_owesUplink |=
        rule == MacRules::EmptyUplinks::ALWAYS && downlink.type == FrameType::CONFIRMED_DATA_DOWN;
}

void
DeviceMac::OnWindowsClosed()
{
    Outbox& outbox = *m_outbox;
    MessageRecord& message = outbox.message;
    outbox.busy = false;
    m_context.access->OnWindowsClosed(*this);
    if (m_joining)
    {
        AfterJoinRequest();
        return;
    }
    if (Rules().dropWhileBusy && !outbox.waiting.empty() &&
        (message.confirmed || FreeAt() > NowTicks()))
    {
        DropWaiting();
    }
    const std::optional<Fate> fate = FateAfterAttempt();
    if (!fate && LowerDataRateIfDue())
    {
        SendNoSoonerThan(message.confirmed || Rules().repetitionsWait ? DrawRetryTime() : 0);
        return;
    }
    if (outbox.acked)
    {
        message.ackedS = ToSeconds(NowTicks());
    }
    Settle(message, fate.value_or(Fate::EXHAUSTED));
    if (Rules().waitAfterMissedAck && message.confirmed && !outbox.acked)
    {
        m_silentUntil = std::max(m_silentUntil, DrawTimeoutEnd());
    }
    ContinueWithNextMessage();
}

std::optional<Fate>
DeviceMac::FateAfterAttempt() const
{
    // A frame is sent NbTrans times, unless a downlink arrives first (TS001 4.3.1.3).
    const Outbox& outbox = *m_outbox;
    const MessageRecord& message = outbox.message;
    if (outbox.acked)
    {
        return Fate::ACKED;
    }
    if (message.attempts >= outbox.transmissions || (outbox.answered && !message.confirmed))
    {
        return message.confirmed ? Fate::EXHAUSTED : Fate::SENT;
    }
    if (Rules().newMessageEndsRetries && !outbox.waiting.empty())
    {
        return Fate::SUPERSEDED;
    }
    return std::nullopt;
}

bool
DeviceMac::LowerDataRateIfDue()
{
    // LoRaMac-node 4.4, AckTimeoutRetriesProcess and OnTxDelayedTimerEvent in LoRaMac.c.
    Outbox& outbox = *m_outbox;
    if (!Rules().retryLowersDataRate || !outbox.message.confirmed || outbox.message.attempts % 2)
    {
        return true;
    }
    DeviceSessions& sessions = m_context.sessions;
    const uint8_t present = outbox.loweredDataRate.value_or(sessions[m_device].dataRate);
    if (present <= sessions.SlowestDataRate())
    {
        return true;
    }
    if (!m_context.air.placement.MayCarry(m_device, present - 1, outbox.frame.LimitedBytes()))
    {
        return false;
    }
    if (!sessions.KeepSlowerDataRate(m_device, present - 1))
    {
        outbox.loweredDataRate = present - 1;
    }
    return true;
}

void
DeviceMac::Settle(MessageRecord& message, Fate fate)
{
    if (message.id == NONE)
    {
        return;
    }
    message.fate = fate;
    if (message.attempts == 0)
    {
        message.dataRate = m_context.sessions[m_device].dataRate;
    }
    m_context.sources.messageSettled(message);
}

bool
DeviceMac::AnswersLackRoom() const
{
    return (m_outbox->answered || m_owesUplink) && m_context.sessions.AnswersLackRoom(m_device);
}

void
DeviceMac::ContinueWithNextMessage()
{
    // As in LoRaMac-node's LmHandlerSend, answers without room go in an empty uplink before the
    // next payload. One such uplink a message is the most, or a server could keep a device busy.
    const bool answersFirst = m_outbox->message.id != NONE && AnswersLackRoom();
    m_owesUplink |= answersFirst;
    if (auto& waiting = m_outbox->waiting; !waiting.empty() && !answersFirst)
    {
        StartMessage(waiting.front());
        waiting.pop_front();
        SendNoSoonerThan(0);
        return;
    }
    if (m_owesUplink)
    {
        StartMessage({NONE, m_device});
        SendNoSoonerThan(0);
        return;
    }
    m_context.outboxes.GiveBack(*std::exchange(m_outbox, nullptr));
    if (m_context.onIdle)
    {
        m_context.onIdle(*this);
    }
}

ChannelMask
DeviceMac::EnabledChannels() const
{
    const ChannelPlan& plan = m_context.air.radio.plan;
    const ChannelMask enabled =
        FirstChannels(std::min<size_t>(m_context.sessions[m_device].enabledChannels,
                                       plan.UplinkChannels() - plan.wideChannels));
    // A LinkADRReq that enables none of the channels that the device knows has no effect on them.
    const ChannelMask known = m_keepsToJoinChannels ? m_context.channels.OfJoins() : enabled;
    return enabled & known ? enabled & known : known;
}

Ticks
DeviceMac::FreeAt() const
{
    if (!Rules().spendsCredits)
    {
        return FreeAt(0);
    }
    const RadioSettings& radio = m_context.air.radio;
    const DeviceSession& session = m_context.sessions[m_device];
    const uint32_t message = m_outbox->message.id;
    const Frame next{.payloadBytes = message == NONE ? uint8_t{0} : session.payloadBytes,
                     .trafficClass = m_trafficClass,
                     .message = message};
    return FreeAt(radio.Airtime(next, m_outbox->loweredDataRate.value_or(session.dataRate)));
}

Ticks
DeviceMac::FreeAt(Ticks airtime) const
{
    const size_t subBands = m_context.air.radio.plan.uplinkSubBands;
    if (subBands == 1)
    {
        return std::max(m_silentUntil, Rules().dutyCycle->FreeAt(m_phy.Address(), 0, airtime));
    }
    const ChannelMask enabled = EnabledChannels();
    Ticks earliest = DutyCycleRule::NEVER;
    for (size_t band = 0; band < subBands; ++band)
    {
        if (enabled & m_context.channels.OfSubBand(band))
        {
            earliest =
                std::min(earliest, Rules().dutyCycle->FreeAt(m_phy.Address(), band, airtime));
        }
    }
    return std::max(m_silentUntil, earliest);
}

void
DeviceMac::ForgetDutyCycles()
{
    Rules().dutyCycle->Reset(m_phy.Address());
    m_silentUntil = 0;
}

Ticks
DeviceMac::DrawRetryTime()
{
    const MacRules& rules = Rules();
    if (rules.retryTimer != MacRules::RetryTimer::MEMORYLESS)
    {
        return DrawTimeoutEnd();
    }
    // The mean gap is what the duty cycle and the timeout add up to, but neither is enforced.
    const double meanAt =
        std::max(FreeAt(), m_outbox->uplinkEnd) + ToTicks((rules.retryMinS + rules.retryMaxS) / 2);
    ForgetDutyCycles();
    const Ticks now = NowTicks();
    return now + std::llround(std::max(meanAt - now, 0.0) * m_context.retryJitter.Exponential());
}

Ticks
DeviceMac::DrawTimeoutEnd()
{
    const MacRules& rules = Rules();
    const Ticks from = rules.retryTimer == MacRules::RetryTimer::RX2_OPEN
                           ? m_outbox->uplinkEnd + m_context.air.radio.rx2Delay
                           : NowTicks();
    return from +
           ToTicks(std::lerp(rules.retryMinS, rules.retryMaxS, m_context.retryJitter.Uniform()));
}

} // namespace ns3::harness
