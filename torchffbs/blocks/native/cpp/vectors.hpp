// Products with vectors, which are the columns of a (rows, columns) array.
//
// The lanes lie across the columns. A few columns, which would leave most lanes idle, are plain numbers instead, and
// the lanes lie along the rows of L. `Number` is Pack or Real accordingly.
#pragma once

#include <type_traits>

#include "evolution.hpp"

namespace torchffbs {

using Node = Nodes<1>;
constexpr Index kRowsAhead = 16;  // how far ahead the memory is asked for rows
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
    [[nodiscard]] Number get(const Real* x) const {
      if (x == nullptr) return Number{};
      if constexpr (kPlain) {
        return x[at];
      } else {
        return load(x + at, size);
      }
    }
    void put(Real* x, Number value) const {
      if (x == nullptr) return;
      if constexpr (kPlain) {
        x[at] = value;
      } else {
        store(x + at, value, size);
      }
    }
  };

  // Calls visit(place) for the places of a row.
  template <class Visit>
  [[gnu::always_inline]] void for_places(Index row, Visit visit) const {
    if constexpr (kPlain) {
      for (Index k = 0; k < count; ++k) visit(Place<Index>{k, row * count + k, 1});
    } else {
      Index k = 0;
      for (; k < count / kLanes; ++k) visit(Place<Whole>{k, row * count + k * kLanes, {}});
      if (count % kLanes != 0) visit(Place<Index>{k, row * count + k * kLanes, count % kLanes});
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

  // Row `row` of E x, or of E' x.
  template <bool kTransposed>
  [[gnu::always_inline]] void move(const Evolution& e, const Real* x, Index row, Real* out) const {
    const auto list = [&](Index i) { return kTransposed ? e.readers.of(i) : e.entries.of(i); };
    const auto other = [&](Index k) { return kTransposed ? e.readers.items[k].row : e.entries.items[k].source; };
    const auto weight = [&](Index k) { return e.values[kTransposed ? e.readers.items[k].entry : k]; };
    const Span mine = list(row);
    if constexpr (kSingle) {
      Real sum = 0;
      for (Index k = mine.begin; k < mine.end; ++k) sum += weight(k) * x[other(k)];
      *out = sum;
    } else {
      constexpr Index kAhead = 32, kPiece = kLongest / 2;
      for (Index k = mine.begin + kAhead; k < std::min(mine.end + kAhead, e.size); ++k) fetch(other(k), x);
      for (Index first = 0; first < count; first += kPiece) {
        const Index size = std::min(count - first, kPiece);
        add_up_rows(out + first, size, mine,
                    [&](Index k) { return Term{weight(k), x + other(k) * count + first, size}; });
      }
    }
  }

  // Calls visit(row) for every row.
  template <class Visit>
  void for_rows(const Forest& forest, Visit visit) const {
    for_each(forest, {0, forest.rows}, kRowsInRun * 32 / (count + 7) + 1, visit);
  }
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
  // L[v, P], indexed as a path matrix is.
  [[nodiscard]] View<const Real> rows_of(const Node& node) const {
    return {factor_ + node.row(0, 0) * node.forest.width, node.forest.width, 1, Shape::kLower};
  }
  static void fetch_later_row(const View<const Real>& l, Index i, Index length) {
    for (Index j = 0; j < length; j += kLine) __builtin_prefetch(&l(i + kRowsAhead, j), 0, 2);
  }

  const Given columns;
  Span packs;
  Scratch scratch_;
  Matrix x, y;

 private:
  const Real* factor_;
  Index column_step_;
};

// out = L' y, where source(row, y) writes a row of y. It may read that row of `out`.
template <class Given, class Source>
class Transposed : public OnPath<Given> {
  using Base = OnPath<Given>;

 public:
  Transposed(const Forest& forest, Given given, const Real* factor, const Source& source, Real* out)
      : Base(forest, given, factor), source_(source), out_(out) {}

  void enter(const Node& node) {
    for (Index i = node.own().begin; i < node.own().end; ++i) {
      this->columns.for_places(0, [&](auto p) { this->entry_of_x(i, p.index) = typename Base::Number{}; });
    }
  }

  void leave(const Node& node) {
    const Given c = this->columns;
    const Source source = source_;
    const auto l = this->rows_of(node);
    const Span v = node.own();
    const Index base = node.row(0, 0);
    if constexpr (Base::kPlain) {
      // Where nothing is observed y is zero, and the row of L need not be read.
      Real* weights = this->row_of_y(0);
      std::array<Index, kLongest> used;
      Index count = 0;
      for (Index i = v.begin; i < v.end; ++i) {
        source(base + i, weights + i * c.count);
        used[count] = i;
        count += std::any_of(weights + i * c.count, weights + (i + 1) * c.count, [](Real w) { return w != 0; }) ? 1 : 0;
      }
      in_pieces(v.end, [&](Index first, auto pieces) {
        for (Index column = 0; column < c.count; ++column) {
          std::array<Pack, pieces> sums{};
          for (Index k = 0; k < count; ++k) {
            const Real* row = &l(used[k], first);
#pragma GCC unroll 8
            for (Index j = 0; j < decltype(pieces)::value; ++j) {
              if (count == v.size() && column == c.count - 1) {
                __builtin_prefetch(row + kRowsAhead * l.row_step + j * kLanes, 0, 2);
              }
              sums[j] += weights[used[k] * c.count + column] * load(row + j * kLanes, v.end - first - j * kLanes);
            }
          }
#pragma GCC unroll 8
          for (Index j = 0; j < decltype(pieces)::value; ++j) this->column_of_x(column)[first / kLanes + j] += sums[j];
        }
      });
    } else {
      for (Index i = v.begin; i < v.end; ++i) {
        Base::fetch_later_row(l, i, v.end);
        c.fetch(base + i + kRowsAhead, out_);
        source(base + i, this->row_of_y(i));
      }
      multiply(Into::kAdd, this->x, l.t(), this->y, node.path(), this->packs, v);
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
  Source source_;
  Real* out_;
};

// Calls sink(row, y) with each row of y = L x. The sink may overwrite that row of x.
template <class Given, class Sink>
class Product : public OnPath<Given> {
  using Base = OnPath<Given>;

 public:
  Product(const Forest& forest, Given given, const Real* factor, const Real* vectors, const Sink& sink)
      : Base(forest, given, factor), vectors_(vectors), sink_(sink) {}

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
    const auto l = this->rows_of(node);
    const Span v = node.own();
    const Index base = node.row(0, 0);
    if constexpr (Base::kPlain) {
      in_pieces(v.end, [&](Index first, auto pieces) {
        for (Index column = 0; column < c.count; ++column) {
          const Real* x = &this->entry_of_x(first, column);
          Real* y = this->row_of_y(0) + column;
          std::array<Pack, pieces> path;
#pragma GCC unroll 8
          for (Index j = 0; j < decltype(pieces)::value; ++j)
            path[j] = load(x + j * kLanes, v.end - first - j * kLanes);
          for (Index i = v.begin; i < v.end; ++i) {
            const Real* row = &l(i, first);
            Pack sum{};
#pragma GCC unroll 8
            for (Index j = 0; j < decltype(pieces)::value; ++j) {
              if (column == c.count - 1) __builtin_prefetch(row + kRowsAhead * l.row_step + j * kLanes, 0, 2);
              sum += path[j] * load(row + j * kLanes, v.end - first - j * kLanes);
            }
            y[i * c.count] = total(sum) + (first == 0 ? 0 : y[i * c.count]);
          }
        }
      });
    } else {
      multiply(Into::kSet, this->y, l, this->x, v, this->packs, node.path());
    }
    for (Index i = v.begin; i < v.end; ++i) {
      if constexpr (!Base::kPlain) Base::fetch_later_row(l, i, v.end);
      sink(base + i, this->row_of_y(i));
    }
  }

 private:
  const Real* vectors_;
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
