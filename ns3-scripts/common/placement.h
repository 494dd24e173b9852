// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_PLACEMENT_H
#define HARNESS_PLACEMENT_H

#include "options.h"
#include "random-streams.h"
#include "trace-writer.h"

#include "ns3/propagation-loss-model.h"
#include "ns3/vector.h"

#include <algorithm>
#include <fstream>

namespace ns3::harness
{

/// Tables by data rate hold SF7 to SF12 at 125 kHz, then SF7 at 250 kHz.
constexpr size_t WIDEBAND_RATE = 6;
constexpr size_t RATES = 7;

inline uint8_t
RateOf(const DeviceRecord& device)
{
    return device.wideband ? WIDEBAND_RATE : device.sf - 7;
}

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
        for (size_t i = 0; i < xM.size(); ++i)
        {
            gateways.push_back({xM[i], yM.at(i)});
        }
        if (options.Is("device_table", "none"))
        {
            DrawDevices(options);
        }
        else
        {
            ReadDevices(options.Text("device_table"));
        }
        const auto payloadBytes = options.Numbers("rate_payload_bytes");
        for (auto& device : devices)
        {
            device.payloadBytes = payloadBytes.at(RateOf(device));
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

    /// A fresh position in the region that the device was placed in.
    Vector Redraw(uint32_t device, RandomStream& random) const
    {
        return m_regions[device].Draw(random, m_deviceHeightM);
    }

    std::vector<DeviceRecord> devices;
    std::vector<GatewayRecord> gateways;

  private:
    /// Deals devices from the groups in turn. A group with SF 0 takes its SF from the distance.
    void DrawDevices(const Options& options)
    {
        auto remaining = options.Numbers("group_devices");
        const auto sf = options.Numbers("group_sf");
        const auto confirmed = options.Numbers("group_confirmed");
        const auto innerM = options.Numbers("group_inner_m");
        const auto outerM = options.Numbers("group_outer_m");
        const auto edgesM = options.Numbers("sf_edges_m");
        const auto periodS = options.Numbers("rate_period_s");
        const double widebandRadiusM = options.Number("wideband_radius_m");
        RandomStream random(Stream::PLACEMENT);
        while (*std::max_element(remaining.begin(), remaining.end()) > 0)
        {
            for (size_t group = 0; group < remaining.size(); ++group)
            {
                if (remaining[group]-- <= 0)
                {
                    continue;
                }
                Annulus region{innerM[group], outerM[group]};
                const Vector position = region.Draw(random, 0);
                DeviceRecord device = At(position.x, position.y);
                device.sf = sf[group];
                if (device.sf == 0)
                {
                    const size_t ring =
                        std::lower_bound(edgesM.begin(), edgesM.end(), device.distanceM) -
                        edgesM.begin();
                    device.sf = 7 + ring;
                    region.innerM = ring > 0 ? std::min(edgesM[ring - 1], region.outerM) : 0;
                    if (ring < edgesM.size())
                    {
                        region.outerM = std::min(edgesM[ring], region.outerM);
                    }
                }
                device.confirmed = confirmed[group];
                device.wideband = device.sf == 7 && device.distanceM < widebandRadiusM;
                device.periodS = periodS.at(RateOf(device));
                devices.push_back(device);
                m_regions.push_back(region);
            }
        }
    }

    /// Rows of x_m, y_m, SF, confirmed and period_s.
    void ReadDevices(const std::string& path)
    {
        std::ifstream table(path);
        double xM, yM, periodS;
        int sf, confirmed;
        while (table >> xM >> yM >> sf >> confirmed >> periodS)
        {
            DeviceRecord device = At(xM, yM);
            device.sf = sf;
            device.confirmed = confirmed;
            device.periodS = periodS;
            devices.push_back(device);
        }
        if (!table.eof() || devices.empty())
        {
            throw std::runtime_error("cannot read the device table " + path);
        }
    }

    DeviceRecord At(double xM, double yM) const
    {
        DeviceRecord device{xM, yM, INFINITY};
        for (const auto& gateway : gateways)
        {
            device.distanceM =
                std::min(device.distanceM, std::hypot(xM - gateway.xM, yM - gateway.yM));
        }
        return device;
    }

    double m_deviceHeightM;
    double m_gatewayHeightM;
    std::vector<Annulus> m_regions;
};

} // namespace ns3::harness

#endif
