// SPDX-License-Identifier: GPL-2.0-only

// The trace format, described in docs/traces.md. Self-contained, so that any program can use it.

#ifndef HARNESS_TRACE_WRITER_H
#define HARNESS_TRACE_WRITER_H

#include <bit>
#include <cerrno>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <stdexcept>
#include <string>
#include <vector>

namespace ns3::harness
{

constexpr uint32_t TRACE_FORMAT_VERSION = 1;

/// What became of a frame at one receiver.
enum class Outcome : uint8_t
{
    DECODED,
    INTERFERENCE,
    NO_DEMODULATOR,
    GATEWAY_TX,
    SENSITIVITY,
    NOISE,         ///< Destroyed at random, by frame_loss_probability.
    NOT_LISTENING, ///< An ACK whose device was busy with another frame.
};

/// How a message ended at its device.
enum class Fate : uint8_t
{
    SENT,       ///< Unconfirmed, every copy sent.
    ACKED,      ///< Confirmed and acknowledged.
    EXHAUSTED,  ///< Confirmed, no ACK after the last attempt.
    SUPERSEDED, ///< Given up for a newer message, with attempts left.
    DROPPED,    ///< Never sent.
};

enum class Window : uint8_t
{
    UPLINK,
    RX1,
    RX2,
};

struct DeviceRecord
{
    double xM = 0;
    double yM = 0;
    double distanceM = 0; ///< To the nearest gateway, on the ground.
    double periodS = 0;
    uint16_t payloadBytes = 0;
    uint8_t sf = 7;
    uint8_t confirmed = 0;
    uint8_t wideband = 0;
    uint8_t padding[3] = {};
};

struct GatewayRecord
{
    double xM = 0;
    double yM = 0;
};

struct MessageRecord
{
    uint32_t id = 0;
    uint32_t device = 0;
    double createdS = 0;
    double firstSentS = NAN;  ///< Start of the first frame.
    double firstEndedS = NAN; ///< End of the first frame.
    double deliveredS = NAN;  ///< First decoding at a gateway.
    double ackedS = NAN;      ///< End of the ACK.
    uint8_t attempts = 0;
    Fate fate = Fate::DROPPED;
    uint8_t sf = 7;
    uint8_t confirmed = 0;
    uint8_t padding[4] = {};
};

struct FrameRecord
{
    uint32_t id = 0;
    uint32_t message = 0;
    double startS = 0;
    double airtimeS = 0;
    uint32_t device = 0; ///< Sender of an uplink, addressee of an ACK.
    uint32_t frequencyHz = 0;
    uint16_t gateway = 0; ///< Sender of an ACK; for an uplink, the one that gives the outcome.
    uint8_t sf = 7;
    Window window = Window::UPLINK;
    uint8_t attempt = 1;
    Outcome outcome = Outcome::DECODED;
    uint8_t subBand = 0;
    uint8_t padding = 0;
};

struct ReceptionRecord
{
    uint32_t frame = 0;
    uint32_t receiver = 0; ///< A gateway for an uplink, the device for an ACK.
    float powerDbm = 0;
    Outcome outcome = Outcome::DECODED;
    uint8_t atDevice = 0;
    uint8_t padding[2] = {};
};

static_assert(std::endian::native == std::endian::little);
static_assert(sizeof(DeviceRecord) == 40 && sizeof(GatewayRecord) == 16);
static_assert(sizeof(MessageRecord) == 56 && sizeof(FrameRecord) == 40);
static_assert(sizeof(ReceptionRecord) == 16);

/// One table: a header, then records.
template <typename Record>
class TraceFile
{
  public:
    TraceFile(const std::string& table, double windowStartS, double windowEndS)
        : m_path(table + ".bin"),
          m_file(std::fopen(m_path.c_str(), "wb"))
    {
        Check(m_file != nullptr);
        m_header.windowStartS = windowStartS;
        m_header.windowEndS = windowEndS;
        m_buffer.reserve(BUFFER_RECORDS);
        WriteHeader();
    }

    TraceFile(const TraceFile&) = delete;

    void Write(const Record& record)
    {
        m_buffer.push_back(record);
        if (m_buffer.size() == BUFFER_RECORDS)
        {
            Flush();
        }
    }

    /// Stamps the count into the header, which marks the file as complete.
    void Close()
    {
        Flush();
        m_header.records = m_written;
        Check(std::fseek(m_file, 0, SEEK_SET) == 0);
        WriteHeader();
        Check(std::fclose(m_file) == 0);
    }

  private:
    static constexpr size_t BUFFER_RECORDS = 4096;

    struct Header
    {
        char magic[8] = {'L', 'W', 'H', 'T', 'R', 'A', 'C', 'E'};
        uint32_t version = TRACE_FORMAT_VERSION;
        uint32_t recordBytes = sizeof(Record);
        uint64_t records = UINT64_MAX;
        double windowStartS = 0;
        double windowEndS = 0;
    };

    void WriteHeader()
    {
        Check(std::fwrite(&m_header, sizeof(m_header), 1, m_file) == 1);
    }

    void Flush()
    {
        const size_t count = m_buffer.size();
        Check(std::fwrite(m_buffer.data(), sizeof(Record), count, m_file) == count);
        m_written += count;
        m_buffer.clear();
    }

    void Check(bool succeeded) const
    {
        if (!succeeded)
        {
            throw std::runtime_error("cannot write " + m_path + ": " + std::strerror(errno));
        }
    }

    std::string m_path;
    std::FILE* m_file;
    Header m_header;
    std::vector<Record> m_buffer;
    uint64_t m_written = 0;
};

/// A frame at one gateway.
struct Arrival
{
    double powerMw = 0;
    Outcome outcome = Outcome::DECODED;
};

/// The five tables of a run, in the working directory.
class TraceWriter
{
  public:
    /// Messages created, and frames started, in [windowStartS, windowEndS) count in the metrics.
    TraceWriter(double windowStartS, double windowEndS)
        : m_devices("devices", windowStartS, windowEndS),
          m_gateways("gateways", windowStartS, windowEndS),
          m_messages("messages", windowStartS, windowEndS),
          m_frames("frames", windowStartS, windowEndS),
          m_receptions("receptions", windowStartS, windowEndS)
    {
    }

    /// Devices and gateways are numbered in the order given.
    void WriteNodes(const std::vector<DeviceRecord>& devices,
                    const std::vector<GatewayRecord>& gateways)
    {
        for (const auto& device : devices)
        {
            m_devices.Write(device);
        }
        for (const auto& gateway : gateways)
        {
            m_gateways.Write(gateway);
        }
    }

    void WriteMessage(const MessageRecord& message)
    {
        m_messages.Write(message);
    }

    /// Takes one arrival per gateway. The frame gets the outcome of the strongest gateway that
    /// decoded it or, failing that, of the strongest.
    void WriteUplink(FrameRecord frame, const std::vector<Arrival>& arrivals)
    {
        const auto rank = [](const Arrival& arrival) {
            return std::pair(arrival.outcome == Outcome::DECODED, arrival.powerMw);
        };
        frame.gateway = 0;
        for (uint16_t gateway = 0; gateway < arrivals.size(); ++gateway)
        {
            WriteReception(frame.id, gateway, arrivals[gateway], false);
            if (rank(arrivals[gateway]) > rank(arrivals[frame.gateway]))
            {
                frame.gateway = gateway;
            }
        }
        frame.outcome = arrivals[frame.gateway].outcome;
        m_frames.Write(frame);
    }

    /// Takes the arrival at the device that the ACK is for.
    void WriteAck(FrameRecord frame, const Arrival& arrival)
    {
        WriteReception(frame.id, frame.device, arrival, true);
        frame.outcome = arrival.outcome;
        m_frames.Write(frame);
    }

    void Close()
    {
        m_devices.Close();
        m_gateways.Close();
        m_messages.Close();
        m_frames.Close();
        m_receptions.Close();
    }

  private:
    void WriteReception(uint32_t frame, uint32_t receiver, const Arrival& arrival, bool atDevice)
    {
        const auto powerDbm = static_cast<float>(std::log(arrival.powerMw) * (10 / M_LN10));
        m_receptions.Write({frame, receiver, powerDbm, arrival.outcome, atDevice});
    }

    TraceFile<DeviceRecord> m_devices;
    TraceFile<GatewayRecord> m_gateways;
    TraceFile<MessageRecord> m_messages;
    TraceFile<FrameRecord> m_frames;
    TraceFile<ReceptionRecord> m_receptions;
};

} // namespace ns3::harness

#endif
