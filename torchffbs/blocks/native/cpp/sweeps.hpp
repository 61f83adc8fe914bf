// The recursions of the means, a step at a time. blocks/interface.py has their formulas.
#pragma once

#include "vectors.hpp"

namespace torchffbs {

// Calls sink(row, s) with each row of s = L L' y, where source(row, y) gives y. `inner` holds L' y meanwhile.
template <class Given, class Source, class Sink>
void covariance_times(const Forest& forest, Given c, const Real* factor, Source source, Real* inner, Sink sink) {
  walk<Transposed<Given, Source>>(forest, c, factor, source, inner);
  walk<Product<Given, Sink>>(forest, c, factor, inner, sink);
}

struct ForwardStep {
  const Real *factor, *precision;
  const Real *before, *forcing, *data, *push;
  Real *mean, *weighted_residual, *error;
};

template <class Given>
void step_forward(const Forest& forest, const Evolution e, Given c, const ForwardStep s) {
  using Number = typename Given::Entry;
  const auto source = [=](Index row, Number* y) {
    c.fetch(row + kRowsAhead, s.forcing, s.data, s.mean);
    c.template move<false>(e, s.before, row, reinterpret_cast<Real*>(y));
    c.for_places(row, [&, d = s.precision[row]](auto p) {
      // f = E m + forcing, and y = D (data - f) + push
      const Number forecast = y[p.index] + p.get(s.forcing);
      y[p.index] = d * (p.get(s.data) - forecast) + p.get(s.push);
      p.put(s.mean, forecast);
    });
  };
  covariance_times(forest, c, s.factor, source, s.weighted_residual, [=](Index row, const Number* shift) {
    c.fetch(row + kRowsAhead, s.mean, s.data);
    c.for_places(row, [&, d = s.precision[row]](auto p) {
      const Number forecast = p.get(s.mean), error = p.get(s.data) - forecast;
      p.put(s.mean, forecast + shift[p.index]);
      p.put(s.weighted_residual, d * (error - shift[p.index]));
      p.put(s.error, error);
    });
  });
}

struct BackwardStep {
  const Real *factor, *precision;
  const Real *later, *push;
  Real *mean, *weighted_residual;  // changed in place
  Real* carried;                   // q
  Real* earlier;                   // E' q; it may take the memory of `later`
};

template <class Given>
void step_backward(const Forest& forest, const Evolution e, Given c, const BackwardStep s) {
  using Number = typename Given::Entry;
  const auto source = [=](Index row, Number* h) {
    c.fetch(row + kRowsAhead, s.later);
    c.for_places(row, [&](auto p) { h[p.index] = p.get(s.later) + p.get(s.push); });
  };
  const auto sink = [=](Index row, const Number* shift) {
    c.fetch(row + kRowsAhead, s.later, s.mean, s.weighted_residual);
    c.for_places(row, [&, d = s.precision[row]](auto p) {
      const Number weighted_residual = p.get(s.weighted_residual) - d * shift[p.index];
      p.put(s.mean, p.get(s.mean) + shift[p.index]);
      p.put(s.weighted_residual, weighted_residual);
      p.put(s.carried, p.get(s.later) + p.get(s.push) + weighted_residual);
    });
  };
  if (s.later == nullptr && s.push == nullptr) {  // then the shift is zero
    c.for_rows(forest,
               [=](Index row) { c.for_places(row, [&](auto p) { p.put(s.carried, p.get(s.weighted_residual)); }); });
  } else {
    covariance_times(forest, c, s.factor, source, s.carried, sink);
  }
  c.for_rows(forest, [=](Index row) { c.template move<true>(e, s.carried, row, s.earlier + row * c.count); });
}

}  // namespace torchffbs
