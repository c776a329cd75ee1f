// The weights of a step's norm: the caller's curvatures, or those that the moves have shown.
//
// A variable's is the root of its responses' squares over its moves' squares, which is exact for a
// separable function. Weights make a projection dearer, so they are used only while they predict a
// response clearly better than the plain norm does.
#pragma once

#include "shared/descent/row.h"

namespace gpuproj {

template <class Algebra>
struct Diagonal {
  static constexpr double kMostSpread = 1e6;  // on either side of the middle
  // Of the middle, for a variable with no curvature.
  static constexpr double kFlatShare = 1e-4, kLeastFlatShare = 1e-8;

  GPUPROJ_MEMBER static long long entries(int n) { return 2LL * n; }

  GPUPROJ_MEMBER void begin(DescentState& state, bool has_hints) const {
    algebra.each(algebra.n, [&](int j) GPUPROJ_LAMBDA { row.diagonal[j] = -1; });
    state.spread = kMostSpread;
    state.middle = 1;
    state.flatness = kFlatShare;
    state.advantage = 3 * has_hints;
    state.is_weighted = has_hints;
  }

  // In the diagonal's units, whether it is in use or not.
  GPUPROJ_MEMBER double curvature(const DescentState& state, int j) const {
    const double own = row.diagonal[j], middle = state.middle;
    if (own == 0) return middle * larger(state.flatness, 1 / (state.spread * state.spread));
    return clip(own > 0 ? own : middle, middle / state.spread, middle * state.spread);
  }

  GPUPROJ_MEMBER double weight(const DescentState& state, int j) const {
    return state.is_weighted > 0 ? curvature(state, j) : 1;
  }

  // From a move and its response, whose product is positive.
  GPUPROJ_MEMBER void learn(DescentState& state, const double* move, const double* response,
                            bool has_hints) const {
    double moves = 0, responses = 0, weighed = 0, unweighed = 0, against = 0, flat = 0;
    algebra.each(algebra.n, [&](int j) GPUPROJ_LAMBDA {
      const double s = move[j], y = s == 0 ? 0 : response[j], own = curvature(state, j);
      moves += s * s, responses += y * y;
      weighed += own * s * s, unweighed += y * y / own;
      flat += row.diagonal[j] == 0 ? own * s * s : 0;
      against += s * y < -1e-12 * state.bend;
    });
    algebra.add_up(moves, responses, weighed, unweighed, against, flat);
    // Variables with no curvature get lighter while their weight is what holds the step back.
    if (state.is_weighted > 0 && flat > state.bend)
      state.flatness = larger(0.1 * state.flatness, kLeastFlatShare);
    const double gain = rough_log(moves / weighed) + rough_log(responses / unweighed);
    state.advantage += 0.3 * (clip(gain, -20.0, 20.0) - state.advantage);
    const bool is_separable = against == 0;
    state.is_weighted = has_hints ? state.advantage > (is_separable ? 0.2 : 0.7)
                                  : is_separable || state.advantage > 1.5;
    if (has_hints) return;
    double *const all_moves = row.rest, *const all_responses = row.rest + algebra.n;
    const double kept = is_separable ? 0 : 0.9, inverse = 1 / state.bend;
    algebra.each(algebra.n, [&](int j) GPUPROJ_LAMBDA {
      const double s = move[j], y = response[j];
      // A move within rounding shows nothing.
      if (!(magnitude(s) > 1e-14 * magnitude(row.x[j]) + 1e-150)) return;
      all_moves[j] = kept * all_moves[j] + inverse * s * s;
      all_responses[j] = kept * all_responses[j] + inverse * y * y;
      row.diagonal[j] = square_root(all_responses[j] / all_moves[j]);
    });
    find_middle(state);
  }

  template <class Hints>
  GPUPROJ_MEMBER void take(DescentState& state, const Hints& hints) const {
    algebra.each(algebra.n, [&](int j) GPUPROJ_LAMBDA {
      const double own = state.scale * hints[j];
      row.diagonal[j] = own == own ? clip(own, 0.0, 1e300) : -1;
    });
    find_middle(state);
  }

  // The geometric mean of the curvatures.
  GPUPROJ_MEMBER void find_middle(DescentState& state) const {
    double sum = 0, count = 0;
    algebra.each(algebra.n, [&](int j) GPUPROJ_LAMBDA {
      const double own = row.diagonal[j];
      if (own > 1e-200 && own < 1e200) sum += rough_log(own), ++count;
    });
    algebra.add_up(sum, count);
    state.middle = count > 0 ? rough_power(sum / count) : 1;
  }

  const Algebra& algebra;
  const DescentRow& row;
};

}  // namespace gpuproj
