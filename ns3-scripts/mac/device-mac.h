// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_DEVICE_MAC_H
#define HARNESS_DEVICE_MAC_H

#include "batteries.h"
#include "channel-access.h"
#include "channel-choice.h"
#include "device-session.h"
#include "duty-cycle.h"
#include "joins.h"

#include "core/pool.h"
#include "phy/air-interface.h"

#include <list>

namespace ns3::harness
{

/// A traffic class's rules for a device's buffer and retransmissions.
struct MacRules
{
    enum class Buffer
    {
        REPLACE,
        QUEUE,
        PARALLEL, ///< Each message is sent as if by a device of its own, as most models assume.
    };

    /// When the retransmission timeout starts.
    enum class RetryTimer
    {
        RX2_OPEN, ///< As in TS001 4.3.1.3 and the lorawan module.
        RX2_CLOSE,
        MEMORYLESS, ///< The gap is exponential, for models that take attempts to be independent.
    };

    /// Which downlinks make a device send an empty uplink if it has no message.
    enum class EmptyUplinks
    {
        NEVER,
        PENDING, ///< One with FPending, in Class A (LoRaMac-node 4.4, LmHandler.c).
        ALWAYS,  ///< A confirmed one too, in any class (4.7, ProcessRadioRxDone in LoRaMac.c).
    };

    explicit MacRules(const Options& options);

    Buffer buffer;
    size_t queueMessages;
    RetryTimer retryTimer;
    double retryMinS; ///< RETRANSMIT_TIMEOUT is uniform, from 1 to 3 s in RP002.
    double retryMaxS;
    bool waitAfterMissedAck;    ///< A new message waits for the timeout too (TS001 4.3.1.3).
    bool repetitionsWait;       ///< Unconfirmed frames wait for the timeout too.
    bool retryLowersDataRate;   ///< It does so at attempts 3, 5 and 7.
    double aggregatedDutyCycle; ///< It applies to all sub-bands together (TS001 5.3).
    OffTime offTime;
    DutyCycleRule* dutyCycle = nullptr; ///< The context owns it.
    bool spendsCredits;                 ///< A frame's own airtime decides when it may go.
    bool jams;                          ///< It opens no receive windows.
    bool joins;
    JoinBackOff joinBackOff;
    EmptyUplinks emptyUplinks;
    Power widePowerLimit;   ///< It holds at 500 kHz.
    Power narrowPowerLimit; ///< It holds for other frames, once the device has joined.

    // These imitate the lorawan module.
    bool newMessageEndsRetries;
    bool dropWhileBusy;
    bool retriesTakeNextCounter;
};

/// The messages that a device has yet to finish with. An idle device has no outbox.
struct Outbox
{
    MessageRecord message; ///< The one that is being sent. Its id is NONE in a frame without one.
    Frame frame;           ///< Its latest frame.
    uint8_t dataRate = 0;  ///< That frame's data rate.
    uint8_t transmissions = 0; ///< The session's limit, which in a city is slow to fetch again.
    std::optional<uint8_t> loweredDataRate; ///< It holds for this message alone.
    bool busy = false; ///< It is set from channel access until the windows close.
    bool answered = false;
    bool acked = false;
    std::optional<uint16_t> channel; ///< The one that a policy has chosen for that frame.
    Power power{0};
    Ticks uplinkEnd = 0;
    std::list<MessageRecord> waiting;
    Location location{};
};

/// What the MACs of all devices share.
struct MacContext
{
    MacContext(const Options& options, AirInterface& air, TraceSources& sources);

    /// Fetches a device's rows of the shared tables into the cache.
    void Prefetch(uint32_t device, uint32_t address) const;

    std::vector<MacRules> rules; ///< By class.
    AirInterface& air;
    TraceSources& sources;
    DeviceSessions sessions;
    std::vector<std::unique_ptr<DutyCycleRule>> dutyCycles; ///< Classes share one where they can.
    const std::unique_ptr<Joins> joins;                     ///< It is null if no device joins.
    ChannelChoice channels;
    RandomStream accessRandom{Stream::CHANNEL_ACCESS};
    const std::unique_ptr<ChannelAccess> access;
    const std::unique_ptr<Batteries> batteries; ///< It is null unless they drain.
    RandomStream retryJitter{Stream::RETRY_TIMER};
    Pool<Outbox> outboxes;
    /// If it is set, it is told when a MAC has finished with its last message.
    std::function<void(DeviceMac&)> onIdle;
};

/**
 * The MAC of a device: its join, its buffer, its duty cycles and its retransmissions.
 *
 * It lasts for the whole run, and learns of the network only through the downlinks that its radio
 * decodes. Most devices of a large network are idle, so all that concerns a message is in an
 * outbox, which it borrows.
 */
class DeviceMac : private DevicePhy::Listener
{
  public:
    DeviceMac(MacContext& context, uint32_t device);

    /// Makes an idle MAC that of another device, which has sent nothing so far.
    void Reassign(uint32_t device);

    /// The device has no session, and asks for one from this time on.
    void JoinFrom(Ticks powerUp);

    /// The run is closing.
    void GiveUpJoining();

    bool IsJoining() const
    {
        return m_joining;
    }

    /// Takes a message from the application.
    void Offer(const MessageRecord& message);

    uint32_t Device() const
    {
        return m_device;
    }

    uint8_t TrafficClass() const
    {
        return m_trafficClass;
    }

    const MacRules& Rules() const
    {
        return m_context.rules[m_trafficClass];
    }

    // The channel access method uses the rest, for the frame that is ready.

    const Outbox& Pending() const
    {
        return *m_outbox;
    }

    /// Returns the channels that the device may ever use.
    ChannelMask EnabledChannels() const;

    /// Returns those that it may use now.
    ChannelMask FreeChannels() const;

    Ticks PendingAirtime() const
    {
        return m_context.air.radio.Airtime(m_outbox->frame, m_outbox->dataRate);
    }

    /// Returns the device's antenna, where it is now.
    const Antenna& Locate();

    /// Takes a policy's choices: a data rate and a power from now on, and any channel for this
    /// frame. Returns when the duty cycles allow the frame with those, which may be NEVER.
    Ticks Choose(uint8_t dataRate, double powerDbm, std::optional<uint16_t> channel);

    void Transmit(uint16_t channel);

    /// Puts off the next frame by this much beyond the duty cycles.
    void Rest(Ticks length);

    /// Gives up the frame, and its message with it.
    void Abandon();

  private:
    void OnUplinkEnd(const Transmission& uplink) override;
    void OnDownlink(const Frame& downlink) override;
    void OnClassBOrCDownlink(const Frame& downlink) override;
    void OnWindowsClosed() override;
    bool HasPower() override;

    // device-joining.cc has these, JoinFrom and GiveUpJoining.
    void RequestJoinAt(Ticks time);
    void RequestJoin();
    void OnJoinAccept(const Frame& accept);
    void AfterJoinRequest();
    bool MayStillJoin();

    void TakeDownlink(const Frame& downlink, bool inRx1OrRx2);
    void Enqueue(const MessageRecord& message);

    /// Ends a message that has not been sent, for the reason that holds now.
    void Drop(MessageRecord& message);
    void DropWaiting();

    void StartMessage(const MessageRecord& message);
    void SendNoSoonerThan(Ticks earliest);
    void StartAttempt();
    void RequestAccessWithCredits();

    /// Ends every message that the device holds, because its battery has run out.
    void FallSilent();

    /// Returns the message's fate, or nothing if it is to be sent again.
    std::optional<Fate> FateAfterAttempt() const;

    /// Lowers the data rate if the next attempt calls for it. Returns false if the payload does not
    /// fit that data rate.
    bool LowerDataRateIfDue();

    void Settle(MessageRecord& message, Fate fate);
    void ContinueWithNextMessage();

    /// Returns whether MAC answers are due that need an uplink of their own.
    bool AnswersLackRoom() const;

    /// Returns when the duty cycles allow the next frame, at the session's present settings.
    Ticks FreeAt() const;
    Ticks FreeAt(Ticks airtime) const;

    void ForgetDutyCycles();
    Ticks DrawRetryTime();
    Ticks DrawTimeoutEnd();

    MacContext& m_context;
    Outbox* m_outbox = nullptr;
    DevicePhy m_phy;
    Ticks m_silentUntil = 0; ///< It holds for all sub-bands.
    uint32_t m_device;
    uint8_t m_trafficClass;
    bool m_joining = false;
    bool m_keepsToJoinChannels = false;
    bool m_owesUplink = false; ///< The server waits for one, even if it is empty.
};

} // namespace ns3::harness

#endif
