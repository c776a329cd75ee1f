// Exact searches along directions that move few rows, each at the cost of those rows alone.
//
// On a singular face the Newton direction is mostly a sum of flat parts that share no free
// variable. One search along the sum ends at the first variable that any part frees. A search for
// each part frees one for each, so the number of solves grows only with the logarithm of their
// number.
#pragma once

#include <vector>

#include "cpu/methods/finisher/iterate.h"

namespace gpuproj {

class LocalAscent {
 public:
  explicit LocalAscent(const Problem& problem);

  // Moves along each flat part of `direction`, if there are several. Its entries there are above
  // `flat`. Returns the number of parts that changed the face.
  int follow_flat_parts(Iterate& iterate, const std::vector<double>& direction, double flat,
                        double shift, Effort& effort);

 private:
  struct Kink {
    double step, curvature;
    bool operator<(const Kink& other) const { return step > other.step; }
  };

  void find_parts(const Iterate& iterate, const std::vector<double>& direction, double flat,
                  Effort& effort);
  bool search_part(Iterate& iterate, const std::vector<double>& direction, int part, double shift,
                   Effort& effort);
  // The step at which `slope` is used up, over the kinks, but at most `longest`.
  double walk(double slope, double curvature, double longest);

  Sparse parts_;  // a line for each, with its rows
  std::vector<char> has_row_, has_column_;
  std::vector<int> columns_;
  std::vector<double> pull_;
  std::vector<Kink> kinks_;
};

}  // namespace gpuproj
