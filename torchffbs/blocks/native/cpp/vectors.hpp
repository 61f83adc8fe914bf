// Products with vectors, which are the columns of a (rows, columns) array, and the recursions of the means.
//
// The lanes lie across the columns. A single column is a plain number instead, and the lanes lie along the rows of L.
// `Number` is Pack or Real accordingly.
#pragma once

#include <type_traits>

#include "evolution.hpp"

namespace torchffbs {

using Node = Nodes<1>;

// Reads and writes the entries of one step's vectors. Null stands for zeros, and for a result that is not wanted.
template <class Number>
struct Columns {
  static constexpr bool kSingle = std::is_same_v<Number, Real>;
  static constexpr Index kStep = kSingle ? 1 : kLanes;
  Index given;

  [[nodiscard]] Index count() const { return kSingle ? 1 : given; }
  [[nodiscard]] Number get(const Real* x, Index row, Index column) const {
    if (x == nullptr) return Number{};
    if constexpr (kSingle) {
      return x[row];
    } else {
      return load(x + row * given + column, std::min(given - column, kLanes));
    }
  }
  void put(Real* x, Index row, Index column, Number value) const {
    if (x == nullptr) return;
    if constexpr (kSingle) {
      x[row] = value;
    } else {
      store(x + row * given + column, value, std::min(given - column, kLanes));
    }
  }
  // (E x)[row]
  [[nodiscard]] Number moved(const Evolution& e, const Real* x, Index row, Index column) const {
    Number sum{};
    const Span list = e.entries.of(row);
    for (Index k = list.begin; k < list.end; ++k) sum += e.values[k] * get(x, e.entries.items[k].source, column);
    return sum;
  }
  // (E' x)[source]
  [[nodiscard]] Number moved_back(const Evolution& e, const Real* x, Index source, Index column) const {
    Number sum{};
    const Span list = e.readers.of(source);
    for (Index k = list.begin; k < list.end; ++k) {
      sum += e.values[e.readers.items[k].entry] * get(x, e.readers.items[k].row, column);
    }
    return sum;
  }
  // Calls visit(row, column) for all the entries.
  template <class Visit>
  void for_all(const Forest& forest, Visit visit) const {
    for_each(forest, {0, forest.rows}, kRowsInRun * 32 / (count() + 7) + 1, [*this, visit](Index row) {
      for (Index column = 0; column < count(); column += kStep) visit(row, column);
    });
  }
};

// A pass that holds two sets of vectors on the path: x and y, in x = L' y or y = L x.
template <class Number>
class OnPath : public Pass<1> {
 protected:
  static constexpr bool kSingle = Columns<Number>::kSingle;

  OnPath(const Forest& forest, Columns<Number> given, const Real* factor)
      : columns(given),
        packs{0, (given.count() + kLanes - 1) / kLanes},
        scratch_(2, forest.width, packs.end | 1),
        x(scratch_.matrix(Shape::kFull)),
        y(scratch_.matrix(Shape::kFull)),
        factor_(factor) {}

  // A single column lies flat at the start of its matrix.
  static Real* flat(const Matrix& m) { return reinterpret_cast<Real*>(m.data); }
  static Number& at(const Matrix& m, Index i, Index column) {
    if constexpr (kSingle) {
      return flat(m)[i];
    } else {
      return m(i, column / kLanes);
    }
  }
  // Calls visit(i, row, column) for the node's entries.
  template <class Visit>
  void for_own(const Node& node, Visit visit) const {
    const Span v = node.own();
    const Index base = node.row(0, 0);
    for (Index i = v.begin; i < v.end; ++i) {
      for (Index column = 0; column < columns.count(); column += columns.kStep) visit(i, base + i, column);
    }
  }
  // L[v, P], indexed as a path matrix is.
  [[nodiscard]] View<const Real> rows_of(const Node& node) const {
    return {factor_ + node.row(0, 0) * node.forest.width, node.forest.width, 1, Shape::kLower};
  }

  // Asks the memory for the same row of the next node.
  static void fetch_next(const View<const Real>& l, Index i, Span v) {
    for (Index j = 0; j < v.end; j += kLine) __builtin_prefetch(&l(i + v.size(), j));
  }

  Columns<Number> columns;
  Span packs;
  Scratch scratch_;
  Matrix x, y;

 private:
  const Real* factor_;
};

// out = L' y. The two may be the same.
template <class Number>
class Transposed : public OnPath<Number> {
 public:
  Transposed(const Forest& forest, Columns<Number> given, const Real* factor, const Real* vectors, Real* out)
      : OnPath<Number>(forest, given, factor), vectors_(vectors), out_(out) {}

  void enter(const Node& node) {
    this->for_own(node, [&](Index i, Index /*row*/, Index column) { this->at(this->x, i, column) = Number{}; });
  }

  void leave(const Node& node) {
    const Matrix x = this->x, y = this->y;
    const auto l = this->rows_of(node);
    const Span v = node.own();
    if constexpr (OnPath<Number>::kSingle) {
      // Where nothing is observed y is zero, and the row of L need not be read.
      const Real* weights = vectors_ + node.row(0, 0);
      std::array<Index, kLongest> used;
      Span list{0, 0};
      for (Index i = v.begin; i < v.end; ++i) {
        used[list.end] = i;
        list.end += weights[i] != 0 ? 1 : 0;
      }
      add_up_rows(this->flat(y), v.end, list, [&](Index k) { return Term{weights[used[k]], &l(used[k], 0), v.end}; });
      add_scaled(this->flat(x), 1, this->flat(y), v.end);
    } else {
      this->for_own(node, [&](Index i, Index row, Index column) {
        if (column == 0) this->fetch_next(l, i, v);
        this->at(y, i, column) = this->columns.get(vectors_, row, column);
      });
      multiply(Into::kAdd, x, l.t(), y, node.path(), this->packs, v);
    }
    this->for_own(node, [&](Index i, Index row, Index c) { this->columns.put(out_, row, c, this->at(x, i, c)); });
  }

  template <class Visit>
  void for_sums(Span above, Visit visit) {
    if constexpr (OnPath<Number>::kSingle) {
      // What follows A in its last pack is not A's, and `enter` clears it before it is used.
      for (Index j = 0; j < above.end; j += kLanes) visit(this->x.data[j / kLanes]);
    } else {
      for_entries(this->x, above, this->packs, [&](Index i, Index j) { visit(this->x(i, j)); });
    }
  }

 private:
  const Real* vectors_;
  Real* out_;
};

// Calls sink(row, column, y) for y = L x. The sink may overwrite the row of x.
template <class Number, class Sink>
class Product : public OnPath<Number> {
 public:
  Product(const Forest& forest, Columns<Number> given, const Real* factor, const Real* vectors, const Sink& sink)
      : OnPath<Number>(forest, given, factor), vectors_(vectors), sink_(sink) {}

  void enter(const Node& node) {
    this->for_own(node,
                  [&](Index i, Index row, Index c) { this->at(this->x, i, c) = this->columns.get(vectors_, row, c); });
  }

  void leave(const Node& node) {
    const Matrix x = this->x, y = this->y;
    const auto l = this->rows_of(node);
    if constexpr (OnPath<Number>::kSingle) {
      const Index length = node.own().end;
      this->for_own(node, [&](Index i, Index row, Index c) {
        this->fetch_next(l, i, node.own());
        sink_(row, c, dot(&l(i, 0), this->flat(x), length));
      });
    } else {
      multiply(Into::kSet, y, l, x, node.own(), this->packs, node.path());
      this->for_own(node, [&](Index i, Index row, Index c) {
        if (c == 0) this->fetch_next(l, i, node.own());
        sink_(row, c, this->at(y, i, c));
      });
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

// Calls sink(row, column, s) for s = L L' y, where source(row, column) gives y. `inner` holds y, and then L' y.
template <class Number, class Source, class Sink>
void covariance_times(const Forest& forest, Columns<Number> c, const Real* factor, Source source, Real* inner,
                      Sink sink) {
  c.for_all(forest, [=](Index row, Index column) { c.put(inner, row, column, source(row, column)); });
  walk<Transposed<Number>>(forest, c, factor, inner, inner);
  walk<Product<Number, Sink>>(forest, c, factor, inner, sink);
}

struct ForwardStep {
  const Real *factor, *precision;
  const Real *before, *forcing, *data, *push;
  Real *mean, *pull, *error;
};

// One step of `Evolution.sweep_forward`, in blocks/interface.py.
template <class Number>
void step_forward(const Forest& forest, const Evolution& e, Columns<Number> c, const ForwardStep s) {
  const auto source = [=](Index row, Index column) {
    const Number forecast = c.moved(e, s.before, row, column) + c.get(s.forcing, row, column);
    c.put(s.mean, row, column, forecast);
    return s.precision[row] * (c.get(s.data, row, column) - forecast) + c.get(s.push, row, column);
  };
  covariance_times(forest, c, s.factor, source, s.pull, [=](Index row, Index column, Number shift) {
    const Number forecast = c.get(s.mean, row, column);
    const Number error = c.get(s.data, row, column) - forecast;
    c.put(s.mean, row, column, forecast + shift);
    c.put(s.pull, row, column, s.precision[row] * (error - shift));
    c.put(s.error, row, column, error);
  });
}

struct BackwardStep {
  const Real *factor, *precision;
  const Real *later, *push;
  Real *mean, *pull;  // changed in place
  Real* carried;      // q
  Real* earlier;      // E' q; it may take the memory of `later`
};

// One step of `Evolution.sweep_backward`.
template <class Number>
void step_backward(const Forest& forest, const Evolution& e, Columns<Number> c, const BackwardStep s) {
  const auto source = [=](Index row, Index column) { return c.get(s.later, row, column) + c.get(s.push, row, column); };
  const auto sink = [=](Index row, Index column, Number shift) {
    const Number pull = c.get(s.pull, row, column) - s.precision[row] * shift;
    c.put(s.mean, row, column, c.get(s.mean, row, column) + shift);
    c.put(s.pull, row, column, pull);
    c.put(s.carried, row, column, source(row, column) + pull);
  };
  if (s.later == nullptr && s.push == nullptr) {  // then the shift is zero
    c.for_all(forest, [&](Index row, Index column) { c.put(s.carried, row, column, c.get(s.pull, row, column)); });
  } else {
    covariance_times(forest, c, s.factor, source, s.carried, sink);
  }
  c.for_all(forest, [&](Index row, Index k) { c.put(s.earlier, row, k, c.moved_back(e, s.carried, row, k)); });
}

}  // namespace torchffbs
