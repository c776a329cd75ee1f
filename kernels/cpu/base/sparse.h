// A compressed sparse matrix: a list of lines, which are its rows or its columns.
#pragma once

#include <numeric>
#include <vector>

namespace gpuproj {

struct Sparse {
  int width = 0;  // the length of a line
  std::vector<int> start{0};
  std::vector<int> index;
  std::vector<double> value;

  int lines() const { return static_cast<int>(start.size()) - 1; }
  int entries() const { return start.back(); }
  int count(int line) const { return start[line + 1] - start[line]; }

  void clear() {
    start.assign(1, 0);
    index.clear();
    value.clear();
  }

  void reserve(std::size_t entries) {
    index.reserve(entries);
    value.reserve(entries);
  }

  void push(int position, double entry) {
    index.push_back(position);
    value.push_back(entry);
  }

  void end_line() { start.push_back(static_cast<int>(index.size())); }

  template <class Visit>
  void each(int line, Visit visit) const {
    const int* const positions = index.data();
    const double* const values = value.data();
    for (int p = start[line], end = start[line + 1]; p < end; ++p) visit(positions[p], values[p]);
  }

  double dot(int line, const double* dense) const {
    double sum = 0;
    each(line, [&](int k, double a) { sum += a * dense[k]; });
    return sum;
  }

  void add_to(int line, double factor, double* dense) const {
    each(line, [&](int k, double a) { dense[k] += factor * a; });
  }

  // The lines of the result are sorted.
  Sparse transposed() const {
    Sparse result{lines(), std::vector<int>(width + 1), std::vector<int>(entries()),
                  std::vector<double>(entries())};
    for (int k : index) ++result.start[k + 1];
    std::partial_sum(result.start.begin(), result.start.end(), result.start.begin());
    std::vector<int> next(result.start);
    for (int line = 0; line < lines(); ++line) {
      each(line, [&](int k, double a) {
        result.index[next[k]] = line;
        result.value[next[k]++] = a;
      });
    }
    return result;
  }

  // For each entry of the transpose, its place here.
  std::vector<int> places_of_transposed(const Sparse& transpose) const {
    std::vector<int> places(entries()), next(transpose.start);
    for (int p = 0; p < entries(); ++p) places[next[index[p]]++] = p;
    return places;
  }

  Sparse reordered(const std::vector<int>& order) const {
    Sparse result;
    result.width = width;
    result.reserve(index.size());
    for (int line : order) {
      each(line, [&](int k, double a) { result.push(k, a); });
      result.end_line();
    }
    return result;
  }
};

}  // namespace gpuproj
