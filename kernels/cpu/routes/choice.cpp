#include "cpu/routes/choice.h"

#include "cpu/routes/general.h"
#include "cpu/routes/multilevel.h"
#include "cpu/routes/scales.h"
#include "cpu/routes/special.h"
#include "cpu/routes/switches.h"

namespace gpuproj {
namespace {

OwnedRoute general_route(const Problem& problem, int lanes, bool is_careful = false) {
  return with_one_scale(std::make_unique<GeneralRoute>(problem, lanes, is_careful), problem);
}

// A special route, with the general one behind it. That is set up once a point needs it.
class WithFallback : public Route {
 public:
  WithFallback(OwnedRoute special, const Rows& rows)
      : special_(std::move(special)), problem_(rows.problem), lanes_(rows.lanes) {
    describe_as(*special_);
  }

  void solve(const Work& work, Memory& memory) const override {
    special_->solve(work, memory);
    if (!work.pending() || work.stop->requested()) return;
    std::call_once(has_general_, [&] { general_ = general_route(problem_, lanes_); });
    memory.parts.resize(1);
    general_->solve(work, memory.parts[0]);
  }

 private:
  const OwnedRoute special_;
  const Problem& problem_;
  const int lanes_;
  mutable std::once_flag has_general_;
  mutable OwnedRoute general_;
};

OwnedRoute with_fallback(OwnedRoute special, const Rows& rows) {
  return std::make_unique<WithFallback>(std::move(special), rows);
}

OwnedRoute dense_with_fallback(const Rows& rows, bool has_own_matrices) {
  OwnedRoute dense = dense_route(rows, has_own_matrices);
  return dense ? with_one_scale(with_fallback(std::move(dense), rows), rows.problem) : nullptr;
}

OwnedRoute route_for_shared_matrix(const Rows& rows) {
  for (const auto closed_form : {disjoint_rows_route, chains_route}) {
    if (OwnedRoute route = closed_form(rows)) return with_fallback(std::move(route), rows);
  }
  if (OwnedRoute route = dense_with_fallback(rows, false)) return route;
  if (OwnedRoute route = independent_blocks_route(rows, route_for_shared_matrix)) return route;
  return general_route(rows.problem, rows.lanes);
}

OwnedRoute route_for_own_matrices(const Rows& rows, const Terms& terms) {
  // Weights change the entries, but not their signs.
  if (OwnedRoute route = terms.has_entries ? nullptr : chains_route(rows))
    return with_fallback(std::move(route), rows);
  if (OwnedRoute route = dense_with_fallback(rows, true)) return route;
  return general_route(rows.problem, rows.lanes);
}

}  // namespace

OwnedRoute choose_route(const Rows& rows, const Terms& terms, Care care) {
  const Problem& problem = rows.problem;
  if (OwnedRoute box = box_route(rows)) return box;
  if (care == Care::kPrecise)
    return with_one_scale(std::make_unique<PreciseRoute>(problem, rows.lanes), problem);
  if (care == Care::kCareful || terms.has_penalty || !switches.special_routes)
    return general_route(problem, rows.lanes, care == Care::kCareful);
  if (terms.has_entries || terms.has_weights) return route_for_own_matrices(rows, terms);
  return switches.separator_tree ? separator_route(rows) : route_for_shared_matrix(rows);
}

}  // namespace gpuproj
