// One step of the factors: S = F F' + Q, its factor L (Algorithm 4), and the update M = L V^-1, where V' V = I + L' D L
// (Claim 1). Matrices are (rows, width), and vectors (rows,).
#pragma once

#include "evolution.hpp"

namespace torchffbs {

struct Forecast {
  const Moved* moved;      // null to factor Q alone
  const Real* innovation;  // Q
  Real jitter;             // the share by which each variance is raised
};

// Keeps F and L on the path.
class Factoring : public Pass<kLanes> {
 public:
  void enter(const Lanes& nodes) {
    const Span v = nodes.own();
    if (forecast.moved != nullptr) first_rows_[nodes.depth] = forecast.moved->extend(f, staging, nodes);
    load_rows(l, nodes, forecast.innovation);
    if (forecast.moved != nullptr) {
      // S[v, P] = Q[v, P] + (F F')[v, P]
      forecast.moved->add_pairs(l, nodes);
      for_bands(nodes, [&](Span rows, Span columns) { add(l, f, f.t(), v, rows, columns); });
    }
    // A state of zero variance gets a row of zeros. While it is factored, a variance of one stands in.
    for (Index i = v.begin; i < v.end; ++i) {
      variances[i] = l(i, i);
      l(i, i) = variances[i] == 0 ? Pack{} + 1 : variances[i] * (1 + forecast.jitter);
    }
    // L[v, A] = S[v, A] L[A, A]^-T
    solve(l, l.t(), v, nodes.above());
    // L[v, v] L[v, v]' = S[v, v] - L[v, A] L[v, A]'
    subtract(l, l, l.t(), v, v, nodes.above());
    cholesky(l, v);
    for (Index i = v.begin; i < v.end; ++i) l(i, i) = variances[i] == 0 ? Pack{} : l(i, i);
  }

 protected:
  Factoring(const Forest& forest, const Forecast& given, Index more_matrices)
      : forecast(given),
        scratch(3 + more_matrices, forest),
        l(scratch.triangle()),
        f(scratch.triangle(given.moved != nullptr && given.moved->evolution.is_diagonal == 0 ? Shape::kFull
                                                                                             : Shape::kLower)),
        staging(reinterpret_cast<Real*>(scratch.matrix(Shape::kFull).data)),
        variances(f.reciprocals) {}

  // Calls visit(rows, columns) for bands that cover F[P, P], less its zeros. A row has entries for a node below its own
  // only if it lies next to that node's region, which few of the first rows do.
  template <class Visit>
  void for_bands(const Lanes& nodes, Visit visit) const {
    for (Index depth = 0; depth <= nodes.depth; ++depth) {
      const Level& level = nodes.forest.levels[depth];
      const Span rows{first_rows_[depth], depth == nodes.depth ? nodes.own().end : first_rows_[depth + 1]};
      if (rows.size() > 0) visit(rows, Span{0, level.above + level.knots});
    }
  }

  const Forecast& forecast;
  Scratch scratch;
  Triangle l, f;
  Real* staging;
  Pack* variances;  // the diagonal of S, in the spare row of F

 private:
  std::array<Index, kLongest> first_rows_;  // for each level, what `extend` returned
};

// Algorithm 4 alone. `factor` may be Q's memory, and a failure leaves NaN on its diagonal.
class Cholesky : public Factoring {
 public:
  Cholesky(const Forest& forest, const Forecast& given, Real* factor) : Factoring(forest, given, 0), factor_(factor) {}
  void leave(const Lanes& nodes) { store_rows(l, nodes, factor_); }

 private:
  Real* factor_;
};

struct Update {
  const Real* precision;  // the diagonal of D
  Real* posterior;        // M
  Real* variances;        // the diagonal of S
  Real* gains;            // the diagonal of V; NaN after a failure
  Real* forecast;         // L, or null
  Real* roots;            // V, for the rows above the leaves
};

// Going down, it factors the forecast. Going up, each node finds its rows of V, and hands the rest of G = L' D L to its
// parent. That leaves M[v, A] V[A, A] in place of M[v, A].
class Eliminate : public Factoring {
 public:
  Eliminate(const Forest& forest, const Forecast& given, const Update& update)
      : Factoring(forest, given, 2), update_(update), g_(scratch.triangle()), weighted_(scratch.triangle()) {}

  void enter(const Lanes& nodes) {
    expect_next(nodes, {forecast.moved->factor, forecast.innovation, update_.posterior});
    forecast.moved->expect_lists(nodes);
    Factoring::enter(nodes);
    clear_rows(g_, nodes, nodes.is_leaf());  // a leaf sets the rest itself
  }

  void leave(const Lanes& nodes) {
    const Span v = nodes.own(), a = nodes.above(), p = nodes.path();
    if (update_.forecast != nullptr) store_rows(l, nodes, update_.forecast);
    for (Index i = v.begin; i < v.end; ++i) {
      const Pack d = load_entry(nodes, i, update_.precision);
      const Pack* from = &l(i, 0);
      std::transform(from, from + v.end, &weighted_(i, 0), [d](Pack x) { return d * x; });
    }
    // V[v, v]' V[v, P] = (I + G)[v, P], and V takes the place of G
    multiply(nodes.is_leaf() ? Into::kSet : Into::kAdd, g_, l.t(), weighted_, v, p, v);
    for (Index i = v.begin; i < v.end; ++i) g_(i, i) += 1;
    cholesky(g_.t(), v);
    solve(g_.t(), g_, a, v);
    // G[A, A] += L[v, A]' D L[v, A] - V[v, A]' V[v, A]
    if (!nodes.is_leaf()) {
      add(g_, l.t(), weighted_, a, a, v);
      subtract(g_, g_.t(), g_, a, a, v);
      store_rows(g_, nodes, update_.roots);
    }
    // M[v, v] = L[v, v] V[v, v]^-1, and M[v, A] V[A, A] = L[v, A] - M[v, v] V[v, A]
    solve(l, g_, v, v);
    subtract(l, l, g_, v, a, v);
    // With nothing from below, the same sum for G is one product.
    if (nodes.is_leaf()) add(g_, weighted_.t(), l, a, a, v);
    store_rows(l, nodes, update_.posterior);
    for (Index i = v.begin; i < v.end; ++i) {
      store_entry(variances[i], nodes, i, update_.variances);
      store_entry(g_(i, i), nodes, i, update_.gains);
    }
  }

  template <class Visit>
  void for_sums(Span above, Visit visit) {
    for_entries(g_, above, above, [&](Index i, Index j) { visit(g_(i, j)); });
  }

 private:
  const Update& update_;
  Triangle g_;
  Matrix weighted_;  // D L
};

// The second descent, which multiplies by V[A, A]^-1.
class Substitute : public Pass<kLanes> {
 public:
  Substitute(const Forest& forest, const Update& update)
      : update_(update), scratch_(2, forest), root_(scratch_.triangle()), m_(scratch_.triangle()) {}

  void enter(const Lanes& nodes) {
    if (nodes.is_leaf()) return;
    load_rows(root_, nodes, update_.roots);
    for (Index i = nodes.own().begin; i < nodes.own().end; ++i) root_.reciprocals[i] = 1 / root_(i, i);
  }

  void leave(const Lanes& nodes) {
    if (nodes.depth == 0) return;
    expect_next(nodes, {update_.posterior});
    load_rows(m_, nodes, update_.posterior);
    solve(m_, root_, nodes.own(), nodes.above());
    store_rows(m_, nodes, update_.posterior);
  }

 private:
  const Update& update_;
  Scratch scratch_;
  Triangle root_;
  Matrix m_;
};

}  // namespace torchffbs
