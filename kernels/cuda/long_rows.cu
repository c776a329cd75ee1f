// Disjoint rows that fit in a block's registers. It searches there in float32, and float64 then
// sees only a shortlist: the variables that are not sure to be zero. A point that it leaves
// unfinished goes on to disjoint.cu.
#include "cuda/row_passes.cuh"

using namespace gpuproj;

namespace {

constexpr int kHeld = 8;  // variables in a thread's registers; mirrored by gpuproj/_cuda/direct.py
constexpr float kLeeway = 1e-4f;  // by which the exact multiplier may differ from the rough one

__device__ int place_of(const Row<WholeBlock>& row, int k) {
  return row.first + threadIdx.x + k * blockDim.x;
}

class RoughRow : public Passes<RoughRow, WholeBlock, float> {
 public:
  __device__ explicit RoughRow(const Row<WholeBlock>& row) {
    const GivenPoint& given = row.given;
#pragma unroll
    for (int k = 0; k < kHeld; ++k) {
      const int p = smaller(place_of(row, k), row.end - 1);
      const int j = given.model.pattern.entry_columns[p];
      const bool is_there = place_of(row, k) < row.end;
      const float a = is_there ? given.entries.as<float>(p) : 0;
      held_[k] = {0,
                  a,
                  a * given.rough_inverse_weight(j),
                  given.y.as<float>(j),
                  as_bound(given.lower.as<float>(j)),
                  as_bound(given.upper.as<float>(j))};
      members |= is_there << k;
      floors_ |= (given.lower.is_zero(j) && !(__float_as_int(held_[k].upper) < 0)) << k;
      masks_ |= given.upper.is_zero(j) << k;
    }
  }

  template <class Visit>
  __device__ void each(Visit visit) const {
#pragma unroll
    for (int k = 0; k < kHeld; ++k) visit(held_[k]);
  }

  // Those that are valid, and zero for every multiplier within `reach` of this one.
  __device__ unsigned sure_zeros(float multiplier, float reach) const {
    const float none = static_cast<float>(infinity());
    unsigned found = 0;
#pragma unroll
    for (int k = 0; k < kHeld; ++k) {
      const Variable<float>& v = held_[k];
      const float doubt = reach * magnitude(v.along) + 1e-6f * magnitude(v.y) + 1e-36f;
      const bool is_sound = doubt < none && v.a * v.along > 0 && v.upper >= 0;
      found |= (is_sound && (masks_ >> k & 1 || v.y + multiplier * v.along + doubt < 0)) << k;
    }
    return found & floors_;
  }

  unsigned members = 0;  // a bit for each of this thread's variables

 private:
  Variable<float> held_[kHeld];
  unsigned floors_ = 0, masks_ = 0;  // those whose lower, and whose upper bound is exactly zero
};

struct Shortlist : Passes<Shortlist, WholeBlock, double> {
  __device__ Shortlist(const Row<WholeBlock>& whole, unsigned bits) : row(whole), members(bits) {}

  template <class Visit>
  __device__ void each(Visit visit) const {
#pragma unroll 1
    for (unsigned rest = members; rest; rest &= rest - 1)
      visit(row.at(place_of(row, __ffs(rest) - 1)));
  }

  const Row<WholeBlock>& row;
  const unsigned members;
};

// Returns at least the row's error, which is infinite if its data is not valid.
__device__ double project_row(const GivenPoint& given, int i, const Results& results, int& steps) {
  const Row<WholeBlock> row(given, i, nullptr);
  const double least = given.row_lower[i], most = given.row_upper[i];
  const RoughRow rough(row);
  float guess = static_cast<float>(admissible(given.start.or_zero(i), least, most));
  SumsOf<float> near;
  if (!find_multiplier<float>(rough, least, most, guess, near, steps)) return infinity();
  const float reach =
      kLeeway * (magnitude(guess) + (near.slope > 0 ? near.terms / near.slope : 0)) + 1e-37f;
  const unsigned zeros = rough.sure_zeros(guess, 1.01f * reach) & rough.members;
  const Shortlist shortlist(row, rough.members & ~zeros);
  double multiplier = guess;
  RowSums sums;
  find_multiplier(shortlist, least, most, multiplier, sums, steps);
  const long long first = static_cast<long long>(given.point) * given.n;
#pragma unroll
  for (int k = 0; k < kHeld; ++k) {
    if (zeros >> k & 1)
      write_zero(results.x, first + given.model.pattern.entry_columns[place_of(row, k)]);
  }
  Tally<double, 2, 2> found{};
  shortlist.each([&](const Variable<double>& v) {
    const double x = x_at(v, multiplier);
    found.merge(0, v.a * x);
    found.merge(1, given.is_valid_variable(v.j) ? magnitude(v.a * x) : not_a_number());
    given.write_x(results, v.j, x);
  });
  found.share_over_block();
  ErrorBound<double> error;
  error.add_row(multiplier, found.values[0], found.values[1], least, most);
  if (threadIdx.x == 0) given.write_row(results, i, multiplier);
  return magnitude(multiplier - guess) <= reach && least <= most ? error.value() : infinity();
}

}  // namespace

// No row is empty, and each variable is in one.
GPUPROJ_KERNEL solve_long_rows(Model model, Given all, Results results) {
  const GivenPoint given(model, all, blockIdx.x);
  double error = 0;
  int steps = 0;
  for (int i = 0; i < given.m; ++i) error = larger(error, project_row(given, i, results, steps));
  // Where a multiplier has too few digits to place x well, the next kernel adds more.
  if (threadIdx.x == 0)
    given.write_outcome(results, error <= 1e-13 ? error : infinity(), {kUnfinished, 0, steps, 0});
}
