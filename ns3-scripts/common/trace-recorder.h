// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_TRACE_RECORDER_H
#define HARNESS_TRACE_RECORDER_H

#include "data-rates.h"
#include "placement.h"

#include <cerrno>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <utility>

namespace ns3::harness
{

/// Messages created, and frames started, in [startS, endS) count in the metrics.
struct MeasuredWindow
{
    double startS;
    double endS;
};

/// One table of trace format 2: a header, the records' layout, then the records.
template <typename Record>
class TableFile
{
  public:
    TableFile(const std::string& table, MeasuredWindow window)
        : m_path("traces/" + table + ".bin"),
          m_header{.window = window}
    {
        std::filesystem::create_directory("traces");
        m_stream.open(m_path, std::ios::binary);
        Put(&m_header, 1);
        m_stream << Record::LAYOUT << '\n';
    }

    /// Takes a record, or its fields. Copying one that was just put together stalls the processor.
    template <typename... Fields>
    void Add(const Fields&... fields)
    {
        m_pending[m_pendingCount] = Record{fields...};
        if (++m_pendingCount == RECORDS_PER_WRITE)
        {
            PutPending();
        }
    }

    /// Stamps the count into the header, which marks the file as complete.
    void Close()
    {
        PutPending();
        m_header.records = m_count;
        m_stream.seekp(0);
        Put(&m_header, 1);
        m_stream.close();
        ThrowIfFailed();
    }

  private:
    static constexpr size_t RECORDS_PER_WRITE = 1024;

    struct Header
    {
        char magic[8] = {'L', 'W', 'H', 'T', 'R', 'A', 'C', 'E'};
        uint32_t version = 2;
        uint32_t recordBytes = sizeof(Record);
        uint64_t records = UINT64_MAX;
        MeasuredWindow window;
    };

    void PutPending()
    {
        Put(m_pending.data(), m_pendingCount);
        m_count += std::exchange(m_pendingCount, 0);
    }

    template <typename Item>
    void Put(const Item* items, size_t count)
    {
        m_stream.write(reinterpret_cast<const char*>(items), count * sizeof(Item));
        ThrowIfFailed();
    }

    void ThrowIfFailed() const
    {
        if (!m_stream)
        {
            throw std::runtime_error("cannot write " + m_path + ": " + std::strerror(errno));
        }
    }

    std::string m_path;
    std::ofstream m_stream;
    Header m_header;
    std::vector<Record> m_pending = std::vector<Record>(RECORDS_PER_WRITE);
    size_t m_pendingCount = 0;
    uint64_t m_count = 0;
};

/// The tables of a run, in the folder traces. The harness puts the run's metadata beside them.
class TraceRecorder
{
  public:
    TraceRecorder(const Options& options, const Placement& placement, MeasuredWindow window)
        : m_dataRates(ReadDataRates(options)),
          m_messages("messages", window),
          m_frames("frames", window),
          m_receptions("receptions", window),
          m_settings("settings", window),
          m_positions("positions", window)
    {
        WriteWhole("devices", placement.devices, window);
        WriteWhole("gateways", placement.gateways, window);
    }

    void OnMessage(const MessageRecord& message)
    {
        m_messages.Add(message);
    }

    void OnSettings(const SettingsRecord& settings)
    {
        m_settings.Add(settings);
    }

    void OnMove(const PositionRecord& position)
    {
        m_positions.Add(position);
    }

    /// Takes the arrivals at some gateways. The frame gets the outcome of the strongest that
    /// decoded it or, failing that, of the strongest.
    void OnUplink(FrameRecord frame, const std::vector<Arrival>& arrivals)
    {
        const auto best = std::ranges::max_element(arrivals, {}, [](const Arrival& arrival) {
            return std::pair(arrival.outcome == Outcome::DECODED, arrival.powerMw);
        });
        frame.gateway = best->gateway;
        frame.outcome = best->outcome;
        m_frames.Add(frame);
        for (const Arrival& arrival : arrivals)
        {
            AddReception(frame, arrival.gateway, arrival);
        }
    }

    /// Takes the arrival at the device that the downlink is for.
    void OnDownlink(FrameRecord frame, const Arrival& arrival)
    {
        frame.outcome = arrival.outcome;
        m_frames.Add(frame);
        AddReception(frame, frame.device, arrival);
    }

    void Close()
    {
        m_messages.Close();
        m_frames.Close();
        m_receptions.Close();
        m_settings.Close();
        m_positions.Close();
    }

  private:
    template <typename Record>
    static void WriteWhole(const std::string& table,
                           const std::vector<Record>& records,
                           MeasuredWindow window)
    {
        TableFile<Record> file(table, window);
        for (const auto& record : records)
        {
            file.Add(record);
        }
        file.Close();
    }

    void AddReception(const FrameRecord& frame, uint32_t receiver, const Arrival& arrival)
    {
        const double powerDbm = ToDecibels(arrival.powerMw);
        const double snrDb = powerDbm - m_dataRates[frame.dataRate].noiseFloorDbm;
        m_receptions.Add(frame.id,
                         receiver,
                         static_cast<float>(powerDbm),
                         static_cast<float>(snrDb),
                         arrival.outcome,
                         frame.window != Window::UPLINK);
    }

    std::vector<DataRate> m_dataRates;
    TableFile<MessageRecord> m_messages;
    TableFile<FrameRecord> m_frames;
    TableFile<ReceptionRecord> m_receptions;
    TableFile<SettingsRecord> m_settings;
    TableFile<PositionRecord> m_positions;
};

} // namespace ns3::harness

#endif
