// SPDX-License-Identifier: GPL-2.0-only

#ifndef HARNESS_MRG32K3A_H
#define HARNESS_MRG32K3A_H

#include <array>
#include <cstdint>

namespace ns3::harness
{

/// The sequence x[n] = (Lag1 x[n-1] + Lag2 x[n-2] + Lag3 x[n-3]) mod Modulus, for Modulus < 2^32.
template <int64_t Modulus, int64_t Lag1, int64_t Lag2, int64_t Lag3>
class Recurrence
{
  public:
    explicit Recurrence(uint32_t seed)
        : m_last{seed, seed, seed}
    {
    }

    int64_t Next()
    {
        const auto [oldest, middle, newest] = m_last;
        const int64_t rest = (Lag1 * newest + Lag2 * middle + Lag3 * oldest) % Modulus;
        m_last = {middle, newest, rest < 0 ? rest + Modulus : rest};
        return m_last[2];
    }

    /// Leaves out count * 2^exponent terms, by squaring the matrix of one step.
    void Skip(uint64_t count, int exponent)
    {
        constexpr Terms coefficients{(Lag3 + Modulus) % Modulus,
                                     (Lag2 + Modulus) % Modulus,
                                     (Lag1 + Modulus) % Modulus};
        Matrix steps{{{0, 1, 0}, {0, 0, 1}, coefficients}};
        for (int squarings = 0; squarings < exponent; ++squarings)
        {
            steps = Squared(steps);
        }
        for (; count > 0; count /= 2, steps = Squared(steps))
        {
            if (count % 2)
            {
                m_last = {Dot(steps[0], m_last), Dot(steps[1], m_last), Dot(steps[2], m_last)};
            }
        }
    }

  private:
    using Terms = std::array<int64_t, 3>;
    using Matrix = std::array<Terms, 3>;

    static int64_t Dot(const Terms& left, const Terms& right)
    {
        uint64_t sum = 0;
        for (int index = 0; index < 3; ++index)
        {
            sum += static_cast<uint64_t>(left[index]) * right[index] % Modulus;
        }
        return sum % Modulus;
    }

    static Matrix Squared(const Matrix& matrix)
    {
        Matrix square;
        for (int column = 0; column < 3; ++column)
        {
            const Terms down{matrix[0][column], matrix[1][column], matrix[2][column]};
            for (int row = 0; row < 3; ++row)
            {
                square[row][column] = Dot(matrix[row], down);
            }
        }
        return square;
    }

    Terms m_last; ///< The oldest first.
};

/**
 * The generator of L'Ecuyer, Operations Research 47(1), 1999, in the streams of L'Ecuyer, Simard,
 * Chen and Kelton, Operations Research 50(6), 2002.
 *
 * ns-3 has it too, and a test holds the two to the same numbers. But ns-3 prepares every possible
 * skip in each process, which takes half the time of a short run.
 */
class Mrg32k3a
{
  public:
    Mrg32k3a(uint32_t seed, uint64_t stream, uint64_t substream)
        : m_first(seed),
          m_second(seed)
    {
        const auto seek = [=](auto& recurrence) {
            recurrence.Skip(stream, 127);
            recurrence.Skip(substream, 76);
        };
        seek(m_first);
        seek(m_second);
    }

    /// Uniform on (0, 1).
    double Uniform()
    {
        const int64_t difference = m_first.Next() - m_second.Next();
        return (difference > 0 ? difference : difference + MODULUS) * (1.0 / (MODULUS + 1));
    }

  private:
    static constexpr int64_t MODULUS = (int64_t{1} << 32) - 209;

    Recurrence<MODULUS, 0, 1'403'580, -810'728> m_first;
    Recurrence<(int64_t{1} << 32) - 22'853, 527'612, 0, -1'370'589> m_second;
};

} // namespace ns3::harness

#endif
