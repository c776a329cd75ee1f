// The face phase. The last moves, and the gradient's responses to them, give a quadratic model on
// their span. A step goes to that model's least point on the present face, and takes a projected
// gradient step from there. On a fixed face of a quadratic, those are the iterates of conjugate
// gradients. Unlike L-BFGS it needs no solve on the face, and every trial is feasible.
#pragma once

#include "shared/descent/row.h"

namespace gpuproj {

template <class Algebra>
class Secants {
 public:
  GPUPROJ_MEMBER static long long entries(int m, int n, int pairs) {
    return (2LL * n + m + 2 * pairs + 3) * pairs + 3LL * (m + n) + (m + n) / kListPiece + 1;
  }

  GPUPROJ_MEMBER Secants(const Algebra& algebra, const DescentRow& row, Pieces<double> memory)
      : algebra_(algebra),
        row_(row),
        most_(row.most_pairs),
        width_(algebra.n + algebra.m),
        moves_(memory.take(1LL * most_ * width_)),
        responses_(memory.take(1LL * most_ * algebra.n)),
        products_(memory.take(most_ * most_)),
        system_(memory.take(most_ * (most_ + 3))),
        lists_(memory.next) {}

  // Those of the pair that is `age` steps old. A move has its changes in the rows after it.
  GPUPROJ_MEMBER double* move(const DescentState& state, int age) const {
    return moves_ + 1LL * place(state, age) * width_;
  }
  GPUPROJ_MEMBER double* response(const DescentState& state, int age) const {
    return responses_ + 1LL * place(state, age) * algebra_.n;
  }

  // Makes room for a pair, which the caller then writes.
  GPUPROJ_MEMBER void open(DescentState& state) const {
    state.newest_pair = place(state, most_ - 1);
    state.pairs = smaller<double>(state.pairs + 1, most_);
  }

  GPUPROJ_MEMBER void close(const DescentState& state) const {
    const double *const s = move(state, 0), *const y = response(state, 0);
    algebra_.each(width_,
                  [&](int k) GPUPROJ_LAMBDA { lists_[k] = s[k] != 0 ? state.steps : lists_[k]; });
    for (int age = 0; age < state.pairs; ++age) {
      const double *const older = move(state, age), *const answer = response(state, age);
      double across = algebra_.dot(algebra_.n, s, answer),
             back = algebra_.dot(algebra_.n, older, y);
      algebra_.add_up(across, back);
      algebra_.each(1, [&](int) GPUPROJ_LAMBDA {
        products_[place(state, 0) * most_ + place(state, age)] = across;
        products_[place(state, age) * most_ + place(state, 0)] = back;
      });
    }
  }

  // Moves `x` to the model's least point, and `force`, the gradient, with it. `reduced` is the
  // gradient on the face, and may be `x`'s memory.
  GPUPROJ_MEMBER void improve(const DescentState& state, const double* weights, double longest,
                              const double* reduced, double* x, double* force) const {
    const int count = static_cast<int>(state.pairs);
    double* const shares = system_ + most_ * most_;
    for (int age = 0; age < count; ++age) {
      double slope = algebra_.dot(algebra_.n, move(state, age), reduced);
      algebra_.add_up(slope);
      algebra_.each(1, [&](int) GPUPROJ_LAMBDA { shares[age] = slope; });
    }
    list_what_has_left_the_face(state, weights);
    algebra_.each((count + 3) / 4 * count,
                  [&](int k) GPUPROJ_LAMBDA { set_entries(state, k % count, k / count * 4); });
    algebra_.each(1, [&](int) GPUPROJ_LAMBDA { solve(state, shares); });
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { x[j] = 0; });
    for (int age = 0; age < count; ++age) subtract(x, shares[age], move(state, age));
    double length = 0, last = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      length = larger(length, magnitude(x[j]));
      last = larger(last, magnitude(move(state, 0)[j]));
    });
    algebra_.take_largest(length, last);
    longest = smaller(longest, state.stride * last);
    const double kept = length > longest ? longest / length : 1;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { x[j] = row_.x[j] + kept * x[j]; });
    for (int age = 0; age < count; ++age) subtract(force, kept * shares[age], response(state, age));
  }

 private:
  static constexpr double kStiffness = 100;  // of leaving the face, over that of the step's norm
  static constexpr double kLeastPivot = 1e-10;

  GPUPROJ_MEMBER int place(const DescentState& state, int age) const {
    const int found = static_cast<int>(state.newest_pair) - age;
    return found < 0 ? found + most_ : found;
  }

  GPUPROJ_MEMBER void subtract(double* from, double share, const double* vector) const {
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { from[j] -= share * vector[j]; });
  }

  // `lists_` has the step at which each variable and row last moved. Then come the active ones that
  // some pair moves, packed piece by piece, their stiffnesses, and each piece's count.
  GPUPROJ_MEMBER int pieces() const { return (width_ + kListPiece - 1) / kListPiece; }
  GPUPROJ_MEMBER double* listed() const { return lists_ + width_; }
  GPUPROJ_MEMBER double* stiffnesses() const { return listed() + width_; }
  GPUPROJ_MEMBER double* counts() const { return stiffnesses() + width_; }

  GPUPROJ_MEMBER void list_what_has_left_the_face(const DescentState& state,
                                                  const double* weights) const {
    const int n = algebra_.n;
    algebra_.each(pieces(), [&](int piece) GPUPROJ_LAMBDA {
      const int first = piece * kListPiece;
      int next = first;
      for (int k = first; k < smaller(first + kListPiece, width_); ++k) {
        const double hold = k < n ? row_.is_held[k] : row_.multipliers[k - n];
        if (hold == 0 || lists_[k] <= state.steps - state.pairs) continue;
        double give = k < n ? 1 / weights[k] : 0;
        if (k >= n)
          algebra_.each_entry(k - n,
                              [&](int j, double a) GPUPROJ_LAMBDA { give += a * a / weights[j]; });
        listed()[next] = k;
        stiffnesses()[next++] = kStiffness / (state.step * give);
      }
      counts()[piece] = next - first;
    });
  }

  GPUPROJ_MEMBER double product(const DescentState& state, int first, int second) const {
    return products_[place(state, first) * most_ + place(state, second)];
  }

  // Four of row i, from that column on, where they are not above the diagonal.
  GPUPROJ_MEMBER void set_entries(const DescentState& state, int i, int first) const {
    if (first > i) return;
    const double *const own = move(state, i), *others[4];
    double sums[4] = {};
    for (int c = 0; c < 4; ++c) others[c] = move(state, smaller(first + c, i));
    for (int piece = 0; piece < pieces(); ++piece) {
      for (int p = piece * kListPiece, end = p + static_cast<int>(counts()[piece]); p < end; ++p) {
        const int k = static_cast<int>(listed()[p]);
        const double force = stiffnesses()[p] * own[k];
        for (int c = 0; c < 4; ++c) sums[c] += force * others[c][k];
      }
    }
    for (int c = 0; c < 4; ++c) {
      const int k = first + c;
      if (k <= i)
        system_[i * static_cast<int>(state.pairs) + k] =
            sums[c] + 0.5 * (product(state, i, k) + product(state, k, i));
    }
  }

  // Cholesky's method, newest pair first. Where the function is not quadratic the products are not
  // symmetric, and each pair is damped by as much. One that adds no curvature is left out.
  GPUPROJ_MEMBER void solve(const DescentState& state, double* shares) const {
    const int count = static_cast<int>(state.pairs);
    double *const scales = shares + most_, *const inverses = scales + most_;
    for (int i = 0; i < count; ++i) {
      const double own = system_[i * count + i];
      scales[i] = own > 1e-290 ? 1 / square_root(own) : 0;
    }
    for (int i = 0; i < count; ++i) {
      double *const own = system_ + i * count, skew = 0;
      for (int k = 0; k < count; ++k) {
        const double part = (product(state, i, k) - product(state, k, i)) * scales[i] * scales[k];
        skew += part * part;
      }
      double pivot = 1 + kLeastPivot + 0.75 * square_root(skew), right = shares[i] * scales[i];
      for (int k = 0; k < i; ++k) {
        double sum = own[k] * scales[i] * scales[k];
        for (int c = 0; c < k; ++c) sum -= own[c] * system_[k * count + c];
        own[k] = sum * inverses[k];
        pivot -= own[k] * own[k];
        right -= own[k] * shares[k];
      }
      inverses[i] = pivot > kLeastPivot && scales[i] > 0 ? 1 / square_root(pivot) : 0;
      shares[i] = right * inverses[i];
    }
    for (int i = count - 1; i >= 0; --i) {
      const double share = shares[i] * inverses[i];
      for (int k = 0; k < i; ++k) shares[k] -= system_[i * count + k] * share;
      shares[i] = share * scales[i];
    }
  }

  const Algebra& algebra_;
  const DescentRow& row_;
  const int most_, width_;
  double *const moves_, *const responses_, *const products_, *const system_, *const lists_;
};

}  // namespace gpuproj
