// The general route's analysis of a polyhedron, and what each of its kernels costs.
#pragma once

#include <cmath>
#include <memory>
#include <mutex>
#include <optional>

#include "cpu/factor/panels.h"
#include "cpu/factor/supernodes.h"

namespace gpuproj {

// Of one step, in counted work. gpuproj/_cpu/routes/costs.py sets them.
struct Prices {
  double sparsa_step, condensed_round, newton_step, interior_step, precise_step;  // for a tile
  double lone_step;
  double interior_steps, overhead;  // to expect; of one more method
  bool is_supernodal, fits_lanes, fits_memory;
};

// Threads may share it.
class Structure {
 public:
  Structure(const Problem& rows, std::shared_ptr<const Analysis> ordering, double least_shift,
            bool iterates, const Prices& given)
      : problem(rows),
        analysis(std::move(ordering)),
        shift(least_shift),
        may_iterate(iterates),
        prices(given) {}

  const Panels& panels() const {
    std::call_once(has_panels_, [&] { panels_.emplace(*analysis); });
    return *panels_;
  }

  const Supernodes& supernodes() const {
    std::call_once(has_supernodes_, [&] { supernodes_.emplace(*analysis); });
    return *supernodes_;
  }

  const Problem& problem;
  const std::shared_ptr<const Analysis> analysis;
  const double shift;
  const bool may_iterate;
  const Prices prices;

 private:
  mutable std::once_flag has_panels_, has_supernodes_;
  mutable std::optional<Panels> panels_;
  mutable std::optional<Supernodes> supernodes_;
};

}  // namespace gpuproj
