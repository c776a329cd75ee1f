#include "cpu/methods/closed_forms/chains.h"

#include <cmath>
#include <optional>

#include "shared/arithmetic.h"

namespace gpuproj {

Chains::Chains(const Problem& problem, const std::vector<double>& signs) {
  const int n = problem.n();
  std::vector<Link> by_column(n);
  std::vector<int> next(n, -1);
  for (int j = 0; j < n; ++j) by_column[j].column = j;
  for (int i = 0; i < problem.m(); ++i) {
    int head = problem.rows.start[i], tail = head + 1;
    if (signs[i] * problem.rows.value[head] < 0) std::swap(head, tail);
    Link& link = by_column[problem.rows.index[head]];
    int& successor = next[problem.rows.index[tail]];
    fits_ &= link.row < 0 && successor < 0;
    successor = link.column;
    link = {link.column, i, head, tail, signs[i]};
  }
  for (int first = 0; first < n && fits_; ++first) {
    if (by_column[first].row >= 0) continue;
    for (int j = first; j >= 0; j = next[j]) links_.push_back(by_column[j]);
  }
  fits_ &= static_cast<int>(links_.size()) == n && take_entries(problem.rows.value.data());
}

bool Chains::take_entries(const double* entries) {
  bool is_safe = true;
  double scale = 1;
  for (Link& link : links_) {
    if (link.row >= 0) {
      link.p = std::abs(entries[link.head]);
      link.q = std::abs(entries[link.tail]);
    }
    link.scale = scale = link.row < 0 ? 1 : scale * (link.p / link.q);
    is_safe &= 1e-30 < scale && scale < 1e30;
  }
  return is_safe;
}

void Chains::solve(const Points& points, Stop& stop) const {
  std::vector<double> shifts(links_.size());
  std::vector<Block> blocks;
  std::optional<Chains> own;
  if (points.entries.data) own.emplace(*this);
  const Chains& chains = own ? *own : *this;
  for (int point = 0; point < points.count; ++point) {
    if (point % 64 == 0 && stop.requested()) return;
    if (points.outcome[point] != kPending || (own && !own->take_entries(points.entries[point])) ||
        !chains.pool(points, point, shifts, blocks))
      continue;
    for (int end = static_cast<int>(links_.size()); !blocks.empty(); blocks.pop_back()) {
      chains.write_block(points, point, shifts, blocks.back(), end);
      end = blocks.back().first;
    }
    ++points.counters[point][kIterations];
    points.outcome[point] = kFinished;
  }
}

bool Chains::pool(const Points& points, int point, std::vector<double>& shifts,
                  std::vector<Block>& blocks) const {
  const double *y = points.y[point], *lower = points.lower[point], *upper = points.upper[point];
  blocks.clear();
  double shift = 0;
  for (int k = 0; k < static_cast<int>(links_.size()); ++k) {
    const Link& link = links_[k];
    if (link.row < 0) {
      shift = 0;
    } else {
      const double least = points.row_lower[point][link.row],
                   most = points.row_upper[point][link.row];
      const double bound = link.sign > 0 ? least : -most;
      if (std::isinf(bound) || std::isfinite(link.sign > 0 ? most : least)) return false;
      if (bound != 0) shift += link.scale / link.p * bound;
    }
    shifts[k] = shift;
    const int j = link.column;
    const double weight = 1 / (link.scale * link.scale), z = link.scale * y[j] - shift;
    Block block{k, weight, weight * z, link.scale * lower[j] - shift, link.scale * upper[j] - shift,
                0};
    block.value = clip(z, block.lower, block.upper);
    while (links_[block.first].row >= 0 && blocks.back().value > block.value) {
      const Block& left = blocks.back();
      block = {left.first,
               left.weight + block.weight,
               left.moment + block.moment,
               larger(left.lower, block.lower),
               smaller(left.upper, block.upper),
               0};
      if (block.lower > block.upper) return false;
      block.value = clip(block.moment / block.weight, block.lower, block.upper);
      blocks.pop_back();
    }
    blocks.push_back(block);
  }
  return true;
}

// The multipliers are partial sums from both ends, up to the variable whose bound takes the rest.
void Chains::write_block(const Points& points, int point, const std::vector<double>& shifts,
                         const Block& block, int end) const {
  const double *y = points.y[point], *lower = points.lower[point], *upper = points.upper[point];
  double *const x = points.x[point], *const multipliers = points.multipliers[point];
  const bool lifted = block.value == block.lower && block.moment < block.weight * block.value;
  const bool lowered = block.value == block.upper && !lifted;
  int pivot = lifted || lowered ? -1 : end - 1;
  for (int k = block.first; k < end; ++k) {
    const int j = links_[k].column;
    const double scale = links_[k].scale;
    x[j] = clip((block.value + shifts[k]) / scale, lower[j], upper[j]);
    if (!lifted && !lowered) continue;
    const double bound = lifted ? lower[j] : upper[j];
    if (std::abs(scale * bound - shifts[k] - block.value) >
        4 * kRounding * (std::abs(shifts[k]) + std::abs(block.value)))
      continue;
    x[j] = bound;
    if (pivot < 0 || lowered) pivot = k;
  }
  if (pivot < 0) pivot = end - 1;
  if (links_[block.first].row >= 0) multipliers[links_[block.first].row] = 0;
  double force = 0;
  for (int k = block.first; k < pivot; ++k) {
    const Link &link = links_[k], &next = links_[k + 1];
    force = (y[link.column] - x[link.column] + link.p * force) * (1 / next.q);
    multipliers[next.row] = next.sign * larger(force, 0.0);
  }
  double pull = 0;
  for (int k = end - 1; k > pivot; --k) {
    const Link& link = links_[k];
    force = (x[link.column] - y[link.column] + pull) * (1 / link.p);
    pull = link.q * force;
    multipliers[link.row] = link.sign * larger(force, 0.0);
  }
}

}  // namespace gpuproj
