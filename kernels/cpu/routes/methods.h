// The general route's kernels, run on the first few points of a chunk, with their work counted.
#pragma once

#include "cpu/methods/finisher/finisher.h"
#include "cpu/routes/structure.h"
#include "cpu/routes/work.h"

namespace gpuproj {

struct Choice {
  Stage method;
  double steps;  // that a point may take in it, before it is handed on. Condensed, its work
};

// A solved point. Its finisher holds the factor of its face. While several hold it, only copies of
// that move on.
struct Remembered {
  Finisher finisher;
  std::vector<double> multipliers;
};

// What earlier points have left. The contest is on the neighbour's face.
struct Learned {
  std::shared_ptr<Remembered> neighbour;
  std::shared_ptr<Contest> contest;
};

// Each method takes `head`, and works on the pending points among that many.
class Methods {
 public:
  Methods(const Structure& structure, const Work& chunk, Learned last);

  // The chosen method, and then the finisher on what it leaves.
  void run(const Choice& choice, int head);
  void attempt(const Choice& choice, int head, bool is_trial = false);
  // `budget` is in steps. Returns the passes that it made.
  double sparsa(int head, double budget, bool is_opening = false);
  // From the neighbour's face, unless the points brought starts of their own. It may spend
  // `most_work` for each point that it solves, and for `patience` more. With 0 it only gives
  // starts.
  CondensedWork condense(int head, double most_work, double patience);
  // The interior point method, and the few exact steps that finish from there.
  void interior(int head);
  // The same with a factor of twice the digits, for faces that are too ill-conditioned.
  void precise(int head);
  void finish(int head, double most_work);
  // The finisher, until it has cost `patience` times what the interior method would.
  void settle(int head, double patience);
  // Makes the last solved point the neighbour, unless nothing has moved since the last.
  void remember();

  // What `interior` would take for so many points.
  double interior_work(int points) const;

  Work work;
  std::shared_ptr<Remembered> neighbour;
  std::shared_ptr<Contest> contest;
  bool has_new_neighbour = false, has_interior;
  // Whether the finisher may work in a neighbour that nobody else holds. That suits a single `run`.
  bool consumes_neighbour = false;
  double spent = 0;
  double idle = 0;  // the part of that which went to lanes with no point in them

 private:
  // SpaRSA settles the easy constraints far more cheaply than factorizations do. Returns
  // whether it ran: a warm start is too close for it, and a point or two would not repay a tile.
  bool open(int head, double steps);
  void newton(int head, int most_steps, double damping, bool is_precise, bool is_trial = false);
  double tiles(int points) const { return std::ceil(1.0 * points / work.lanes.wide->lanes); }
  bool goes_alone(int points) const;
  bool shares_matrix() const { return !work.points.entries.data; }
  Finisher& own_finisher();
  Contest& own_contest(bool may_grow);
  void credit(Stage stage, double more) { spent += more, work.credit(stage, more); }

  const Structure& structure_;
  const Prices& prices_;
  double interior_steps_;
  std::shared_ptr<Remembered> own_;
};

}  // namespace gpuproj
