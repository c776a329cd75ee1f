// The `Factor` of shared/algebra.h for faces that have much in common. One factor serves what they
// all hold, and each lane factors the part of the tableau for what its point holds besides.
#pragma once

#include "cpu/methods/condensed/shared_solves.h"
#include "shared/face_system.h"

namespace gpuproj::GPUPROJ_TARGET {

class CondensedFactor {
 public:
  CondensedFactor(Contest& contest, const Algebra<Pack>& algebra)
      : contest_(contest),
        shared_(*contest.shared),
        order_(shared_.analysis.order),
        algebra_(algebra),
        step_(shared_.analysis.nodes()),
        forces_(contest.size()) {
    for (int first = 0; first < contest.size(); first += kLanes)
      complete_tableau(contest, first, step_);
  }

  // `free` and `active` are 1 or 0.
  void factorize(const Pack* free, const Pack* active) {
    size_ = 0;
    for (int lane = 0; lane < kLanes; ++lane) {
      held_[lane].clear();
      for (int k = 0; k < contest_.size(); ++k) {
        const Contest::Item& item = contest_.items[k];
        if (item.is_row ? active[order_[item.line]][lane] : !free[item.line][lane])
          held_[lane].push_back(k);
      }
      size_ = larger(size_, static_cast<int>(held_[lane].size()));
    }
    gather_tableau();
    eliminate();
  }

  // It is tiny where what a point holds besides depends on something else.
  const Pack& least_pivot() const { return least_pivot_; }

  void solve(Pack* values) {
    const Lines<Pack> effects(contest_.effects);
    load(values);
    if (size_) {
      solve_shared(shared_, step_.data());
      for (int k = 0; k < contest_.size(); ++k) {
        const Contest::Item& item = contest_.items[k];
        forces_[k] = item.is_row ? values[order_[item.line]] : Pack(0);
        forces_[k] -= effects.times(k, step_.data()).sum;
      }
      substitute();
      load(values);
      for (int k = 0; k < contest_.size(); ++k) {
        effects.each(k, [&](int i, const Pack& a) GPUPROJ_LAMBDA { step_[i] -= a * forces_[k]; });
        if (contest_.items[k].is_row) values[order_[contest_.items[k].line]] = forces_[k];
      }
    }
    solve_shared(shared_, step_.data());
    for (int i : shared_.held_rows) values[order_[i]] = step_[i];
  }

  template <class Visit>
  void each_pull(const Pack* values, Visit visit) const {
    for (int j = 0; j < algebra_.n; ++j) visit(j, algebra_.columns.times(j, values).sum);
  }

 private:
  Pack* row(int r) { return lower_.data() + r * (r + 1L) / 2; }

  void load(const Pack* values) {
    std::fill(step_.begin() + algebra_.m, step_.end(), Pack(0));
    for (int i : shared_.held_rows) step_[i] = values[order_[i]];
  }

  // A lane that holds fewer gets the rest of an identity.
  void gather_tableau() {
    lower_.assign(size_ * (size_ + 1L) / 2, Pack(0));
    for (int r = 0; r < size_; ++r) {
      Pack* const own = row(r);
      own[r] = Pack(1);
      for (int lane = 0; lane < kLanes; ++lane) {
        const std::vector<int>& held = held_[lane];
        if (r >= static_cast<int>(held.size())) continue;
        const double* const all = contest_.tableau(held[r]);
        for (int c = 0; c <= r; ++c) own[c][lane] = all[held[c]];
      }
    }
  }

  GPUPROJ_INLINE Pack dot(const Pack* a, const Pack* b, int count) {
    Pack even(0), odd(0);
    for (int k = 0; k + 1 < count; k += 2) even += a[k] * b[k], odd += a[k + 1] * b[k + 1];
    return count % 2 ? even + odd + a[count - 1] * b[count - 1] : even + odd;
  }

  // Leaves Cholesky's factor, with the inverse of its diagonal.
  void eliminate() {
    least_pivot_ = Pack(1);
    for (int r = 0; r < size_; ++r) {
      Pack* const own = row(r);
      for (int c = 0; c < r; ++c) own[c] = (own[c] - dot(own, row(c), c)) * row(c)[c];
      const Pack pivot = own[r] - dot(own, own, r);
      least_pivot_ = smaller(pivot, least_pivot_);
      own[r] = Pack(1) / square_root(magnitude(pivot) + Pack(kFaceShift));
    }
  }

  // In `forces_`, which become zero where a point does not hold the item.
  void substitute() {
    compact_.assign(size_, Pack(0));
    for (int lane = 0; lane < kLanes; ++lane) {
      for (std::size_t r = 0; r < held_[lane].size(); ++r)
        compact_[r][lane] = forces_[held_[lane][r]][lane];
    }
    for (int r = 0; r < size_; ++r)
      compact_[r] = (compact_[r] - dot(row(r), compact_.data(), r)) * row(r)[r];
    for (int r = size_ - 1; r >= 0; --r) {
      const Pack *const own = row(r), known = compact_[r] = compact_[r] * own[r];
      for (int c = 0; c < r; ++c) compact_[c] -= own[c] * known;
    }
    std::fill(forces_.begin(), forces_.end(), Pack(0));
    for (int lane = 0; lane < kLanes; ++lane) {
      for (std::size_t r = 0; r < held_[lane].size(); ++r)
        forces_[held_[lane][r]][lane] = compact_[r][lane];
    }
  }

  const Contest& contest_;
  const SharedFace& shared_;
  const std::vector<int>& order_;
  const Algebra<Pack>& algebra_;
  Packs step_, forces_, lower_, compact_;
  std::vector<int> held_[kLanes];  // the items of each lane's point
  int size_ = 0;                   // the most of those
  Pack least_pivot_{1};
};

}  // namespace gpuproj::GPUPROJ_TARGET
