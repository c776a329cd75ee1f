// One point's view of the contest's tableau, after its own pivots.
//
// The shared one never changes. A point keeps the column of each of its pivots, and forms any other
// from those. A pivot clears its item's entry in the earlier columns, so their order does not
// matter.
#pragma once

#include "cpu/base/pack.h"
#include "cpu/methods/condensed/contest.h"

namespace gpuproj::GPUPROJ_TARGET {

GPUPROJ_INLINE double* numbers(Pack* packs) { return reinterpret_cast<double*>(packs); }

class Tableau {
 public:
  static constexpr int kBlock = 4;  // columns that are formed in one pass over the pivots
  static constexpr double kProductWork = 0.24;

  void start(const Contest& contest, int items) {
    contest_ = &contest, size_ = items, packs_ = (items + kLanes - 1) / kLanes;
    pivots_.clear(), density_ = 0;
    is_pivoted_.assign(items, false);
    ready_.assign(kReady, {-1, 0});
  }

  int count() const { return static_cast<int>(pivots_.size()); }
  double amplification() const {
    double largest = 0;
    for (const Pivot& pivot : pivots_) largest = larger(pivot.inverse, largest);
    return std::sqrt(largest);
  }
  bool gains_from_blocks() const { return count() >= kFewestForBlocks && density_ > 0.7; }
  bool is_ready(int item) const { return place_of(item) < kReady; }

  void form(int item, Pack* column) {
    int first = 0;
    if (const int place = place_of(item); place < kReady) {
      std::copy_n(ready_column(place), packs_, column);
      first = std::exchange(ready_[place], {-1, 0}).turn;
      for (int turn = first; turn < count(); ++turn) numbers(column)[pivots_[turn].item] = 0;
    } else {
      open(item, column);
    }
    subtract<1>(&item, &column, first);
  }

  // A block step. With many pivots, to read them all costs more than the arithmetic.
  void make_ready(const int (&items)[kBlock]) {
    ready_columns_.resize(kReady * packs_);
    Pack* columns[kBlock];
    for (int k = 0; k < kBlock; ++k) {
      int place = 0;
      for (int other = 1; other < kReady; ++other)
        place = ready_[other].turn < ready_[place].turn ? other : place;
      ready_[place] = {items[k], count()};
      open(items[k], columns[k] = ready_column(place));
    }
    subtract<kBlock>(items, columns, 0);
  }

  // Brings a column up to date with the last pivot.
  void follow_last(int item, Pack* column) {
    numbers(column)[pivots_.back().item] = 0;
    subtract<1>(&item, &column, count() - 1);
  }

  void pivot(int item, const Pack* column, bool holds) {
    const std::size_t needed = static_cast<std::size_t>(count() + 1) * packs_;
    if (columns_.size() < needed) columns_.resize(2 * needed);
    for (int turn = 0; turn < count(); ++turn) numbers(column_at(turn))[item] = 0;
    Pack* const kept = column_at(count());
    for (int k = 0; k < packs_; ++k) kept[k] = column[k];
    pivots_.push_back({item, 1 / std::exchange(numbers(kept)[item], holds ? -1 : 1)});
    is_pivoted_[item] = true;
  }

  // Adds the tableau times `weights`, which are zero but for items that have had a pivot.
  void add_product(const Pack* weights, Pack* sum) {
    for (int turn = 0; turn < count(); ++turn) {
      const Pack* const column = column_at(turn);
      Pack dot(0);
      for (int k = 0; k < packs_; ++k) dot += weights[k] * column[k];
      double factor = 0;
      for (int lane = 0; lane < kLanes; ++lane) factor += dot[lane] * pivots_[turn].inverse;
      for (int k = 0; k < packs_; ++k) sum[k] -= Pack(factor) * column[k];
    }
    work += 2 * kProductWork * count() * size_;
  }

  double work = 0;

 private:
  static constexpr int kReady = 4 * kBlock, kFewestForBlocks = 32;
  static constexpr double kBlockShare = 0.5;

  struct Pivot {
    int item;
    double inverse;
  };

  struct Ready {
    int item, turn;  // it has the pivots before that
  };

  Pack* column_at(int turn) { return columns_.data() + static_cast<std::size_t>(turn) * packs_; }
  Pack* ready_column(int place) { return ready_columns_.data() + place * packs_; }

  int place_of(int item) const {
    int place = 0;
    while (place < kReady && ready_[place].item != item) ++place;
    return place;
  }

  void open(int item, Pack* column) const {
    if (is_pivoted_[item]) return std::fill(column, column + packs_, Pack(0));
    column[packs_ - 1] = Pack(0);
    std::copy_n(contest_->tableau(item), size_, numbers(column));
    for (const Pivot& pivot : pivots_) numbers(column)[pivot.item] = 0;
  }

  template <int kWidth>
  void subtract(const int* items, Pack* const* sums, int first) {
    if (static_cast<int>(terms_.size()) <= count())
      terms_.resize(2 * count() + 16), factors_.resize(kBlock * terms_.size());
    const Pack** const terms = terms_.data();
    double* const factors = factors_.data();
    int count = 0;
    for (int turn = first; turn < this->count(); ++turn) {
      const double* const entries = numbers(column_at(turn));
      double largest = 0;
      for (int c = 0; c < kWidth; ++c) {
        factors[kWidth * count + c] = entries[items[c]] * pivots_[turn].inverse;
        largest = larger(largest, std::abs(entries[items[c]]));
      }
      terms[count] = column_at(turn);
      count += largest > 1e-14;
    }
    if (kWidth == 1 && first == 0 && count)
      density_ += 0.2 * (1.0 * count / this->count() - density_);
    constexpr int kHeight = kWidth == 1 ? 4 : 1;
    int k = 0;
    for (; k + kHeight <= packs_; k += kHeight) subtract_at<kWidth, kHeight>(sums, k, count);
    for (; k < packs_; ++k) subtract_at<kWidth, 1>(sums, k, count);
    work += kWidth * (3 * (this->count() - first) +
                      kProductWork * (kWidth == 1 ? 1 : kBlockShare) * count * size_);
  }

  template <int kWidth, int kHeight>
  GPUPROJ_MEMBER void subtract_at(Pack* const* sums, int first, int count) {
    const Pack* const* const terms = terms_.data();
    const double* const factors = factors_.data();
    Pack own[kWidth * kHeight];
    for (int k = 0; k < kWidth * kHeight; ++k) own[k] = sums[k / kHeight][first + k % kHeight];
    for (int term = 0; term < count; ++term) {
      const Pack* const column = terms[term] + first;
      for (int k = 0; k < kWidth * kHeight; ++k)
        own[k] -= Pack(factors[kWidth * term + k / kHeight]) * column[k % kHeight];
    }
    for (int k = 0; k < kWidth * kHeight; ++k) sums[k / kHeight][first + k % kHeight] = own[k];
  }

  const Contest* contest_ = nullptr;
  int size_ = 0, packs_ = 0;
  double density_ = 0;  // the share of the pivots that have had a part in recent columns
  std::vector<Pivot> pivots_;
  std::vector<Ready> ready_;
  std::vector<char> is_pivoted_;
  Packs columns_, ready_columns_;
  std::vector<const Pack*> terms_;
  std::vector<double> factors_;
};

}  // namespace gpuproj::GPUPROJ_TARGET
