// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_PLACEMENT_H
#define HARNESS_PLACEMENT_H

#include "options.h"
#include "random-streams.h"
#include "trace-records.h"

#include "ns3/propagation-loss-model.h"
#include "ns3/vector.h"

#include <algorithm>
#include <fstream>

namespace ns3::harness
{

inline Ptr<PropagationLossModel>
CreatePathLoss(const Options& options)
{
    auto loss = CreateObject<LogDistancePropagationLossModel>();
    loss->SetPathLossExponent(options.Number("link_exponent"));
    loss->SetReference(1, options.Number("link_loss_at_1m_db"));
    return loss;
}

struct Annulus
{
    double innerM = 0;
    double outerM = 0;

    Vector Draw(RandomStream& random, double heightM) const
    {
        const double radiusM =
            std::sqrt(std::lerp(innerM * innerM, outerM * outerM, random.Uniform()));
        const double angle = 2 * M_PI * random.Uniform();
        return {radiusM * std::cos(angle), radiusM * std::sin(angle), heightM};
    }
};

/// The part of a group's area in which a device gets one data rate.
struct Zone
{
    Annulus area;         ///< Round the origin.
    Annulus fromGateways; ///< By the distance to the nearest one.
    uint8_t dataRate;
};

/// Where the nodes of a run stand, and what each device is.
class Placement
{
  public:
    explicit Placement(const Options& options)
        : m_deviceHeightM(options.Number("link_device_height_m")),
          m_gatewayHeightM(options.Number("link_gateway_height_m"))
    {
        const auto xM = options.Numbers("gateway_x_m");
        const auto yM = options.Numbers("gateway_y_m");
        const float gatewayHeightM = options.Number("gateway_height_m");
        for (size_t i = 0; i < xM.size(); ++i)
        {
            gateways.push_back({xM[i], yM.at(i), gatewayHeightM});
        }
        if (options.Is("device_table", "none"))
        {
            DrawDevices(options);
        }
        else
        {
            ReadDevices(options.Text("device_table"));
        }
        const auto payloadBytes = options.Numbers("data_rate_payload_bytes");
        const float heightM = options.Number("device_height_m");
        const float txPowerDbm = options.Number("tx_power_dbm");
        for (auto& device : devices)
        {
            device.payloadBytes = payloadBytes.at(device.dataRate);
            device.heightM = heightM;
            device.txPowerDbm = txPowerDbm;
        }
    }

    Vector DevicePosition(uint32_t device) const
    {
        return {devices[device].xM, devices[device].yM, m_deviceHeightM};
    }

    Vector GatewayPosition(uint32_t gateway) const
    {
        return {gateways[gateway].xM, gateways[gateway].yM, m_gatewayHeightM};
    }

    /// On the ground.
    double NearestGatewayM(const Vector& position) const
    {
        double distanceM = INFINITY;
        for (const auto& gateway : gateways)
        {
            distanceM =
                std::min(distanceM, std::hypot(position.x - gateway.xM, position.y - gateway.yM));
        }
        return distanceM;
    }

    /// A fresh position, uniform over the places where the device would have had its data rate.
    Vector Redraw(uint32_t device, RandomStream& random) const
    {
        const auto& [area, fromGateways, _] = m_zones[m_zoneOfDevice[device]];
        if (gateways.size() == 1 && gateways[0].xM == 0 && gateways[0].yM == 0)
        {
            const Annulus both{std::max(area.innerM, fromGateways.innerM),
                               std::min(area.outerM, fromGateways.outerM)};
            return both.Draw(random, m_deviceHeightM);
        }
        // A zone that takes many tries holds few devices, so a message needs one try per zone.
        while (true)
        {
            const Vector position = area.Draw(random, m_deviceHeightM);
            const double distanceM = NearestGatewayM(position);
            if (distanceM >= fromGateways.innerM && distanceM <= fromGateways.outerM)
            {
                return position;
            }
        }
    }

    std::vector<DeviceRecord> devices;
    std::vector<GatewayRecord> gateways;

  private:
    /// Returns the first zone of each group. A group's last zone has no outer edge.
    std::vector<size_t> ReadZones(const Options& options)
    {
        const auto innerM = options.Numbers("group_inner_m");
        const auto outerM = options.Numbers("group_outer_m");
        const auto group = options.Numbers<size_t>("zone_group");
        const auto edgeM = options.Numbers("zone_outer_m");
        const auto dataRate = options.Numbers<uint8_t>("zone_data_rate");
        std::vector<size_t> firstZone;
        for (size_t zone = 0; zone < group.size(); ++zone)
        {
            const bool first = group[zone] == firstZone.size();
            if (first)
            {
                firstZone.push_back(zone);
            }
            m_zones.push_back({{innerM.at(group[zone]), outerM.at(group[zone])},
                               {first ? 0 : edgeM.at(zone - 1), edgeM.at(zone)},
                               dataRate.at(zone)});
        }
        return firstZone;
    }

    /// Deals devices from the groups in turn.
    void DrawDevices(const Options& options)
    {
        const auto firstZone = ReadZones(options);
        auto remaining = options.Numbers("group_devices");
        const auto confirmed = options.Numbers<bool>("group_confirmed");
        const auto periodS = options.Numbers("data_rate_period_s");
        RandomStream random(Stream::PLACEMENT);
        while (std::ranges::max(remaining) > 0)
        {
            for (size_t group = 0; group < remaining.size(); ++group)
            {
                if (remaining[group]-- <= 0)
                {
                    continue;
                }
                size_t zone = firstZone.at(group);
                DeviceRecord device = At(m_zones[zone].area.Draw(random, 0));
                while (device.distanceM > m_zones.at(zone).fromGateways.outerM)
                {
                    ++zone;
                }
                device.dataRate = m_zones[zone].dataRate;
                device.confirmed = confirmed.at(group);
                device.periodS = periodS.at(device.dataRate);
                devices.push_back(device);
                m_zoneOfDevice.push_back(zone);
            }
        }
    }

    /// Rows of x_m, y_m, data rate, confirmed and period_s.
    void ReadDevices(const std::string& path)
    {
        std::ifstream table(path);
        double xM, yM, periodS;
        int dataRate, confirmed;
        while (table >> xM >> yM >> dataRate >> confirmed >> periodS)
        {
            DeviceRecord device = At({xM, yM, 0});
            device.dataRate = dataRate;
            device.confirmed = confirmed;
            device.periodS = periodS;
            devices.push_back(device);
        }
        if (!table.eof() || devices.empty())
        {
            throw std::runtime_error("cannot read the device table " + path);
        }
    }

    DeviceRecord At(const Vector& position) const
    {
        return {position.x, position.y, NearestGatewayM(position)};
    }

    double m_deviceHeightM; ///< As the path-loss law takes it, like the next.
    double m_gatewayHeightM;
    std::vector<Zone> m_zones;
    std::vector<uint16_t> m_zoneOfDevice;
};

} // namespace ns3::harness

#endif
