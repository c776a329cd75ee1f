#include "cpu/faces/common_face.h"

#include <algorithm>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "cpu/factor/factor.h"
#include "shared/face_system.h"

namespace gpuproj {
namespace {

constexpr double kSolves = 2.5;  // beyond those that a factor in each lane needs too
constexpr double kHeldInCache = 300;
constexpr int kMostContested = 2000;

GPUPROJ_VECTORIZED void count_holders(const Side* sides, int width, int* holders) {
#pragma omp simd
  for (int k = 0; k < width; ++k) holders[k] += sides[k] != 0;
}

}  // namespace

std::optional<Contest> contest_among(const FaceSystems& systems, const Analysis& analysis,
                                     int lanes, const FaceWork& work) {
  const int m = analysis.problem.m(), n = analysis.problem.n();
  const auto count = std::count(systems.is_done, systems.is_done + systems.count, false);
  const double tiles = std::ceil(1.0 * count / lanes);
  double spare = tiles * (work.own_factor - kSolves * work.solve) - work.set_up;
  if (systems.entries.data || !(spare > 0)) return {};
  std::vector<int> holders(m + n), contested;
  for (int point = 0; point < systems.count; ++point) {
    if (!systems.is_done[point]) count_holders(systems.sides[point], m + n, holders.data());
  }
  Face face(m, n);
  double held = 0;  // of the contested ones, by the mean point
  for (int k = 0; k < m + n; ++k) {
    const int own = holders[k < m ? analysis.order[k] : k];
    if (k < m && own == count) face.rows[k] = kEquality;
    if (k >= m && own < count) face.columns[k - m] = kFree;
    if (0 < own && own < count) contested.push_back(k), held += 1.0 * own / count;
  }
  const double size = static_cast<double>(contested.size());
  const double tableau = size * (work.solve + 10 * size) / lanes;
  spare -= tableau + tiles * held * held * (15 + held / 5 * (1 + held / kHeldInCache));
  if (!(spare > 0) || size > kMostContested) return {};
  Factor factor(analysis);
  Effort effort;
  factor.set_shift(kFaceShift);
  factor.refactorize(face, effort);
  Contest contest(std::make_shared<SharedFace>(analysis, face, factor.columns(),
                                               std::vector<double>(m), true, true));
  for (int constraint : contested) contest.add(constraint);
  return contest;
}

}  // namespace gpuproj
