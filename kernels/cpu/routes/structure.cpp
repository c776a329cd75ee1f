#include "cpu/routes/structure.h"

#include <algorithm>

#include "cpu/routes/switches.h"

namespace gpuproj {
namespace {

// What the work of a step grows with: the matrix's rows, columns and entries, the multiply-adds
// that form A A', the entries of the factor, and the flops of one factorization.
struct Sizes {
  double fixed, rows, columns, entries, products, fill, flops;

  double times(const Sizes& other) const {
    return fixed * other.fixed + rows * other.rows + columns * other.columns +
           entries * other.entries + products * other.products + fill * other.fill +
           flops * other.flops;
  }
};

// `python -m bench costs` prints each stage's nanoseconds for a unit of work. These prices fit
// where all stages take about the same.
// clang-format off
//                                fixed  rows  columns  entries  products  fill  flops
constexpr Sizes kSparsaStep      {  400,   12,       4,     1.2,        0,    0,  0    };
constexpr Sizes kGradientStep    {  400,   20,       6,       2,        0,    0,  0    };
constexpr Sizes kCondensedRound  {    0,   30,      30,       5,        0,    3,  0    };
constexpr Sizes kNewtonStep      { 1000,   50,      50,       4,      1.5,    5,  0.38 };
constexpr Sizes kInteriorStep    { 1000,   75,      75,       7,      1.5,    8,  0.38 };
constexpr Sizes kSupernodalStep  { 1000,   40,      30,       5,      1.2,    5,  0.035};
constexpr Sizes kFinisherGuess   { 1000,  160,     160,      40,        0,   40,  0.25 };
// clang-format on
constexpr double kCacheBytes =
    4e6;                            // a larger tile's factor waits for memory, so flops cost double
constexpr double kPreciseFlop = 8;  // in a factor of twice the digits
constexpr double kLoneShare = 0.33;  // of a tile's work, for one point with a factor in panels
// The lanes keep their whole schedule of updates in memory, which grows with the flops.
constexpr double kMostLaneFlops = 3e8, kMostLaneEntries = 5e6, kMostSupernodalEntries = 1e8;

Prices prices_of(const Problem& problem, const Ordering& ordering, int lanes) {
  const double flops = ordering.analysis->factor_flops, fill = ordering.analysis->factor_entries;
  const Sizes sizes{1,
                    1.0 * problem.m(),
                    1.0 * problem.n(),
                    1.0 * problem.rows.entries(),
                    ordering.products,
                    fill,
                    flops};
  Prices prices{};
  prices.fits_lanes =
      std::max(flops, 8 * ordering.products) < kMostLaneFlops && fill < kMostLaneEntries;
  prices.fits_memory = fill < kMostSupernodalEntries && ordering.is_ordered;
  prices.sparsa_step = sizes.times(kSparsaStep);
  prices.gradient_step = sizes.times(kGradientStep);
  prices.condensed_round = sizes.times(kCondensedRound);
  prices.newton_step = sizes.times(kNewtonStep);
  prices.interior_step = sizes.times(kInteriorStep);
  if (fill * 8 * lanes > kCacheBytes) prices.interior_step += flops * kInteriorStep.flops;
  prices.precise_step = prices.interior_step + kPreciseFlop * flops;
  prices.finisher_guess = sizes.times(kFinisherGuess);
  const double supernodal = sizes.times(kSupernodalStep);
  const double in_panels = kLoneShare * prices.interior_step;
  prices.is_supernodal = supernodal < in_panels || !prices.fits_lanes || !switches.lone_panels;
  prices.lone_step = prices.is_supernodal ? supernodal : in_panels;
  return prices;
}

}  // namespace

Structure::Structure(const Problem& rows, const Ordering& ordering, int lanes)
    : problem(rows),
      analysis(ordering.analysis),
      shift(ordering.shift),
      may_iterate(switches.conjugate_gradients),
      prices(prices_of(rows, ordering, lanes)) {}

}  // namespace gpuproj
