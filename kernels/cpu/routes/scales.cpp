#include "cpu/routes/scales.h"

#include "cpu/reduction/taming.h"
#include "cpu/routes/tables.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

// Masks are first cut down to the least of these times the rest, which costs as many digits. A
// point that pulls one off its bound is handed over, or else goes again with the next, and at last
// as it is.
constexpr double kMaskReaches[] = {1e3, 1e9, kInfinity};
constexpr int kCallsOfForcedMasks = 16;   // that are handed over, before a cut gets another try
constexpr double kMostForcedMask = 1e11;  // over the rest. The interior method takes no more
constexpr double kPointSpan = 1e9;  // a start from a point this much larger is mostly its rounding
constexpr double kBlockSpan = 1e4;  // blocks whose sizes differ by more are scaled

class WithOneScale : public Route {
 public:
  WithOneScale(OwnedRoute route, const Problem& problem)
      : route_(std::move(route)), problem_(problem), blocks_(problem.blocks.count) {
    describe_as(*route_);
  }

  void solve(const Work& work, Memory& memory) const override {
    cut_masks(work, memory, work.rules->adapts ? 0 : std::size(kMaskReaches) - 1);
  }

 private:
  // A row for each point, with the size of each of its blocks.
  using BlockSizes = std::vector<double>;

  double size_of(const BlockSizes& sizes, int point) const {
    return largest_magnitude(&sizes[static_cast<std::size_t>(point) * blocks_], blocks_);
  }

  // Masks are all alike. Where most entries are distant and differ, they are a linear program's
  // costs.
  bool are_costs(const double* y, const bool* is_cut) const {
    int count = 0;
    double least = kInfinity, most = 0;
    for (int j = 0; j < problem_.n(); ++j) {
      if (is_cut[j])
        ++count, least = smaller(least, std::abs(y[j])), most = larger(most, std::abs(y[j]));
    }
    return 2 * count > problem_.n() && least < 0.9 * most;
  }

  void cut_masks(const Work& work, Memory& memory, int turn) const {
    const Points& points = work.points;
    const std::ptrdiff_t count = points.count, m = problem_.m(), n = problem_.n();
    BlockSizes sizes(count * blocks_);
    if (!measure_blocks(problem_, points, kMaskReaches[turn], sizes.data()))
      return group_by_size(work, sizes, memory);
    Tables tables;
    const PerPoint<double> y = tables.zeros(count, n), lifts = tables.zeros(count, m);
    const PerPoint<double> starts = tables.zeros(count, m), size = tables.zeros(count, 1);
    const std::unique_ptr<bool[]> is_cut(new bool[count * n]);
    tame_masks(problem_, points, kMaskReaches[turn], sizes.data(), y.data, lifts.data,
               is_cut.get());
    const auto may_hand_over = [&](int point) {
      return work.program_work && points.size[point] < kMostForcedMask * size_of(sizes, point);
    };
    std::vector<int> pending, again;
    for (int point = 0; point < count; ++point) {
      if (may_hand_over(point) && points.outcome[point] == kPending &&
          (memory.forced_calls > 0 || are_costs(points.y[point], &is_cut[point * n])))
        points.outcome[point] = kHandedOver;
      *size[point] = smaller(points.size[point], size_of(sizes, point));
      if (points.outcome[point] != kPending) continue;
      pending.push_back(point);
      std::copy_n(points.multipliers[point], m, starts[point]);
      for (int i = 0; i < m && work.is_warm; ++i) points.multipliers[point][i] -= lifts[point][i];
    }
    Work tamed = work;
    tamed.points.y = y, tamed.points.size = size.data;
    group_by_size(tamed, sizes, memory);
    for (int point : pending) {
      if (points.outcome[point] != kFinished) continue;
      const double *lower = points.lower[point], *upper = points.upper[point];
      bool has_left = false;
      for (int j = 0; j < n; ++j) {
        const double bound = y[point][j] < lower[j] ? lower[j] : upper[j];
        has_left |= is_cut[point * n + j] && points.x[point][j] != bound;
      }
      for (int i = 0; i < m; ++i) {
        double& multiplier = points.multipliers[point][i];
        multiplier = has_left ? starts[point][i] : multiplier + lifts[point][i];
      }
      if (!has_left) continue;
      work.stages[point] = Stage::kNone;
      again.push_back(point);
    }
    memory.forced_calls =
        2 * again.size() > pending.size() ? kCallsOfForcedMasks : memory.forced_calls - 1;
    for (int point : again) points.outcome[point] = may_hand_over(point) ? kHandedOver : kPending;
    again.erase(std::remove_if(again.begin(), again.end(), may_hand_over), again.end());
    if (again.empty()) return;
    Memory fresh;
    solve_among(work, problem_, again, [&](const Work& part) { cut_masks(part, fresh, turn + 1); });
  }

  // Points whose sizes lie far apart are solved apart.
  void group_by_size(const Work& work, const BlockSizes& sizes, Memory& memory) const {
    const Points& points = work.points;
    double largest = -1, least = kInfinity;
    for (int point = 0; point < points.count; ++point) {
      if (points.outcome[point] != kPending) continue;
      const double size = size_of(sizes, point);
      largest = larger(largest, size), least = smaller(least, size);
    }
    if (largest < 0) return;
    const double limit = kPointSpan * larger(least, 1e-300);
    if (largest <= limit) {
      if (work.is_warm) drop_absurd_starts(problem_, points, sizes.data());
      if (memory.size > limit) memory = {};
      const double size = larger(largest, memory.size);
      balance_blocks(work, sizes, memory);
      memory.size = size;
      return;
    }
    std::vector<int> groups[2];
    for (int point = 0; point < points.count; ++point) {
      if (points.outcome[point] == kPending)
        groups[size_of(sizes, point) <= limit].push_back(point);
    }
    if (groups[0].size() > groups[1].size()) groups[0].swap(groups[1]);
    Memory forgotten = memory;  // only what the larger group learns is kept
    for (int k = 0; k < 2; ++k) {
      BlockSizes own;
      for (std::size_t point : groups[k])
        own.insert(own.end(), sizes.begin() + point * blocks_,
                   sizes.begin() + (point + 1) * blocks_);
      solve_among(work, problem_, groups[k],
                  [&](const Work& part) { group_by_size(part, own, k ? memory : forgotten); });
    }
  }

  // Powers of two bring the small blocks up to the largest, which changes no digit.
  void balance_blocks(const Work& work, const BlockSizes& sizes, Memory& memory) const {
    // One block comes after that of the empty rows and columns.
    if (blocks_ > 2) choose_factors(work.points, sizes, memory);
    if (memory.block_factors.empty()) return route_->solve(work, memory);
    const Points& points = work.points;
    const int m = problem_.m(), n = problem_.n();
    const auto factor = [factors = memory.block_factors, &blocks = problem_.blocks](bool is_by_row,
                                                                                    int k) {
      return factors[(is_by_row ? blocks.of_row : blocks.of_column)[k]];
    };
    const std::vector<Outcome> before(points.outcome, points.outcome + points.count);
    Tables tables;
    Work scaled = work;
    change_tables(scaled.points, [&](auto table, bool is_by_row) {
      return tables.like(table, points.count, is_by_row ? m : n,
                         [&](int point, int k) { return table[point][k] * factor(is_by_row, k); });
    });
    route_->solve(scaled, memory);
    for (int point = 0; point < points.count; ++point) {
      if (before[point] != kPending) continue;
      for (int j = 0; j < n; ++j) points.x[point][j] = scaled.points.x[point][j] / factor(false, j);
      for (int i = 0; i < m; ++i)
        points.multipliers[point][i] = scaled.points.multipliers[point][i] / factor(true, i);
    }
  }

  // The memory's factors stay while they serve. With new ones it starts afresh.
  void choose_factors(const Points& points, const BlockSizes& sizes, Memory& memory) const {
    std::vector<double> by_block(blocks_);
    for (std::size_t point = 0; point < static_cast<std::size_t>(points.count); ++point) {
      for (int block = 1; block < blocks_ && points.outcome[point] == kPending; ++block)
        by_block[block] = larger(by_block[block], sizes[point * blocks_ + block]);
    }
    const double found = largest_magnitude(by_block.data(), blocks_),
                 largest = found > 0 ? found : 1;
    double most = 0, least = kInfinity;
    for (int block = 0; block < blocks_; ++block) {
      if (by_block[block] == 0) by_block[block] = largest;
      const double scaled =
          by_block[block] * (memory.block_factors.empty() ? 1 : memory.block_factors[block]);
      most = larger(most, scaled), least = smaller(least, scaled);
    }
    if (!(most > kBlockSpan * least)) return;
    memory = {};
    for (double size : by_block)
      memory.block_factors.push_back(
          std::ldexp(1.0, smaller(std::ilogb(largest) - std::ilogb(size), 1000)));
  }

  const OwnedRoute route_;
  const Problem& problem_;
  const int blocks_;
};

}  // namespace

OwnedRoute with_one_scale(OwnedRoute route, const Problem& problem) {
  return std::make_unique<WithOneScale>(std::move(route), problem);
}

}  // namespace gpuproj
