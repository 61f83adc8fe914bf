// Solves with I - B, where row order[i] of B has weights at the earlier locations earlier[i]. The lanes lie across the
// right-hand sides, and each task takes one pack of them.
#pragma once

#include <cstdint>
#include <vector>

#include "walk.hpp"

namespace torchffbs {

struct Graph {
  Index size, count;                    // the locations, and the neighbours of each
  const std::int32_t *order, *earlier;  // -1 stands for no neighbour
};

inline void substitute_forward(const Graph g, const Real* weights, Pack* x) {
  constexpr Index kSums = 4;  // an addition takes as long as four can start
  for (Index i = 0; i < g.size; ++i) {
    const std::int32_t* near = g.earlier + i * g.count;
    const Real* w = weights + i * g.count;
    std::array<Pack, kSums> sums{};
    Index j = 0;
    for (; j + kSums <= g.count; j += kSums) {
#pragma GCC unroll 4
      for (Index k = 0; k < kSums; ++k) sums[k] += w[j + k] * x[near[j + k]];
    }
    for (; j < g.count; ++j) sums[0] += w[j] * x[near[j]];
    x[g.order[i]] += (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
}

inline void substitute_backward(const Graph g, const Real* weights, Pack* x) {
  for (Index i = g.size - 1; i >= 0; --i) {
    const std::int32_t* near = g.earlier + i * g.count;
    const Real* w = weights + i * g.count;
    const Pack own = x[g.order[i]];
#pragma GCC unroll 4
    for (Index j = 0; j < g.count; ++j) x[near[j]] += w[j] * own;
  }
}

// The right-hand sides `lanes` of an array (fields, size, columns), counted column by column within a field.
inline void substitute_lanes(const Graph g, const Real* weights, bool transposed, Span lanes, Index columns,
                             const Real* given, Real* out) {
  std::vector<Pack> memory(g.size + 1);
  Pack* x = memory.data() + 1;
  std::array<Index, kLanes> at{};
  for (Index lane = 0; lane < kLanes; ++lane) {  // an idle lane repeats the last
    const Index side = std::min(lanes.begin + lane, lanes.end - 1);
    at[lane] = side / columns * g.size * columns + side % columns;
  }
  for (Index i = 0; i < g.size; ++i) {
#pragma GCC unroll 16
    for (Index lane = 0; lane < kLanes; ++lane) x[i][lane] = given[at[lane] + i * columns];
  }
  transposed ? substitute_backward(g, weights, x) : substitute_forward(g, weights, x);
  for (Index i = 0; i < g.size; ++i) {
#pragma GCC unroll 16
    for (Index lane = 0; lane < kLanes; ++lane) out[at[lane] + i * columns] = x[i][lane];
  }
}

}  // namespace torchffbs
