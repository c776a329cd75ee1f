// A few variables, with a warp for each point: the dual active set method in float32, then
// refinement and the certificate in float64. A point that it leaves unfinished goes on to small.cu.
#include "cuda/given.cuh"
#include "cuda/matrix.cuh"
#include "cuda/warp.cuh"
#include "shared/small_active_set.h"

using namespace gpuproj;

namespace {

constexpr int kMostRefinements = 5;
constexpr float kSingleRounding = 1e-6f;  // of a gap, over the size of the point
constexpr double kDoubleRounding = 4e-15;
constexpr double kLeastEntryShare = 0.2;  // of a unit row's terms, in the largest of its 24 x

// The `Point` of shared/small_active_set.h, with the matrix dense in shared memory.
struct RoughPoint {
  __device__ RoughPoint(const GivenPoint& given, double* wide, Pieces<float>& memory)
      : m(given.m),
        n(given.n),
        pitch(n | 1),
        matrix(memory.take(m * pitch)),
        lower(memory.take(n)),
        upper(memory.take(n)),
        inverse_weights(memory.take(n)),
        row_lower(memory.take(m)),
        row_upper(memory.take(m)),
        inverse_norms(memory.take(m)),
        exact(Table{wide ? static_cast<void*>(wide) : matrix, 0, !wide}, 0) {
    load_matrix(given, wide);
    BlockPasses::each(m, [&](int i) {
      inverse_norms[i] = 1 / sqrtf(larger(dot_product<float>(row(i), row(i), n), 1e-30f));
      row_lower[i] = as_bound(given.row_lower.as<float>(i));
      row_upper[i] = as_bound(given.row_upper.as<float>(i));
    });
    BlockPasses::each(n, [&](int j) {
      lower[j] = as_bound(given.lower.as<float>(j)), upper[j] = as_bound(given.upper.as<float>(j));
      inverse_weights[j] = given.rough_inverse_weight(j);
    });
  }

  __device__ void load_matrix(const GivenPoint& given, double* wide) const {
    const Pattern& pattern = given.model.pattern;
    const auto put = [&](int i, int j, int p) {
      matrix[i * pitch + j] = given.entries.as<float>(p);
      if (wide) wide[i * pitch + j] = given.entries[p];
    };
    if (pattern.entries == m * n) {
      each_cell(m, n, threadIdx.x, kWarp, [&](int i, int j) { put(i, j, i * n + j); });
      return __syncthreads();
    }
    BlockPasses::each(m * pitch, [&](int cell) {
      matrix[cell] = 0;
      if (wide) wide[cell] = 0;
    });
    BlockPasses::each(m, [&](int i) {
      for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p)
        put(i, pattern.entry_columns[p], p);
    });
  }

  // That of x, as far as the bounds tell.
  __device__ float size_with(const GivenPoint& given) const {
    Tally<float, 1, 0> size{};
    for (int j = threadIdx.x; j < n; j += kWarp)
      size.merge(0, magnitude(clip(given.y.as<float>(j), lower[j], upper[j])));
    for (int i = threadIdx.x; i < m; i += kWarp)
      size.merge(0, larger(row_lower[i], -row_upper[i]) * inverse_norms[i]);
    size.share_over_block();
    return size.values[0];
  }

  __device__ const float* row(int i) const { return matrix + i * pitch; }
  __device__ float activity(int i, const float* x) const {
    return dot_product<float>(row(i), x, n);
  }
  __device__ float inverse_norm(int i) const { return inverse_norms[i]; }
  __device__ float inverse_weight(int j) const { return inverse_weights[j]; }
  __device__ float weight(int j) const { return 1 / inverse_weights[j]; }

  __device__ void load_normal(float index, float* normal) const {
    const int i = static_cast<int>(index);
    BlockPasses::each(n, [&](int j) { normal[j] = i < m ? row(i)[j] : i == m + j; });
  }

  static constexpr bool has_bounds = true, has_metric = false;
  static constexpr float* metric = nullptr;
  const int m, n, pitch;
  float *const matrix, *const lower, *const upper, *const inverse_weights;
  float *const row_lower, *const row_upper, *const inverse_norms;
  const Vector exact;  // the matrix in the caller's precision
};

using Method = SmallActiveSet<float, RoughPoint, Warp>;

// The answer on the caller's own data. Lane j has variable j.
class Answer {
 public:
  __device__ Answer(const GivenPoint& given, const RoughPoint& point, Method& method, Arena memory)
      : given_(given),
        point_(point),
        method_(method),
        x_(memory.take(given.n)),
        multipliers_(memory.take(given.m)),
        activities_(memory.take(given.m)),
        terms_(memory.take(given.m)) {
    BlockPasses::each(given.m, [&](int i) { multipliers_[i] = 0; });
    BlockPasses::each(method.slots(), [&](int k) {
      if (const int i = row_in(k); i >= 0) multipliers_[i] = method.multiplier(k);
    });
  }

  // Returns whether the gaps are more than rounding.
  __device__ bool evaluate() {
    BlockPasses::each(given_.n, [&](int j) {
      pull_ = {0, 0};
      for (int k = 0; k < method_.slots(); ++k) {
        if (const int i = row_in(k); i >= 0) add(pull_, i, j, multipliers_[i]);
      }
      const double inverse = given_.inverse_weight(j);
      pull_ = {inverse * pull_.sum, inverse * pull_.terms};
      x_[j] = clip(given_.y[j] + pull_.sum, given_.lower[j], given_.upper[j]);
    });
    Tally<float, 1, 1> open{};
    BlockPasses::each(given_.m, [&](int i) {
      Product<double> row{0, 0};
      for (int j = 0; j < given_.n; ++j) add(row, i, j, x_[j]);
      activities_[i] = row.sum, terms_[i] = row.terms;
      open.merge(0, !(magnitude(gap(i)) <= kDoubleRounding * row.terms));
    });
    open.share_over_block();
    return open.values[0] > 0;
  }

  __device__ void refine() const {
    method_.correct([&](int i) { return i < given_.m ? static_cast<float>(gap(i)) : 0; },
                    [&](int i, float change) {
                      if (i < given_.m) multipliers_[i] += change;
                    });
  }

  // Returns at least the error, which is infinite for any input that is not valid.
  __device__ double write(const Results& results) const {
    ErrorBound<double> bound;
    bool is_valid = true;
    BlockPasses::each(given_.n, [&](int j) {
      float scale = 0;
      for (int k = 0; k < method_.slots(); ++k) {
        if (const int i = row_in(k); i >= 0 && point_.row(i)[j] != 0)
          scale = larger(scale, static_cast<float>(terms_[i]) * point_.inverse_norms[i]);
      }
      bound.add_column(x_[j], given_.y[j], pull_.sum, pull_.terms, given_.lower[j], given_.upper[j],
                       is_finite(scale) ? kLeastEntryShare * scale : 0);
      is_valid &= given_.is_valid_variable(j);
      given_.write_x(results, j, x_[j]);
    });
    BlockPasses::each(given_.m, [&](int i) {
      const double least = given_.row_lower[i], most = given_.row_upper[i];
      bound.add_row(multipliers_[i], activities_[i], terms_[i], least, most);
      is_valid &= least <= most;
      given_.write_row(results, i, multipliers_[i]);
    });
    double error = is_valid ? bound.value() : infinity();
    return BlockPasses::take_largest(error), error;
  }

 private:
  // It is negative where the slot is empty, or holds a variable.
  __device__ int row_in(int k) const {
    const int index = static_cast<int>(method_.index(k));
    return index < given_.m ? index : -1;
  }

  __device__ void add(Product<double>& product, int i, int j, double value) const {
    const double a = point_.exact[i * point_.pitch + j];
    product.sum += a * value, product.terms += magnitude(a) * magnitude(value);
  }

  __device__ double gap(int i) const {
    return row_target(multipliers_[i], activities_[i], given_.row_lower[i], given_.row_upper[i]) -
           activities_[i];
  }

  const GivenPoint& given_;
  const RoughPoint& point_;
  Method& method_;
  double *const x_, *const multipliers_, *const activities_, *const terms_;
  Product<double> pull_{0, 0};
};

}  // namespace

// gpuproj/_cuda/direct.py mirrors what it takes of shared memory.
GPUPROJ_LIGHT_WARP_KERNEL solve_rough_small(Model model, Given all, Results results, int follows) {
  if (follows && report_of(results.reports, blockIdx.x).status == kSolved) return;
  const GivenPoint given(model, all, blockIdx.x);
  const int m = given.m, n = given.n;
  Arena shared{shared_memory()};
  const Arena for_answer{shared.take(n + 3 * m)};
  double* const wide = given.entries.is_single ? nullptr : shared.take(m * (n | 1));
  Pieces<float> memory{reinterpret_cast<float*>(shared.next)};
  const RoughPoint point(given, wide, memory);
  const float size = point.size_with(given);
  Method method(point, memory.next);
  BlockPasses::each(n, [&](int j) {
    const float reach = 100 * size;  // a deeper mask would take too many of float32's digits
    method.x[j] = clip(given.y.as<float>(j), point.lower[j] - reach, point.upper[j] + reach);
  });
  const int steps = static_cast<int>(method.solve(kSingleRounding * size));
  Answer answer(given, point, method, for_answer);
  bool has_gaps;
  for (int round = 0; (has_gaps = answer.evaluate()) && round < kMostRefinements; ++round)
    answer.refine();
  // Gaps that close so slowly show an ill-conditioned face, on which they would leave x in doubt.
  const double error = answer.write(results);
  if (threadIdx.x == 0)
    given.write_outcome(results, has_gaps && error > kLeastGap ? infinity() : error,
                        {kUnfinished, 0, larger(steps, 0), 0});
}
