// The linear system of a program's steps, for moves of x and changes in the multipliers:
//
//     (1 / freedom + Q's couplings) move - A' change = force,     A move + diagonal change = gap.
//
// A variable that Q couples to none is eliminated first, as in a projection. The others, and those
// in very many rows, are kept as nodes of the factor, before the rows and with negative pivots.
// Each of their entries in A and in Q is an edge between two nodes.
#pragma once

#include "shared/algebra.h"

namespace gpuproj {

struct KeptColumns {
  int count, edges;
  const int *columns, *edge_starts;
  const int* nodes;  // by column, with -1 for one that is eliminated
};

template <class Real, class Algebra, class Factor, class Program>
class ProgramSystem {
 public:
  GPUPROJ_MEMBER static long long entries(const KeptColumns& kept, int m, int n) {
    return kept.count ? n + kept.edges + kept.count + m : 0;
  }

  GPUPROJ_MEMBER ProgramSystem(const Algebra& algebra, Factor& factor, const Program& program,
                               const KeptColumns& kept, double rounding, Pieces<Real> memory)
      : algebra_(algebra),
        factor_(factor),
        program_(program),
        kept_(kept),
        rounding_(rounding),
        weights_(memory.take(kept.count ? algebra.n + kept.edges : 0)),
        by_node_(memory.next) {}

  GPUPROJ_MEMBER int nodes() const { return algebra_.m; }
  GPUPROJ_MEMBER bool is_kept(int j) const { return kept_.nodes[j] >= 0; }

  // For each new program.
  GPUPROJ_MEMBER void load() const {
    algebra_.each(kept_.count, [&](int node) GPUPROJ_LAMBDA {
      const int j = kept_.columns[node];
      Real* edge = weights_ + algebra_.n + kept_.edge_starts[node];
      algebra_.each_entry_of_column(j, [&](int, const Real& a) GPUPROJ_LAMBDA { *edge++ = a; });
      program_.each_coupling(j, [&](int k, const Real& entry) GPUPROJ_LAMBDA {
        if (k > j) *edge++ = Real(0) - entry;
      });
    });
  }

  // The freedoms span many decades. A pivot below the rounding of its row would spoil the factor,
  // so the `diagonal` gains that much.
  GPUPROJ_MEMBER void factorize(const Real* freedom, Real* diagonal) const {
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      Real sum(0);
      algebra_.each_entry(i,
                          [&](int j, const Real& a) GPUPROJ_LAMBDA { sum += a * a * freedom[j]; });
      diagonal[i] += Real(rounding_) * sum;
    });
    if (!kept_.count) return factor_.factorize(freedom, diagonal);
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      weights_[j] = freedom[j];
      if (is_kept(j)) by_node_[kept_.nodes[j]] = Real(1) / larger(freedom[j], Real(1 / kOut));
    });
    algebra_.each(algebra_.m,
                  [&](int i) GPUPROJ_LAMBDA { by_node_[kept_.count + i] = diagonal[i]; });
    factor_.factorize(weights_, by_node_);
  }

  // The gaps become the changes. It asks force(j) of the kept columns, and then calls
  // moved(j, its move). The other columns' forces must be in the gaps already.
  template <class ForceOn, class Moved>
  GPUPROJ_MEMBER void solve(Real* gaps, ForceOn force, Moved moved) const {
    if (!kept_.count) return factor_.solve(gaps);
    Real* const by_row = by_node_ + kept_.count;
    algebra_.each(kept_.count, [&](int node) GPUPROJ_LAMBDA {
      by_node_[node] = Real(0) - force(kept_.columns[node]);
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA { by_row[i] = gaps[i]; });
    factor_.solve(by_node_);
    algebra_.each(kept_.count,
                  [&](int node) GPUPROJ_LAMBDA { moved(kept_.columns[node], by_node_[node]); });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA { gaps[i] = by_row[i]; });
  }

 private:
  const Algebra& algebra_;
  Factor& factor_;
  const Program& program_;
  const KeptColumns kept_;
  const double rounding_;
  Real *const weights_, *const by_node_;
};

}  // namespace gpuproj
