// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_DEVICE_MAC_H
#define HARNESS_DEVICE_MAC_H

#include "../common/adr-server.h"
#include "device-settings.h"
#include "server.h"

#include <list>

namespace ns3::harness
{

class MacPool;

enum class Buffer
{
    REPLACE,
    QUEUE,
    PARALLEL,
};

enum class RetryTimer
{
    RX2_OPEN,
    RX2_CLOSE,
    MEMORYLESS,
};

/// What all device MACs share.
struct MacContext
{
    MacContext(const Options& options,
               const RadioSettings& radio,
               const Placement& placement,
               RadioChannel& channel,
               Server& server);

    const RadioSettings& radio;
    const Movement& movement;
    RadioChannel& channel;
    Server& server;
    TraceSources sources;
    RandomStream channelChoice{Stream::CHANNEL_CHOICE};
    RandomStream retryJitter{Stream::RETRY_TIMER};
    DeviceTable devices;
    std::optional<AdrServer> adr;

    uint8_t overheadBytes;
    Buffer buffer;
    size_t queueMessages;
    bool newMessageEndsRetries;
    bool dropWhileBusy;
    bool retriesTakeNextCounter;
    bool waitAfterMissedAck;
    bool enforceDutyCycle;
    double aggregatedDutyCycle;
    bool ackInBothWindows;
    RetryTimer retryTimer;
    double retryMinS;
    double retryMaxS;
};

/// When a device's duty cycles let it send again.
struct DutyClocks
{
    Ticks aggregate = 0;
    SubBandClocks subBands{};
};

/// The Class A MAC of a device that has messages: buffer, duty cycle, receive windows and retries.
class DeviceMac
{
  public:
    DeviceMac(MacContext& context, MacPool& pool);

    /// Takes a message from the application.
    void Offer(const MessageRecord& message);

    DutyClocks freeAt; ///< All that one message leaves to the next.

  private:
    enum class State : uint8_t
    {
        IDLE,
        WAITING, ///< For the duty cycle or the retry timer.
        BUSY,    ///< From the start of a frame until its receive windows have closed.
    };

    void Keep(const MessageRecord& message);
    void Settle(MessageRecord& message, Fate fate);
    void Adopt(const MessageRecord& message);
    void SendNoSoonerThan(Ticks earliest);
    int UsableChannels(size_t band) const;
    Ticks FreeAt() const;
    Ticks RetryAt();
    Ticks TimeoutAt();
    bool WantsDownlink() const;
    uint16_t PickChannel();

    void StartUplink();
    void ChargeDutyCycles(const Transmission& frame);
    void EndUplink(Transmission* frame);
    FrameRecord AttemptRecord(Window window) const;
    void OpenRx1();
    void OpenRx2();
    bool RequestDownlink(Window window, uint16_t channel, uint8_t dataRate);
    void EndDownlink(Transmission* downlink, bool listening);
    Ticks Rx2CloseAt() const;
    void CloseWindows();

    template <typename Method, typename... Arguments>
    void At(Ticks time, Method method, Arguments... arguments);

    MacContext& m_context;
    MacPool& m_pool;
    State m_state = State::IDLE;
    bool m_adrAckRequest = false;
    bool m_carriesAnswer = false;
    bool m_answered = false;
    bool m_acked = false;
    uint8_t m_dataRate = 0; ///< Of the last uplink, like the next two.
    uint8_t m_transmissions = 0;
    uint16_t m_channel = 0;
    std::optional<LinkSettings> m_command; ///< The server's, for this uplink's windows.
    uint32_t m_frameCounter = 0;
    MessageRecord m_message;
    Ticks m_uplinkEnd = 0;
    Ticks m_rx1LockedUntil = 0; ///< By this device's own downlink; 0 if it heard none.
    Location m_location{};
    ReplyPaths m_paths;
    std::list<MessageRecord> m_waiting;
};

} // namespace ns3::harness

#endif
