// A convex program, in the units of scaling.h: the interior point method until it shows a face, and
// then the exact answer there. If that is not the answer, the interior method goes on.
#pragma once

#include "shared/interior.h"
#include "shared/program/face.h"
#include "shared/program/system.h"

namespace gpuproj {

struct ProgramRules {
  double tolerance;
  bool breaks_ties;  // so that it looks for them
  bool is_precise;   // whether the factor has twice the digits
};

template <class Real>
struct ProgramOutcome {
  Real error, steps, tie;
};

template <class Real, class Algebra, class Factor, class Program, class Variables>
class ProgramMethod {
  using System = ProgramSystem<Real, Algebra, Factor, Program>;
  using Face = ExactFace<Real, Algebra, System, Program>;
  using Path = Interior<Real, Algebra, const System, Program, Variables, true>;
  using Check = ProgramCertificate<Real, Algebra, Program>;

 public:
  GPUPROJ_MEMBER static long long entries(const KeptColumns& kept, int length, int m, int n,
                                          int blocks) {
    return Path::entries(length, m, n, m) + System::entries(kept, m, n) + Face::entries(m, n) +
           Check::entries(m, n, blocks);
  }

  GPUPROJ_MEMBER ProgramMethod(const Algebra& algebra, Factor& factor, const Program& program,
                               const KeptColumns& kept, Variables& variables,
                               const ProgramRules& rules, Pieces<Real> memory)
      : algebra_(algebra),
        program_(program),
        rules_(rules),
        for_path_(memory.take(Path::entries(variables.length(), algebra.m, algebra.n, algebra.m))),
        system_(algebra, factor, program, kept, rules.is_precise ? 1e-28 : 1e-15,
                {memory.take(System::entries(kept, algebra.m, algebra.n))}),
        path_(algebra, system_, program, variables, {for_path_}),
        face_(algebra, system_, program, {memory.take(Face::entries(algebra.m, algebra.n))}),
        check_(algebra, program, face_.answer, memory) {}

  // Leaves the `best` answer of the points whose `is_live` is 1. It asks goes_on() at each step.
  template <class GoesOn>
  GPUPROJ_MEMBER ProgramOutcome<Real> solve(Real is_live, const ProgramAnswer<Real>& best,
                                            GoesOn goes_on) const {
    const Real zero(0);
    ProgramOutcome<Real> outcome{Real(infinity()), zero, zero};
    system_.load();
    InteriorState<Real> state = path_.start_program(Real(shifts().on_path.of_variables));
    Real goal(kFirstDoubt), least_products(infinity()), idle_steps(0);
    Real doubt = choose(state.pairs > zero, Real(infinity()), zero);
    for (int attempt = 0; any(is_live > zero);) {
      const auto is_stuck = (idle_steps >= Real(kMostIdleSteps)) |
                            (outcome.steps >= Real(kMostSteps)) | !(doubt > Real(1e-16));
      const bool has_time = goes_on();
      // Until the slowest is there, the others may as well come closer.
      const Real pace = choose((doubt > Real(1e-4) * goal) & !is_stuck, is_live, zero);
      if (has_time && any(pace * doubt > goal)) {
        path_.take_step(state, shifts().on_path.of_rows, pace);
        outcome.steps += pace, doubt = choose(pace > zero, state.doubt, doubt);
        const Real distance = state.products / state.pairs + state.infeasibility;
        idle_steps = choose(distance < Real(0.8) * least_products, zero, idle_steps + pace);
        least_products =
            choose(idle_steps == zero, smaller(least_products, distance), least_products);
        continue;
      }
      // A bound that is met with no force may count as held or as free. Both get their turn.
      path_.show_face(face_.answer.x, face_.answer.multipliers, face_.sides, attempt % 2 ? 0 : 1.1);
      finish(is_live, best, outcome, has_time ? kMostCorrections : 1);
      is_live = choose((outcome.error <= Real(rules_.tolerance)) | is_stuck, zero, is_live);
      if (!has_time || ++attempt == kMostAttempts) break;
      goal = Real(1e-2) * smaller(goal, doubt);
    }
    return outcome;
  }

  // For a program that has nothing but equalities, as a derivative's does.
  GPUPROJ_MEMBER ProgramOutcome<Real> solve_equalities(const Real& is_live,
                                                       const ProgramAnswer<Real>& best) const {
    const Real zero(0), one(1);
    ProgramOutcome<Real> outcome{Real(infinity()), zero, zero};
    system_.load();
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      face_.answer.x[j] = zero;
      face_.sides[j] = choose(program_.lower[j] < program_.upper[j], zero, one);
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      face_.answer.multipliers[i] = zero;
      face_.sides[algebra_.n + i] =
          choose(program_.row_lower[i] < program_.row_upper[i], zero, one);
    });
    finish(is_live, best, outcome, 1);
    return outcome;
  }

  GPUPROJ_MEMBER const Real* path_multipliers() const { return path_.multipliers(); }

 private:
  static constexpr int kMostSteps = 200, kMostAttempts = 6, kMostCorrections = 8;
  static constexpr int kMostIdleSteps = 12;  // in a row, that gain next to nothing
  static constexpr double kFirstDoubt = 1e-5;

  struct Shifts {
    FaceShifts on_path, on_face;
  };

  GPUPROJ_MEMBER Shifts shifts() const {
    return rules_.is_precise ? Shifts{{1e-13, 1e-14}, {1e-11, 1e-14}}
                             : Shifts{{1e-9, 1e-10}, {1e-8, 1e-10}};
  }

  GPUPROJ_MEMBER void finish(Real is_live, const ProgramAnswer<Real>& best,
                             ProgramOutcome<Real>& outcome, int most_rounds) const {
    const Real zero(0);
    const FaceShifts on_face = shifts().on_face;
    Real last_changes(infinity());
    for (int round = 0; round < most_rounds && any(is_live > zero); ++round) {
      face_.solve(on_face, is_live);
      outcome.steps += is_live;
      const Real changes = face_.correct_sides(), error = check_.error();
      const auto is_better = (is_live > zero) & !(error > outcome.error);
      const auto is_done = is_better & (error <= Real(rules_.tolerance));
      outcome.error = choose(is_better, error, outcome.error);
      keep(best, is_better);
      if (rules_.breaks_ties && any(is_done))
        outcome.tie = choose(is_done, face_.find_tie(on_face), outcome.tie);
      is_live = choose((changes > zero) & (changes < Real(0.7) * last_changes + Real(1)) & !is_done,
                       is_live, zero);
      last_changes = changes;
    }
  }

  template <class Mask>
  GPUPROJ_MEMBER void keep(const ProgramAnswer<Real>& best, const Mask& is_better) const {
    const ProgramAnswer<Real>& own = face_.answer;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      best.x[j] = choose(is_better, own.x[j], best.x[j]);
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      best.multipliers[i] = choose(is_better, own.multipliers[i], best.multipliers[i]);
      best.low_parts[i] = choose(is_better, own.low_parts[i], best.low_parts[i]);
    });
  }

  const Algebra& algebra_;
  const Program& program_;
  const ProgramRules rules_;
  Real* const for_path_;
  const System system_;
  const Path path_;
  const Face face_;
  const Check check_;
};

}  // namespace gpuproj
