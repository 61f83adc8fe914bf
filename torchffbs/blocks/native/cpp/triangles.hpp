// Small, dense covariances that are stored as their lower triangles, row after row. Each lane takes one.
#pragma once

#include "paths.hpp"

namespace torchffbs {

// Up to kLanes runs of `size` numbers, one after another from `stored`, as a run of packs. Idle lanes repeat the last.
inline void load_across(Pack* to, const Real* stored, Index size, Index runs) {
  for (Index at = 0; at < size; at += kLanes) {
    Square square;
    const Index count = std::min(kLanes, size - at);
#pragma GCC unroll 16
    for (Index lane = 0; lane < kLanes; ++lane)
      square[lane] = load(stored + std::min(lane, runs - 1) * size + at, count);
    transpose(square);
    std::copy(square.begin(), square.end(), to + at);  // a scratch matrix has room for the surplus
  }
}

inline void store_across(const Pack* from, Real* stored, Index size, Index runs) {
  for (Index at = 0; at < size; at += kLanes) {
    Square square;
    std::copy_n(from + at, kLanes, square.begin());
    transpose(square);
    for (Index lane = 0; lane < runs; ++lane)
      store(stored + lane * size + at, square[lane], std::min(kLanes, size - at));
  }
}

struct Systems {  // (C + diag(added)) x = b, for `count` matrices C of `size` rows
  Index count, size;
  const Real *triangles, *added, *b;
  Real *inverses, *x, *pivots;  // a pivot is on the diagonal of the Cholesky factor, and NaN if there is none
};

// Solves the systems from `first` on, as many as there are lanes.
inline void solve_systems(const Systems& s, Index first) {
  const Index m = s.size, entries = m * (m + 1) / 2, runs = std::min(kLanes, s.count - first);
  const Span all{0, m};
  Scratch scratch(2, m, m);
  const Triangle l = scratch.triangle(), root = scratch.triangle();  // each is also the room of the other's triangle
  std::vector<Pack> b(m + kLanes), white(m + kLanes);
  ahead.restart();

  load_across(root.data, s.triangles + first * entries, entries, runs);
  load_across(white.data(), s.added + first * m, m, runs);
  for (Index i = 0; i < m; ++i) {
    std::fill(std::copy_n(root.data + i * (i + 1) / 2, i + 1, &l(i, 0)), &l(i + 1, 0), Pack{});
    l(i, i) += white[i];
  }
  cholesky(l, all);
  for (Index i = 0; i < m; ++i) white[i] = l(i, i);
  store_across(white.data(), s.pivots + first * m, m, runs);

  // The root R of the inverse is L^-1, and x = R' R b.
  std::fill_n(root.data, m * m, Pack{});
  for (Index i = 0; i < m; ++i) root(i, i) += 1;
  solve(root, l, all, all);
  load_across(b.data(), s.b + first * m, m, runs);
  const Matrix side{b.data(), 1, 1, Shape::kFull}, half_way{white.data(), 1, 1, Shape::kFull};
  set(half_way, root, side, all, {0, 1}, all);
  set(side, root.t(), half_way, all, {0, 1}, all);
  store_across(b.data(), s.x + first * m, m, runs);

  set(l, root.t(), root, all, all, all);
  for (Index i = 0; i < m; ++i) std::copy_n(&l(i, 0), i + 1, root.data + i * (i + 1) / 2);
  store_across(root.data, s.inverses + first * entries, entries, runs);
}

}  // namespace torchffbs
