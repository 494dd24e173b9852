// SPDX-License-Identifier: GPL-2.0-only

#include "device-settings.h"

#include "../common/traffic.h"

namespace ns3::harness
{

/// As in LoRaMac-node.
constexpr uint16_t ADR_ACK_LIMIT = 64;
constexpr uint16_t ADR_ACK_DELAY = 32;

DeviceTable::DeviceTable(const Options& options, const Placement& placement, TraceSources& sources)
    : m_placement(placement),
      m_sources(sources),
      m_backOff(options.Is("adr", "off") || options.Is("adr_back_off", "none") ? BackOff::NONE
                : options.Is("adr_back_off", "early")                          ? BackOff::EARLY
                                                                               : BackOff::STANDARD),
      m_asksForDownlinks(m_backOff != BackOff::NONE || options.Flag("adr_ack_requests")),
      m_commandsCutChannels(options.Is("adr", "module") &&
                            !options.Flag("module_adr_keeps_channels")),
      m_rules(options)
{
    const uint8_t attempts = options.Number("max_transmissions");
    const uint8_t copies = options.Number("repetitions");
    m_devices.reserve(placement.devices.size());
    for (uint32_t index = 0; index < placement.devices.size(); ++index)
    {
        const DeviceRecord& device = placement.devices[index];
        m_devices.push_back({Power(placement.DevicePowerDbm(index)),
                             device.dataRate,
                             static_cast<uint8_t>(device.payloadBytes),
                             device.confirmed ? attempts : copies});
    }
}

bool
DeviceTable::BeginMessage(uint32_t device)
{
    constexpr uint16_t firstStep = ADR_ACK_LIMIT + ADR_ACK_DELAY;
    uint16_t& unanswered = m_devices[device].unansweredMessages;
    if (unanswered == firstStep || unanswered == firstStep + ADR_ACK_DELAY)
    {
        BackOffOneStep(device, unanswered == firstStep);
        unanswered = firstStep; // All later steps are alike, so the count need not grow.
    }
    return unanswered++ >= ADR_ACK_LIMIT && m_asksForDownlinks;
}

void
DeviceTable::BackOffOneStep(uint32_t device, bool first)
{
    if (m_backOff == BackOff::NONE)
    {
        return;
    }
    const DeviceSettings& now = m_devices[device];
    LinkSettings next{now.dataRate, 0, now.transmissions};
    const bool raisesPower = m_backOff == BackOff::EARLY ? now.powerIndex > 0 : first;
    if (!raisesPower && now.dataRate > m_rules.slowestDataRate)
    {
        --next.dataRate;
    }
    else if (!raisesPower)
    {
        next.repetitions = 1;
    }
    Change(device, next, Cause::BACK_OFF);
}

void
DeviceTable::Obey(uint32_t device, const LinkSettings& command)
{
    m_devices[device].owesAnswer = true;
    m_devices[device].onFirstChannels = m_commandsCutChannels;
    Change(device, command, Cause::COMMAND);
}

void
DeviceTable::Change(uint32_t device, const LinkSettings& to, Cause cause)
{
    DeviceSettings& settings = m_devices[device];
    const uint8_t transmissions =
        FollowsRepetitions(device) ? to.repetitions : settings.transmissions;
    if (to.dataRate == settings.dataRate && to.powerIndex == settings.powerIndex &&
        transmissions == settings.transmissions)
    {
        return;
    }
    settings.dataRate = to.dataRate;
    settings.powerIndex = to.powerIndex;
    settings.power = Power(m_placement.DevicePowerDbm(device) - POWER_STEP_DB * to.powerIndex);
    settings.transmissions = transmissions;
    m_sources.settingsChanged({ToSeconds(NowTicks()),
                               device,
                               static_cast<float>(settings.power.dbm),
                               to.dataRate,
                               transmissions,
                               cause});
}

bool
DeviceTable::FollowsRepetitions(uint32_t device) const
{
    return m_placement.devices[device].confirmed ? m_rules.repeatsConfirmed
                                                 : m_rules.repeatsUnconfirmed;
}

} // namespace ns3::harness
