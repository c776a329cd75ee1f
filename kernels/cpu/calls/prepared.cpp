#include "cpu/calls/prepared.h"

#include "cpu/calls/reduced_chunk.h"
#include "cpu/reduction/taming.h"

namespace gpuproj {

int Prepared::run(const Given& given, int own_sides, const Outputs& out, Stop& stop,
                  Timeline& timeline) {
  if (!route_) {
    const double* const weights =
        setting.inverse_weights.empty() ? nullptr : setting.inverse_weights.data();
    const int left = sweep_with(kernel_, setting.lanes, setting.problem,
                                {given, weights, setting.tol, out.answers, out.counters, stop});
    std::fill_n(out.stages, given.count, stage_);
    timeline.add(stage_);
    return left;
  }
  const std::unique_lock<std::mutex> turn(mutex_, std::try_to_lock);
  if (!turn || route_->is_outdated() || !fits_bounds(given, own_sides)) return given.count;
  const ReducedChunk chunk(setting.problem, given, *reduction_, own_sides, out.counters);
  if (scale_ && !has_ordinary_scale(chunk.points)) return given.count;
  const bool is_warm = given.start.data;
  if (scale_ && is_warm) drop_absurd_starts(route_->problem, chunk.points, sizes_.data());
  timeline.add(Stage::kReduce);
  route_->solve({chunk.points, out.stages, setting.aim * setting.tol, is_warm, setting.lanes, &stop,
                 &timeline});
  const int left = chunk.deliver(setting.lanes, setting.tol, true, out.answers);
  timeline.add(Stage::kCertify);
  return left;
}

bool Prepared::fits_bounds(const Given& given, int own_sides) const {
  const Input* const inputs[] = {&given.row_lower, &given.row_upper, &given.lower, &given.upper};
  const Bounds& bounds = setting.bounds;
  const std::vector<double>* const usual[] = {&bounds.row_lower, &bounds.row_upper, &bounds.lower,
                                              &bounds.upper};
  std::vector<double> room;
  for (int k = 0; k < 4; ++k) {
    const auto& varies = k < 2 ? varying_.rows : varying_.columns;
    const int width = static_cast<int>(varies.size());
    if (!(own_sides >> k & 1) || std::count(varies.begin(), varies.end(), 0) == 0) continue;
    for (int point = 0; point < (inputs[k]->stride ? given.count : 1); ++point) {
      const double* const own = inputs[k]->read(point, width, room);
      for (int j = 0; j < width; ++j) {
        if (!varies[j] && as_bound(own[j]) != (*usual[k])[j]) return false;
      }
    }
  }
  const Input& penalty = given.penalty;
  const int m = setting.problem.m();
  for (int point = 0; penalty.data && point < (penalty.stride ? given.count : 1); ++point) {
    const double* const own = penalty.read(point, m, room);
    for (int i = 0; i < m; ++i) {
      if (!varying_.rows[i] && as_bound(own[i]) != kInfinity) return false;
    }
  }
  return true;
}

bool Prepared::has_ordinary_scale(const Points& points) {
  const int blocks = route_->problem.blocks.count;
  sizes_.resize(static_cast<std::size_t>(points.count) * blocks);
  if (measure_blocks(route_->problem, points, scale_->mask_reach, sizes_.data())) return false;
  double largest = scale_->size, least = kInfinity, least_block = kInfinity, largest_block = 0;
  for (int point = 0; point < points.count; ++point) {
    if (points.outcome[point] != kPending) continue;
    const double size = largest_magnitude(&sizes_[point * blocks], blocks);
    largest = larger(largest, size);
    least = smaller(least, size);
  }
  for (int block = 1; block < blocks; ++block) {
    double size = 0;
    for (int point = 0; point < points.count; ++point)
      size = larger(size, sizes_[point * blocks + block]);
    largest_block = larger(largest_block, size);
    if (size > 0) least_block = smaller(least_block, size);
  }
  if (largest > scale_->point_span * least || largest_block > scale_->block_span * least_block)
    return false;
  scale_->size = largest;
  return true;
}

}  // namespace gpuproj
