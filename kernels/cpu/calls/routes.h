// The ways to solve a reduced problem that need no decision from Python.
#pragma once

#include "cpu/calls/methods.h"
#include "cpu/methods/active_set/dense_active_set.h"
#include "cpu/methods/closed_forms/chains.h"
#include "cpu/methods/closed_forms/disjoint_rows.h"
#include "shared/arithmetic.h"

namespace gpuproj {

class Route {
 public:
  explicit Route(const Problem& rows) : problem(rows) {}
  virtual ~Route() = default;

  // It may leave points pending.
  virtual void solve(const Work& work) = 0;
  // Whether it should be chosen anew.
  virtual bool is_outdated() const { return false; }

  const Problem& problem;
};

struct BoxRoute : Route {
  using Route::Route;

  void solve(const Work& work) override {
    const Points& points = work.points;
    for (int point = 0; point < points.count; ++point) {
      for (int j = 0; j < problem.n(); ++j)
        points.x[point][j] =
            clip(points.y[point][j], points.lower[point][j], points.upper[point][j]);
      if (points.outcome[point] == kPending) points.outcome[point] = kFinished;
    }
    work.credit(Stage::kBox);
  }
};

struct DisjointRowsRoute : Route {
  using Route::Route;

  void solve(const Work& work) override {
    solve_disjoint_rows(problem, work.points, *work.stop);
    work.credit(Stage::kDisjointRows);
  }
};

struct ChainsRoute : Route {
  ChainsRoute(const Problem& rows, const std::vector<double>& signs)
      : Route(rows), chains(rows, signs) {}

  void solve(const Work& work) override {
    chains.solve(work.points, *work.stop);
    work.credit(Stage::kChains);
  }

  const Chains chains;
};

class DenseRoute : public Route {
 public:
  // It aims at `strictness` times the tolerance.
  DenseRoute(const Problem& rows, DenseModel model, double strictness)
      : Route(rows), model_(std::move(model)), strictness_(strictness) {}

  void solve(const Work& work) override {
    solve_dense(model_, work.points, strictness_ * work.tolerance, *work.stop);
    work.credit(Stage::kDense);
  }

 private:
  const DenseModel model_;
  const double strictness_;
};

// The general route, once a pilot has chosen. Unlike the others it learns, so threads take turns.
class ChosenRoute : public Route {
 public:
  ChosenRoute(const Structure& structure, const Choice& choice, Learned learned)
      : Route(structure.problem),
        structure_(structure),
        choice_(choice),
        learned_(std::move(learned)) {}

  void solve(const Work& work) override {
    Methods methods(structure_, work, std::move(learned_));
    const bool keeps_face = choice_.method == Stage::kSparsa || choice_.method == Stage::kCondensed;
    methods.consumes_neighbour = !keeps_face;
    methods.run(choice_, work.points.count);
    if (!keeps_face) methods.remember();
    learned_ = {std::move(methods.neighbour), std::move(methods.contest)};
    const double each = methods.spent / work.points.count;
    if (++calls_ <= kFirstCalls) recent_ = at_first_ += (each - at_first_) / calls_;
    recent_ += (each - recent_) / kFirstCalls;
  }

  // Training moves the points, and with them the best method.
  bool is_outdated() const override { return calls_ >= kMostCalls || recent_ > 2 * at_first_; }

 private:
  static constexpr int kFirstCalls = 16, kMostCalls = 1024;

  const Structure& structure_;
  const Choice choice_;
  Learned learned_;
  int calls_ = 0;
  double at_first_ = 0, recent_ = 0;  // the mean work for a point
};

}  // namespace gpuproj
