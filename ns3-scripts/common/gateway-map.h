// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_GATEWAY_MAP_H
#define HARNESS_GATEWAY_MAP_H

#include "options.h"
#include "square-grid.h"

namespace ns3::harness
{

/// Finds the gateways near a place, at a cost that does not grow with their number.
class GatewayMap
{
  public:
    explicit GatewayMap(const Options& options)
        : places(ReadPlaces(options)),
          m_grid(places, 0),
          m_bySquare(m_grid.Squares())
    {
        for (uint16_t gateway = 0; gateway < places.size(); ++gateway)
        {
            m_bySquare[m_grid.SquareOf(places[gateway])].push_back(gateway);
        }
    }

    /// Calls `visit` with each gateway within the radius, and the square of its distance.
    template <typename Visit>
    void ForEachWithin(const Vector& centre, double radiusM, Visit visit) const
    {
        m_grid.ForSquaresNear(centre, radiusM, [&](size_t square) {
            for (const uint16_t gateway : m_bySquare[square])
            {
                const double squaredM2 = SquaredGroundM2(centre, places[gateway]);
                if (squaredM2 <= radiusM * radiusM)
                {
                    visit(gateway, squaredM2);
                }
            }
            return true;
        });
    }

    /// Of equally near ones, the first.
    uint16_t Nearest(const Vector& place) const
    {
        if (place.x == m_lastPlace.x && place.y == m_lastPlace.y)
        {
            return m_lastNearest; // Placing one device asks up to three times.
        }
        std::pair<double, uint16_t> best{INFINITY, 0};
        for (double radiusM = m_grid.SideM(); places.size() > 1 && best.first == INFINITY;
             radiusM *= 2)
        {
            ForEachWithin(place, radiusM, [&](uint16_t gateway, double squaredM2) {
                best = std::min(best, {squaredM2, gateway});
            });
        }
        m_lastPlace = place;
        return m_lastNearest = best.second;
    }

    const std::vector<Vector> places;

  private:
    static std::vector<Vector> ReadPlaces(const Options& options)
    {
        const auto yM = options.Numbers("gateway_y_m");
        std::vector<Vector> places;
        for (const double xM : options.Numbers("gateway_x_m"))
        {
            places.emplace_back(xM, yM.at(places.size()), 0);
        }
        return places;
    }

    SquareGrid m_grid;
    std::vector<std::vector<uint16_t>> m_bySquare;
    mutable Vector m_lastPlace{NAN, NAN, 0};
    mutable uint16_t m_lastNearest = 0;
};

/// A law that loses no more than any link of some kind, by the distance on the ground.
struct LossBound
{
    LossBound(const Options& options, const std::string& kind)
        : at1mDb(options.Number("least_" + kind + "_loss_at_1m_db")),
          exponent(options.Number("least_" + kind + "_exponent"))
    {
    }

    /// Beyond this, every such link loses more.
    double ReachM(double lossDb) const
    {
        return FromDecibels((lossDb - at1mDb) / exponent);
    }

    double at1mDb; ///< -inf where no link is to be left out.
    double exponent;
};

} // namespace ns3::harness

#endif
