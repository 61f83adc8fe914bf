// Products with vectors, which are the columns of a (rows, columns) array.
//
// The lanes lie across the columns. A few columns, which would leave most lanes idle, are plain numbers instead, and
// the lanes lie along the rows of L. `Number` is Pack or Real accordingly.
#pragma once

#include <type_traits>

#include "evolution.hpp"
#include "rows.hpp"

namespace torchffbs {

using Node = Nodes<1>;
constexpr Index kRowsAhead = 16;  // how far ahead the memory is asked for rows
constexpr Index kFactorRowsAhead = 48;
constexpr Index kFewColumns = std::min<Index>(4, kLanes / 2);
using One = std::integral_constant<Index, 1>;

// Reads and writes the entries of one step's vectors. Null stands for zeros, and for a result that is not wanted.
template <class Number, class Count = Index>
struct Columns {
  using Entry = Number;
  static constexpr bool kPlain = std::is_same_v<Number, Real>, kSingle = std::is_same_v<Count, One>;
  Count count;

  // One row's entries, at a pack's worth of columns.
  template <class Size>
  struct Place {
    Index index, at;  // which pack this is, and where it lies in an array
    Size size;
    [[nodiscard]] Number read(const Real* x) const {
      if constexpr (kPlain) {
        return x[at];
      } else {
        return load(x + at, size);
      }
    }
    [[nodiscard]] Number get(const Real* x) const { return x == nullptr ? Number{} : read(x); }
    void put(Real* x, Number value) const {
      if (x == nullptr) return;
      if constexpr (kPlain) {
        x[at] = value;
      } else {
        store(x + at, value, size);
      }
    }
  };

  // The same columns in another row.
  template <class At>
  [[nodiscard]] At in_row(At place, Index row) const {
    return {place.index, row * count + place.index * (kPlain ? 1 : kLanes), place.size};
  }

  // Calls visit(place) for the places of a row.
  template <class Visit>
  [[gnu::always_inline]] void for_places(Index row, Visit visit) const {
    if constexpr (kPlain) {
      for (Index k = 0; k < count; ++k) visit(Place<Index>{k, row * count + k, 1});
    } else {
      Index k = 0;
      for (; k < count / kLanes; ++k) visit(Place<Whole>{k, row * count + k * kLanes, {}});
      if (count % kLanes == Half::value) {
        visit(Place<Half>{k, row * count + k * kLanes, {}});
      } else if (count % kLanes != 0) {
        visit(Place<Index>{k, row * count + k * kLanes, count % kLanes});
      }
    }
  }

  // Asks the memory for the rows of these arrays that will soon be needed.
  template <class... Arrays>
  void fetch(Index row, const Arrays*... arrays) const {
    if constexpr (!kPlain) {
      for (Index at = row * count; at < (row + 1) * count; at += kLine) {
        ((arrays == nullptr ? void() : __builtin_prefetch(arrays + at, 0, 2)), ...);
      }
    }
  }

  // How many rows a task takes.
  [[nodiscard]] Index rows_in_run() const { return kRowsInRun * 32 / (count + 7) + 1; }

  // Calls visit(row) for every row.
  template <class Visit>
  void for_rows(const Forest& forest, Visit visit) const {
    for_each(forest, {0, forest.rows}, rows_in_run(), visit);
  }
};

struct EveryRow {
  bool operator()(Index /*row*/) const { return true; }
};

// A pass that holds two sets of vectors on the path: x and y, in x = L' y or y = L x.
template <class Given>
class OnPath : public Pass<1> {
 protected:
  using Number = typename Given::Entry;
  static constexpr bool kPlain = Given::kPlain;

  OnPath(const Forest& forest, Given given, const Real* factor)
      : columns(given),
        packs{0, (given.count + kLanes - 1) / kLanes},
        scratch_(2, forest.width, packs.end | 1),
        x(scratch_.matrix(Shape::kFull)),
        y(scratch_.matrix(Shape::kFull)),
        factor_(factor),
        column_step_(forest.width / kLanes + 1) {}

  // Plain numbers lie flat at the start of their matrix: those of x column by column, and those of y row by row.
  [[nodiscard]] Pack* column_of_x(Index k) const { return x.data + k * column_step_; }
  [[nodiscard]] Number& entry_of_x(Index i, Index k) const {
    if constexpr (kPlain) {
      return reinterpret_cast<Real*>(column_of_x(k))[i];
    } else {
      return x(i, k);
    }
  }
  [[nodiscard]] Number* row_of_y(Index i) const {
    if constexpr (kPlain) {
      return reinterpret_cast<Real*>(y.data) + i * columns.count;
    } else {
      return &y(i, 0);
    }
  }

  // Lists the rows of a node for which takes(row) holds, and those that will be needed a little later. Gaps may be
  // random, so no branch depends on them.
  template <class Takes>
  void choose_rows(const Node& node, const Takes takes) {
    const Index width = node.forest.width, base = node.row(0, 0), last_row = node.forest.rows - 1;
    const Span v = node.own();
    const Index ahead_by = std::max(kFactorRowsAhead, v.size());
    const Real* const factor = factor_;
    Index count = 0, later_count = 0;
    for (Index i = v.begin; i < v.end; ++i) {
      chosen.entries[count] = factor + (base + i) * width;
      chosen.diagonal[count] = i;
      count += static_cast<Index>(takes(base + i));
      const Index later = std::min(base + i + ahead_by, last_row);
      chosen.later[later_count] = factor + later * width;
      later_count += static_cast<Index>(takes(later));
    }
    chosen.count = count;
    // The work on each chosen row asks the memory for one later row, so that neither waits for the other.
    for (Index k = later_count; k < count; ++k) chosen.later[k] = chosen.entries[k];
    for (Index k = count; k < later_count; ++k) fetch_later_row(k, v.end);
  }
  void fetch_later_row(Index k, Index length) const {
    for (Index j = 0; j < length + (kPlain ? kLanes : kLine / 2); j += kLine)
      __builtin_prefetch(chosen.later[k] + j, 0, 2);
  }
  // The same for so many packs from `first` on. A pack waits for each line that it reaches into, whatever its mask.
  template <class Packs>
  [[gnu::always_inline]] void fetch_later_packs(Index k, Index first, Packs /*count*/) const {
#pragma GCC unroll 9
    for (Index j = 0; j < Packs::value * kLanes + kLine; j += kLine)
      __builtin_prefetch(chosen.later[k] + first + j, 0, 2);
  }

  const Given columns;
  Span packs;
  Scratch scratch_;
  Matrix x, y;
  ChosenRows chosen;  // row k of y goes with the k-th of these

 private:
  const Real* factor_;
  Index column_step_;
};

// out = L' y, where y is zero but in the rows for which takes(row) holds. source(row, y) writes such a row of y, and
// may read that row of `out`.
template <class Given, class Takes, class Source>
class Transposed : public OnPath<Given> {
  using Base = OnPath<Given>;

 public:
  Transposed(const Forest& forest, Given given, const Real* factor, const Takes& takes, const Source& source, Real* out)
      : Base(forest, given, factor), takes_(takes), source_(source), out_(out) {}

  void enter(const Node& node) {
    for (Index i = node.own().begin; i < node.own().end; ++i) {
      this->columns.for_places(0, [&](auto p) { this->entry_of_x(i, p.index) = typename Base::Number{}; });
    }
  }

  void leave(const Node& node) {
    const Given c = this->columns;
    const Source source = source_;
    const ChosenRows& l = this->chosen;
    const Span v = node.own();
    const Index base = node.row(0, 0);
    this->choose_rows(node, takes_);
    for (Index k = 0; k < l.count; ++k) {
      if constexpr (!Base::kPlain) this->fetch_later_row(k, v.end);
      source(base + l.diagonal[k], this->row_of_y(k));
    }
    if constexpr (Base::kPlain) {
      const Real* weights = this->row_of_y(0);
      in_pieces(v.end, [&](Index first, auto pieces) {
        for (Index column = 0; column < c.count; ++column) {
          std::array<Pack, pieces> sums{};
          for (Index k = 0; k < l.count; ++k) {
            const Real* row = l.entries[k] + first;
            this->fetch_later_packs(k, first, pieces);
#pragma GCC unroll 8
            for (Index j = 0; j < decltype(pieces)::value; ++j) {
              sums[j] += weights[k * c.count + column] * load(row + j * kLanes, v.end - first - j * kLanes);
            }
          }
#pragma GCC unroll 8
          for (Index j = 0; j < decltype(pieces)::value; ++j) this->column_of_x(column)[first / kLanes + j] += sums[j];
        }
      });
    } else {
      add_transposed(this->x, l, this->y, this->packs.end);
    }
    for (Index i = v.begin; i < v.end; ++i) {
      c.for_places(base + i, [&, out = out_](auto p) { p.put(out, this->entry_of_x(i, p.index)); });
    }
  }

  template <class Visit>
  void for_sums(Span above, Visit visit) {
    if constexpr (Base::kPlain) {
      // What follows A in its last pack is not A's, and `enter` clears it before it is used.
      for (Index k = 0; k < this->columns.count; ++k) {
        for (Index j = 0; j < above.end; j += kLanes) visit(this->column_of_x(k)[j / kLanes]);
      }
    } else {
      for_entries(this->x, above, this->packs, [&](Index i, Index j) { visit(this->x(i, j)); });
    }
  }

 private:
  Takes takes_;
  Source source_;
  Real* out_;
};

// Calls sink(row, y) with each row of y = L x for which takes(row) holds. The sink may overwrite that row of x.
template <class Given, class Takes, class Sink>
class Product : public OnPath<Given> {
  using Base = OnPath<Given>;

 public:
  Product(const Forest& forest, Given given, const Real* factor, const Real* vectors, const Takes& takes,
          const Sink& sink)
      : Base(forest, given, factor), vectors_(vectors), takes_(takes), sink_(sink) {}

  void enter(const Node& node) {
    const Given c = this->columns;
    const Index base = node.row(0, 0);
    for (Index i = node.own().begin, end = node.own().end; i < end; ++i) {
      c.fetch(base + i + kRowsAhead, vectors_);
      c.for_places(base + i, [&, x = vectors_](auto p) { this->entry_of_x(i, p.index) = p.get(x); });
    }
  }

  void leave(const Node& node) {
    const Given c = this->columns;
    const Sink sink = sink_;
    const ChosenRows& l = this->chosen;
    const Span v = node.own();
    const Index base = node.row(0, 0);
    this->choose_rows(node, takes_);
    if constexpr (Base::kPlain) {
      in_pieces(v.end, [&](Index first, auto pieces) {
        for (Index column = 0; column < c.count; ++column) {
          const Real* x = &this->entry_of_x(first, column);
          Real* y = this->row_of_y(0) + column;
          std::array<Pack, pieces> path;
#pragma GCC unroll 8
          for (Index j = 0; j < decltype(pieces)::value; ++j)
            path[j] = load(x + j * kLanes, v.end - first - j * kLanes);
          for (Index k = 0; k < l.count; ++k) {
            const Real* row = l.entries[k] + first;
            this->fetch_later_packs(k, first, pieces);
            Pack sum{};
#pragma GCC unroll 8
            for (Index j = 0; j < decltype(pieces)::value; ++j) {
              sum += path[j] * load(row + j * kLanes, v.end - first - j * kLanes);
            }
            y[k * c.count] = total(sum) + (first == 0 ? 0 : y[k * c.count]);
          }
        }
      });
    } else {
      set_product(this->y, l, this->x, this->packs.end);
    }
    for (Index k = 0; k < l.count; ++k) {
      if constexpr (!Base::kPlain) this->fetch_later_row(k, v.end);
      sink(base + l.diagonal[k], this->row_of_y(k));
    }
  }

 private:
  const Real* vectors_;
  Takes takes_;
  Sink sink_;
};

// out = left right' on the pattern, for two arrays (rows, terms).
class Outer : public Pass<1> {
 public:
  Outer(const Forest& forest, Index terms, const Real* left, const Real* right, Real* out)
      : terms_(terms),
        scratch_(1, terms, forest.width / kLanes + 1),
        path_(scratch_.matrix(Shape::kFull)),
        left_(left),
        right_(right),
        out_(out) {}

  void enter(const Node& node) {
    for (Index i = node.own().begin; i < node.own().end; ++i) {
      const Real* row = right_ + node.row(0, i) * terms_;
      for (Index k = 0; k < terms_; ++k) path_(k, i / kLanes)[i % kLanes] = row[k];
    }
  }

  void leave(const Node& node) {
    const Index width = node.forest.width;
    for (Index i = node.own().begin; i < node.own().end; ++i) {
      const Index row = node.row(0, i);
      for (Index j = 0; j < width; j += kLanes) {
        Pack sum{};
        for (Index k = 0; j <= i && k < terms_; ++k) {
          sum += left_[row * terms_ + k] * load(reinterpret_cast<const Real*>(&path_(k, j / kLanes)), i + 1 - j);
        }
        store(out_ + row * width + j, sum, width - j);
      }
    }
  }

 private:
  Index terms_;
  Scratch scratch_;
  Matrix path_;  // right[P]'
  const Real *left_, *right_;
  Real* out_;
};

}  // namespace torchffbs
