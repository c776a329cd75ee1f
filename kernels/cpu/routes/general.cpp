#include "cpu/routes/general.h"

#include "cpu/routes/pilot.h"
#include "cpu/routes/switches.h"

namespace gpuproj {
namespace {

constexpr int kCallsInAMean = 16, kFewestCallsInAMean = 4;
constexpr int kCallsARetrial = 1024, kPilotsARetrial = 8;
constexpr int kSizeClasses = 12;

// The best method depends on whether there are starts, and roughly on the size of the call.
int kind_of(const Work& work) {
  const int count = work.rules->count;
  const int size_class = count <= 2 ? 0 : std::min(31 - __builtin_clz(count - 1), kSizeClasses - 1);
  return work.is_warm * kSizeClasses + size_class;
}

const Record* record_for(const Memory& memory, int kind) {
  const auto found = memory.records.find(kind);
  return found == memory.records.end() ? nullptr : &found->second;
}

void count_call(Record& record, double work) {
  record.recent_work += (work - record.recent_work) / std::min(++record.calls, kCallsInAMean);
  if (record.calls >= kFewestCallsInAMean)
    record.least_work = std::min(record.least_work, record.recent_work);
}

Record forced_record(Methods& methods) {
  Record record;
  record.choice = {static_cast<Stage>(switches.forced_method), switches.forced_steps};
  methods.has_interior = false;
  if (record.choice.method == Stage::kSharedFace || record.choice.method == Stage::kCondensed) {
    if (!methods.neighbour) methods.finish(1, kInfinity), methods.remember();
  }
  return record;
}

}  // namespace

GeneralRoute::GeneralRoute(const Problem& problem, int lanes, bool is_careful)
    : structure(problem, Ordering(problem, is_careful), lanes) {
  name = "general";
  pilot_points = pilot_points_for(structure, lanes);
  calls_blas = structure.calls_blas();
}

void GeneralRoute::solve(const Work& work, Memory& memory) const {
  Methods methods(structure, work, std::move(memory.learned));
  const int count = work.points.count, kind = kind_of(work);
  auto [record, is_new] = choose(methods, memory, kind);
  const Stage method = record.choice.method;
  const bool needs_neighbour = !work.rules->is_last || (!methods.neighbour && count > 2);
  const bool moves_on = needs_neighbour && method != Stage::kSparsa && method != Stage::kCondensed;
  methods.consumes_neighbour = moves_on && !is_new;
  if (work.pending()) methods.run(record.choice, count);
  if (moves_on && !methods.has_new_neighbour) methods.remember();
  memory.learned = {std::move(methods.neighbour), std::move(methods.contest)};
  if (!is_new) count_call(record, methods.spent / count);
  memory.work_per_point = record.recent_work > 0 ? record.recent_work : methods.spent / count;
  // A pilot that was cut short has not given every method its chance.
  if (is_new && work.stop->requested()) return;
  memory.records[memory.last_kind = kind] = record;
}

std::pair<Record, bool> GeneralRoute::choose(Methods& methods, const Memory& memory,
                                             int kind) const {
  if (switches.forced_method) return {forced_record(methods), true};
  const Work& work = methods.work;
  const Record* const own = record_for(memory, kind);
  const bool is_alike = memory.last_kind >= 0 && memory.last_kind / kSizeClasses == work.is_warm;
  const Record* const last = own ? own : is_alike ? record_for(memory, memory.last_kind) : nullptr;
  // Training moves the points, and with them the best method. Nor may one odd batch decide for
  // good.
  const bool is_old = own && own->calls >= kCallsARetrial;
  if (last && work.pending() <= 2) {
    if (own && !(is_old && kind % kSizeClasses == 0)) return {*own, false};
    // A lone point is often in a hurry, so SpaRSA gets only as much work as a usual call takes.
    Record renewed;
    renewed.choice = last->choice;
    const double steps = last->recent_work * work.points.count / structure.prices.sparsa_step;
    if (own && last->choice.method != Stage::kSparsa && switches.sparsa) {
      methods.sparsa(work.points.count, steps);
      if (!work.pending()) renewed.choice = {Stage::kSparsa, sparsa_budget(methods, structure)};
    }
    return {renewed, false};
  }
  if (own && !is_old && !work.starts_with_pilot && own->recent_work <= 2 * own->least_work)
    return {*own, false};
  const int pilots = last ? last->pilots + 1 : 0;
  const bool follows_lone_points = !own && memory.last_kind % kSizeClasses == 0;
  const bool tries_all = is_old || follows_lone_points || pilots % kPilotsARetrial == 0;
  Record found = run_pilot(methods, structure, last, tries_all);
  found.pilots = pilots;
  return {found, true};
}

}  // namespace gpuproj
