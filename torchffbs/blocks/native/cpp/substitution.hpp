// Solves with I - B, where row i of B has weights at the rows earlier[i], which come before it. The lanes lie across
// the right-hand sides, and each task takes one pack of them. A single one is a plain number, which takes less of the
// cache.
#pragma once

#include <cstdint>
#include <vector>

#include "vectors.hpp"

namespace torchffbs {

struct Graph {
  Index size, count;                   // the locations, and the neighbours of each
  const std::int32_t *rows, *earlier;  // each location's row; -1 stands for no neighbour
};

template <class Number>
void substitute_forward(const Graph g, const Real* weights, Number* x) {
  constexpr Index kSums = 4;  // an addition takes as long as four can start
  for (Index i = 0; i < g.size; ++i) {
    const std::int32_t* near = g.earlier + i * g.count;
    const Real* w = weights + i * g.count;
    std::array<Number, kSums> sums{};
    Index j = 0;
    for (; j + kSums <= g.count; j += kSums) {
#pragma GCC unroll 4
      for (Index k = 0; k < kSums; ++k) sums[k] += w[j + k] * x[near[j + k]];
    }
    for (; j < g.count; ++j) sums[0] += w[j] * x[near[j]];
    x[i] += (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
}

template <class Number>
void substitute_backward(const Graph g, const Real* weights, Number* x) {
  for (Index i = g.size - 1; i >= 0; --i) {
    const std::int32_t* near = g.earlier + i * g.count;
    const Real* w = weights + i * g.count;
    const Number own = x[i];
#pragma GCC unroll 4
    for (Index j = 0; j < g.count; ++j) x[near[j]] += w[j] * own;
  }
}

struct Solves {
  const Real* weights;
  const Real* variances;  // if not null, the transposed solve comes first, then these, and then the plain solve
  bool transposed;

  template <class Number>
  void run(const Graph g, Number* x) const {
    if (transposed || variances != nullptr) substitute_backward(g, weights, x);
    for (Index i = 0; variances != nullptr && i < g.size; ++i) x[g.rows[i]] *= variances[i];
    if (!transposed || variances != nullptr) substitute_forward(g, weights, x);
  }
};

// The right-hand sides `lanes` of an array (fields, size, columns), counted column by column within a field.
template <class Number>
void substitute_lanes(const Graph g, const Solves solves, Span lanes, Index columns, const Real* given, Real* out) {
  constexpr Index kSides = std::is_same_v<Number, Real> ? 1 : kLanes, kAhead = 16;
  thread_local std::vector<Number> memory;  // touching new memory would take longer than the solve
  memory.resize(std::max<std::size_t>(memory.size(), g.size + 1));
  Number* x = memory.data() + 1;
  x[-1] = Number{};
  std::array<Index, kSides> at{};
  for (Index lane = 0; lane < kSides; ++lane) {  // an idle lane repeats the last
    const Index side = std::min(lanes.begin + lane, lanes.end - 1);
    at[lane] = side / columns * g.size * columns + side % columns;
  }
  const bool are_adjacent = at[kSides - 1] - at[0] == kSides - 1 && lanes.size() == kSides;
  // Calls copy(entries, place, count) for the runs of lanes that lie together in the array.
  const auto for_runs = [&](auto copy) {
    for (Index i = 0; i < g.size; ++i) {
      __builtin_prefetch(x + g.rows[std::min(i + kAhead, g.size - 1)]);
      Real* row = reinterpret_cast<Real*>(x + g.rows[i]);
      if (are_adjacent) {
        copy(row, at[0] + i * columns, std::integral_constant<Index, kSides>{});
        continue;
      }
#pragma GCC unroll 16
      for (Index lane = 0; lane < kSides; ++lane) copy(row + lane, at[lane] + i * columns, One{});
    }
  };
  for_runs([=](Real* entries, Index place, auto count) { std::memcpy(entries, given + place, count * sizeof(Real)); });
  solves.run(g, x);
  for_runs([=](Real* entries, Index place, auto count) { std::memcpy(out + place, entries, count * sizeof(Real)); });
}

}  // namespace torchffbs
