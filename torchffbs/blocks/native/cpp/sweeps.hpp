// The recursions of the means, a step at a time. blocks/interface.py has their formulas.
#pragma once

#include "moving.hpp"

namespace torchffbs {

// Some rows, and what is done with each: takes(row) says whether a row is among them.
template <class Takes, class Visit>
struct OnRows {
  Takes takes;
  Visit visit;
};
template <class Takes, class Visit>
OnRows(Takes, Visit) -> OnRows<Takes, Visit>;

// s = L L' y. The source gives the rows of y that are not zero, and the sink gets those of s that are wanted. `inner`
// holds L' y meanwhile.
template <class Given, class Source, class Sink>
void covariance_times(const Forest& forest, Given c, const Real* factor, Source source, Real* inner, Sink sink) {
  using Up = Transposed<Given, decltype(source.takes), decltype(source.visit)>;
  using Down = Product<Given, decltype(sink.takes), decltype(sink.visit)>;
  walk<Up>(forest, c, factor, source.takes, source.visit, inner);
  walk<Down>(forest, c, factor, inner, sink.takes, sink.visit);
}

struct ForwardStep {
  const Real *factor, *precision;
  const Real *before, *forcing, *data, *push;
  Real *mean, *weighted_residual, *error;
};

template <class Given>
void step_forward(const Forest& forest, const Evolution e, Given c, const ForwardStep s) {
  using Number = typename Given::Entry;
  // f = E m + forcing
  move(forest, e, false, c, s.before, s.forcing, s.mean);
  // y = D (data - f) + push
  const auto has_input = [=](Index row) { return s.push != nullptr || s.precision[row] != 0; };
  const auto source = [=](Index row, Number* y) {
    c.fetch(row + kRowsAhead, s.data);
    c.for_places(
        row, [&, d = s.precision[row]](auto p) { y[p.index] = d * (p.get(s.data) - p.get(s.mean)) + p.get(s.push); });
  };
  const auto sink = [=](Index row, const Number* shift) {
    c.fetch(row + kRowsAhead, s.mean, s.data);
    c.for_places(row, [&, d = s.precision[row]](auto p) {
      const Number forecast = p.get(s.mean), error = p.get(s.data) - forecast;
      p.put(s.mean, forecast + shift[p.index]);
      p.put(s.weighted_residual, d * (error - shift[p.index]));
      p.put(s.error, error);
    });
  };
  covariance_times(forest, c, s.factor, OnRows{has_input, source}, s.weighted_residual, OnRows{EveryRow{}, sink});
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
    covariance_times(forest, c, s.factor, OnRows{EveryRow{}, source}, s.carried, OnRows{EveryRow{}, sink});
  }
  move(forest, e, true, c, s.carried, nullptr, s.earlier);
}

// A step of the sweeps that keep only the weighted residuals, and those only where there are values.
struct ValuesStep {
  const Real *factor, *precision;
  const std::int32_t* value_of_row;  // -1 where there is none
  Real* values;                      // changed in place
  Real* carried;                     // the mean, or g, from the step before in the sweep's order; overwritten
  Real* next;                        // gets the same for the step after

  // Asks the memory for what the rows after this one will need, which the processor does not foresee across gaps.
  void fetch_soon(Index row, Index columns, const Real* vectors) const {
    constexpr Index kAhead = 128;
    __builtin_prefetch(precision + row + kAhead);
    __builtin_prefetch(value_of_row + row + 2 * kAhead);
    __builtin_prefetch(vectors + row * columns + 2 * kAhead);
  }
};

// Turns values into the filter's weighted residuals. At the start the mean is zero, and `carried` is not read.
template <class Given>
void weigh_forward(const Forest& forest, const Evolution e, Given c, const ValuesStep s, bool is_start) {
  using Number = typename Given::Entry;
  const auto has_value = [=](Index row) { return s.value_of_row[row] >= 0; };
  const auto source = [=](Index row, Number* y) {
    s.fetch_soon(row, c.count, s.next);
    c.for_places(row, [&, d = s.precision[row], value = s.value_of_row[row]](auto p) {
      y[p.index] = d * (c.in_row(p, value).read(s.values) - p.read(s.next));
    });
  };
  const auto sink = [=](Index row, const Number* shift) {
    c.for_places(row, [&, value = s.value_of_row[row]](auto p) {
      const Number forecast = p.read(s.next);
      p.put(s.next, forecast + shift[p.index]);
      // Gaps may be random, so a row without a value works on a spare entry, and no branch depends on them.
      Number spare{};
      const std::array<Real*, 2> choices{reinterpret_cast<Real*>(&spare),
                                         s.values + c.in_row(p, std::max(value, 0)).at};
      Real* const entry = choices[value < 0 ? 0 : 1];
      p.at = 0;
      p.put(entry, s.precision[row] * (p.read(entry) - forecast - shift[p.index]));
    });
  };
  if (is_start) {
    std::fill_n(s.next, forest.rows * c.count, Real{});
  } else {
    move(forest, e, false, c, s.carried, nullptr, s.next);
  }
  covariance_times(forest, c, s.factor, OnRows{has_value, source}, s.carried, OnRows{EveryRow{}, sink});
}

// Turns the filter's weighted residuals into the smoother's. At the start, which is the last step, g is zero.
template <class Given>
void weigh_backward(const Forest& forest, const Evolution e, Given c, const ValuesStep s, bool is_start) {
  using Number = typename Given::Entry;
  const auto has_value = [=](Index row) { return s.value_of_row[row] >= 0; };
  const auto source = [=](Index row, Number* h) { c.for_places(row, [&](auto p) { h[p.index] = p.read(s.carried); }); };
  const auto sink = [=](Index row, const Number* shift) {
    s.fetch_soon(row, c.count, s.carried);
    c.for_places(row, [&, d = s.precision[row], value = s.value_of_row[row]](auto p) {
      const Number weighted_residual = c.in_row(p, value).read(s.values) - d * shift[p.index];
      c.in_row(p, value).put(s.values, weighted_residual);
      p.put(s.carried, p.read(s.carried) + weighted_residual);
    });
  };
  if (is_start) {
    c.for_rows(forest, [=](Index row) {
      c.for_places(row, [&, value = s.value_of_row[row]](auto p) {
        p.put(s.carried, value < 0 ? Number{} : c.in_row(p, value).read(s.values));
      });
    });
  } else {
    covariance_times(forest, c, s.factor, OnRows{EveryRow{}, source}, s.next, OnRows{has_value, sink});
  }
  move(forest, e, true, c, s.carried, nullptr, s.next);
}

}  // namespace torchffbs
