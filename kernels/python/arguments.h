// A call's arrays, as the table in gpuproj/_call/arguments.py describes them.
#pragma once

#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <deque>

#include "cpu/reduction/presolve.h"
#include "python/buffer.h"
#include "shared/arithmetic.h"

namespace gpuproj {

// A line of that table, with the field of `Given` that it fills.
struct Argument {
  explicit Argument(nb::handle line)
      : name(nb::cast<std::string>(line.attr("name"))),
        axes(nb::cast<std::vector<std::string>>(line.attr("axes"))),
        may_be_scalar(nb::cast<bool>(line.attr("may_be_scalar"))),
        is_limit(nb::cast<bool>(line.attr("is_limit"))),
        chooses_plan(nb::cast<bool>(line.attr("chooses_plan"))) {
    const std::string carrier = nb::cast<std::string>(line.attr("carried_as"));
    for (const Given::Field& field : Given::kFields) {
      if (carrier == field.name) input = field.input;
    }
    if (!input) throw std::invalid_argument("the kernels have no field for the argument " + name);
    for (int k = 0; k < 4; ++k) own_side |= (input == Given::kSides[k]) << k;
  }

  Py_ssize_t length(const Problem& problem, int axis) const {
    const char kind = axes[axis][0];  // of "rows", "variables" or "entries"
    return kind == 'r' ? problem.m() : kind == 'v' ? problem.n() : problem.rows.entries();
  }
  Py_ssize_t width(const Problem& problem) const {
    return length(problem, 0) * (axes.size() > 1 ? length(problem, 1) : 1);
  }

  std::string name;
  std::vector<std::string> axes;
  bool may_be_scalar, is_limit, chooses_plan;
  Input Given::* input = nullptr;
  int own_side = 0;  // its bit in `Given::own_sides`
};

constexpr std::size_t kMostArguments = 16;
inline std::vector<Argument> declared_arguments;

// A chunk that Python has cut from a batch. The arrays stay alive for as long as this does.
struct HeldGiven : Given {
  // Each is a table with a row for each point, or one float64 vector for all.
  HeldGiven(const Problem& rows, int points, const nb::dict& arrays, int sides)
      : Given{}, problem(rows) {
    count = points;
    own_sides = sides;
    for (const Argument& argument : declared_arguments) {
      if (!arrays.contains(argument.name.c_str())) continue;
      Buffer& buffer = buffers_.emplace_back();
      const Py_ssize_t width = argument.width(problem);
      require(buffer.open(arrays[argument.name.c_str()]) && (buffer.is_real() || !width),
              "an array is no real table");
      const bool is_shared = buffer.axes() == 1;
      require(buffer.size() == (is_shared ? 1 : count) * width, "an array has the wrong size");
      require(!is_shared || !buffer.is_single(), "a shared vector is not float64");
      if (width) this->*argument.input = {buffer.data(), is_shared ? 0 : width, buffer.is_single()};
    }
    require(buffers_.size() == arrays.size(), "an array is no argument of a call");
    require(lower.data && upper.data && (!problem.m() || (row_lower.data && row_upper.data)),
            "a bound is missing");
  }

  HeldGiven(const HeldGiven&) = delete;

  const Problem& problem;

 private:
  std::deque<Buffer> buffers_;
};

// A whole call's arrays as the caller gave them, in the order of the table. It reads the usual
// forms, and leaves the others, and all errors, to Python.
class CallArrays {
 public:
  // Returns whether all are numbers or contiguous real arrays of NumPy.
  bool open(const nb::handle* values, nb::handle array_type) {
    for (std::size_t k = 0; k < declared_arguments.size(); ++k) {
      PyObject* const value = values[k].ptr();
      if (k && value == Py_None) continue;
      Slot& slot = slots_[k];
      slot.is_given = true;
      if (declared_arguments[k].chooses_plan) plan_key |= 1u << k;
      if (k && (PyFloat_Check(value) || PyLong_CheckExact(value))) {
        slot.is_number = true;
        slot.number = PyFloat_AsDouble(value);
        if (PyErr_Occurred()) return PyErr_Clear(), false;
      } else if (!values[k].type().is(array_type) || !slot.buffer.open(value) ||
                 !slot.buffer.is_real()) {
        return false;
      }
    }
    if (y().axes() == 0 || y().size() == 0 || y().size() > INT32_MAX) return false;
    given.count = static_cast<int>(y().size() / y().length(y().axes() - 1));
    return true;
  }

  // Fills `given`, and returns whether the arrays fit that polyhedron and add no points to Y's.
  bool read(const Problem& problem, const Bounds& bounds) {
    for (int k = 0; k < 4; ++k) given.*Given::kSides[k] = {bounds.sides()[k]->data()};
    for (std::size_t k = 0; k < declared_arguments.size(); ++k) {
      if (slots_[k].is_given && !read_one(declared_arguments[k], problem, slots_[k])) return false;
    }
    return true;
  }

  const Buffer& y() const { return slots_[0].buffer; }

  Given given{};
  unsigned plan_key = 0;  // a bit for each argument that is given and chooses the plan

 private:
  struct Slot {
    bool is_given = false, is_number = false;
    double number;
    Buffer buffer;
    std::vector<double> spread;  // in float64, where the kernels cannot read the array as it is
  };

  bool read_one(const Argument& argument, const Problem& problem, Slot& slot) {
    const Buffer& array = slot.buffer;
    const int own_axes = static_cast<int>(argument.axes.size()),
              axes = slot.is_number ? 0 : array.axes();
    const int leading = larger(axes - own_axes, 0);
    const Py_ssize_t width = argument.width(problem);
    bool is_whole = axes >= own_axes;
    for (int k = 0; k < own_axes && is_whole; ++k)
      is_whole = array.length(leading + k) == argument.length(problem, k);
    if (!is_whole && !(argument.may_be_scalar && (axes == 0 || array.length(leading) == 1)))
      return false;
    Py_ssize_t rows = 1;
    for (int k = 0; k < leading; ++k) rows *= array.length(k);
    const bool is_per_point =
        leading == y().axes() - 1 && (axes == 0 || array.leads_like(y(), leading));
    if (!is_per_point && (rows != 1 || leading >= y().axes())) return false;
    const bool is_matrix = argument.input == &Given::entries;
    // Python gives a matrix that many points share a plan of its own.
    if (is_matrix && (rows != given.count || width != problem.rows.entries())) return false;
    if (width == 0) return true;
    given.own_sides |= argument.own_side;
    Input& input = given.*argument.input;
    const Input source =
        slot.is_number ? Input{&slot.number} : Input{array.data(), 0, array.is_single()};
    const bool has_own_rows = is_per_point || is_matrix;
    if (is_whole && (has_own_rows || !(argument.is_limit || source.is_single))) {
      input = {source.data, has_own_rows ? width : 0, source.is_single};
      return true;
    }
    if (rows * width > kMostSpreadValues) return false;
    std::vector<double> scratch;
    const double* const values = source.read(0, static_cast<int>(is_whole ? width : rows), scratch);
    slot.spread.resize(rows * width);
    for (Py_ssize_t k = 0; k < rows * width; ++k) {
      const double value = values[is_whole ? k : rows == 1 ? 0 : k / width];
      slot.spread[k] = argument.is_limit ? as_bound(value) : value;
    }
    input = {slot.spread.data(), rows > 1 ? width : 0};
    return true;
  }

  static constexpr Py_ssize_t kMostSpreadValues = 1 << 18;

  Slot slots_[kMostArguments];
};

inline void bind_arguments(nb::module_& module) {
  module.def("declare_arguments", [](nb::iterable table) {
    std::vector<Argument> found;
    for (nb::handle line : table) found.emplace_back(line);
    require(found.size() <= kMostArguments && found[0].input == &Given::y,
            "the table is too long, or Y is not first");
    declared_arguments = std::move(found);
  });
}

}  // namespace gpuproj
