// The adjoints of forward.hpp, in its notation.
//
// A change of a factor is dL = L Y, with Y on the pattern. The whitened gradient of L is the symmetric W for which the
// change of the result is <W, Y + Y'> / 2. It is stored as the lower-triangular H with H + H' = W.
#pragma once

#include "forward.hpp"

namespace torchffbs {

struct Gradient {
  const Real* factor;
  std::array<const Real*, 2> parts;  // of the factor's gradient; they add, and either may be null
  const Real* of_log_gains;          // (rows,), or null
  Real* whitened;                    // H
};

// The lower triangle of W is that of M' (its gradient). A log gain is log L_ii - log M_ii, which whitens to 1 and -1.
class Whiten : public Pass<kLanes> {
 public:
  Whiten(const Forest& forest, const Gradient& gradient)
      : gradient_(gradient),
        scratch_(3, forest),
        w_(scratch_.triangle()),
        m_(scratch_.triangle()),
        of_m_(scratch_.triangle()) {}

  void enter(const Lanes& nodes) { clear_rows(w_, nodes); }

  void leave(const Lanes& nodes) {
    const Span v = nodes.own();
    expect_next(nodes, {gradient_.factor, gradient_.parts[0], gradient_.parts[1], gradient_.whitened});
    load_rows(m_, nodes, gradient_.factor);
    const auto [first, second] = gradient_.parts;
    if (first != nullptr && second != nullptr) {
      load_runs<true>(of_m_, nodes, runs_of(nodes), first, second);
    } else if (first != nullptr || second != nullptr) {
      load_rows(of_m_, nodes, first == nullptr ? second : first);
    } else {
      clear_rows(of_m_, nodes);
    }
    add(w_, m_.t(), of_m_, nodes.path(), nodes.path(), v);
    for (Index i = v.begin; i < v.end; ++i) {
      if (gradient_.of_log_gains != nullptr) w_(i, i) -= load_entry(nodes, i, gradient_.of_log_gains);
      w_(i, i) /= 2;
    }
    store_rows(w_, nodes, gradient_.whitened);
  }

  template <class Visit>
  void for_sums(Span above, Visit visit) {
    for_entries(w_, above, above, [&](Index i, Index j) { visit(w_(i, j)); });
  }

 private:
  const Gradient& gradient_;
  Scratch scratch_;
  Matrix w_, m_, of_m_;
};

struct Adjoint {
  const Real* posterior;     // M, or null if there was no update
  const Real* of_posterior;  // its H
  const Real* of_log_gains;
  const Real* of_factor;  // the H that L has of its own, or null
  Real* of_forecast;      // the gradient of the lower triangle of S; it may take the memory of either H
  Real* of_precision;     // (rows,), or null
  Real* of_own;           // the gradient of F on each row's path
  Pack* of_blocks;        // receives the gradient of F[A, v]
};

// Going down, it factors the forecast again, and whitens for L in place of M. Going up, it undoes the whitening.
class Retreat : public Factoring {
 public:
  Retreat(const Forest& forest, const Forecast& given, const Adjoint& adjoint)
      : Factoring(forest, given, 5),
        adjoint_(adjoint),
        u_(scratch.triangle()),
        h_(scratch.triangle()),
        w_(scratch.triangle()),
        of_f_(scratch.matrix(f.shape)),
        z_(scratch.matrix(Shape::kFull)) {}

  void enter(const Lanes& nodes) {
    const Span v = nodes.own(), p = nodes.path();
    expect_next(nodes, {forecast.moved == nullptr ? nullptr : forecast.moved->factor, forecast.innovation,
                        adjoint_.posterior, adjoint_.of_forecast, adjoint_.of_own});
    Factoring::enter(nodes);
    clear_rows(of_f_, nodes);
    clear(of_f_, nodes.above(), v);
    clear_rows(w_, nodes);
    if (adjoint_.posterior != nullptr) undo_update(nodes);
    if (adjoint_.of_factor != nullptr) {
      load_rows(z_.lower(), nodes, adjoint_.of_factor);
      for_entries(w_, v, p, [&](Index i, Index j) { w_(i, j) += i == j ? 2 * z_(i, j) : z_(i, j); });
    }
  }

  // Z = L^-T W L^-1 is twice the gradient of S, taken as a symmetric matrix.
  void leave(const Lanes& nodes) {
    const Span v = nodes.own(), a = nodes.above(), p = nodes.path();
    const auto scale_own = [&](Real scale) { for_entries(z_, v, v, [&](Index i, Index j) { z_(i, j) *= scale; }); };
    for_entries(z_, v, p, [&](Index i, Index j) { z_(i, j) = j <= i ? w_(i, j) : w_(j, i); });
    // Y = L[v, v]^-T W[v, P], and Z[v, v] = Y[v, v] L[v, v]^-1
    solve(z_.t(), l, p, v);
    solve(z_, l, v, v);
    // With K = Y[v, A] - Z[v, v] L[v, A] / 2, the parent gets W[A, A] - L[v, A]' K - K' L[v, A]
    scale_own(0.5);
    subtract(z_, z_, l, v, a, v);
    subtract(w_, l.t(), z_, a, a, v);
    subtract(w_, z_.t(), l, a, a, v);
    // Z[v, A] = (Y[v, A] - Z[v, v] L[v, A]) L[A, A]^-1
    subtract(z_, z_, l, v, a, v);
    solve(z_, l, v, a);
    scale_own(2);
    for (Index i = v.begin; i < v.end; ++i) z_(i, i) *= 1 + forecast.jitter;

    if (forecast.moved != nullptr) {
      // The gradient of F is Z F
      for_bands(nodes, [&](Span rows, Span columns) {
        add(of_f_, z_, f, v, columns, rows);
        add(of_f_, z_.t(), f, {rows.begin, std::min(rows.end, a.end)}, columns, v);
      });
      store_rows(of_f_, nodes, adjoint_.of_own);
      forecast.moved->for_overhead(nodes, [&](Index lane, const Block block) {
        for (Index k = 0; k < block.length; ++k) {
          numbers(adjoint_.of_blocks, block)[k] = of_f_(block.place, v.begin + k)[lane];
        }
      });
    }
    for (Index i = v.begin; i < v.end; ++i) {
      z_(i, i) /= 2;
      if (adjoint_.of_precision != nullptr) store_entry(of_precision()[i], nodes, i, adjoint_.of_precision);
    }
    clear_rows(z_, nodes, true);
    store_rows(z_, nodes, adjoint_.of_forecast);
  }

  template <class Visit>
  void for_sums(Span above, Visit visit) {
    for (const Matrix& x : {w_, of_f_}) for_entries(x, above, above, [&](Index i, Index j) { visit(x(i, j)); });
  }

 private:
  [[nodiscard]] Pack* of_precision() const { return u_.reciprocals; }  // a spare row

  // W[v, P] of L, from the H of M.
  void undo_update(const Lanes& nodes) {
    const Span v = nodes.own(), a = nodes.above(), p = nodes.path();
    load_rows(u_, nodes, adjoint_.posterior);
    load_rows(h_, nodes, adjoint_.of_posterior);
    if (adjoint_.of_precision != nullptr) {
      // The gradient of D is -diag(M H M')
      set(z_.lower(), u_, h_, v, p, p);
      for (Index i = v.begin; i < v.end; ++i) {
        Pack sum{};
        for (Index j = 0; j <= i; ++j) sum -= z_(i, j) * u_(i, j);
        of_precision()[i] = sum;
      }
    }
    // U = L^-1 M, which is V^-1
    subtract(u_, l, u_, v, a, a);
    solve(u_.t(), l.t(), p, v);
    // W = U (H + H') U'
    set(z_, u_, h_, v, p, p);
    add(z_, u_, h_.t(), v, p, p);
    add(w_, z_, u_.t(), v, p, p);
    for (Index i = v.begin; i < v.end; ++i) w_(i, i) += load_entry(nodes, i, adjoint_.of_log_gains);
  }

  const Adjoint& adjoint_;
  Triangle u_;
  Matrix h_, w_, of_f_, z_;
};

}  // namespace torchffbs
