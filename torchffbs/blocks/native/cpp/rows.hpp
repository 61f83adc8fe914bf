// Products of some rows of a factor with vectors whose columns fill the lanes. A row's entries are plain numbers.
#pragma once

#include "dense.hpp"

namespace torchffbs {

// The rows of a node that take part in a product, in increasing order.
struct ChosenRows {
  Index count = 0;
  std::array<const Real*, kLongest> entries;
  std::array<Index, kLongest> diagonal;     // the column of each row's last entry
  std::array<const Real*, kLongest> later;  // with each goes a row that will be needed soon
};

// A tile holds sums for so many packs of columns, and for as many rows as then fit in the registers.
constexpr Index kTilePacks = 2, kSumRegisters = kTileRows * kTileColumns;
constexpr Index kMostSums = 12, kMostPointers = 8;

// X[first + j] += L[k, first + j] Y[k] for kRows values of j, summed over the chosen rows k from `from` on.
template <Index kRows, Index kPacks>
void add_transposed_tile(const Matrix& x, const ChosenRows& l, const Matrix& y, Index first, Index pack, Index from) {
  std::array<std::array<Pack, kPacks>, kRows> sums;
  Pack* const out = &x(first, pack);
  const Index out_step = x.row_step;
#pragma GCC unroll 16
  for (Index j = 0; j < kRows; ++j) {
#pragma GCC unroll 2
    for (Index p = 0; p < kPacks; ++p) sums[j][p] = out[j * out_step + p];
  }
  const Pack* right = &y(from, pack);
  for (Index k = from; k < l.count; ++k, right += y.row_step) {
    const Real* row = l.entries[k] + first;
#pragma GCC unroll 16
    for (Index j = 0; j < kRows; ++j) {
#pragma GCC unroll 2
      for (Index p = 0; p < kPacks; ++p) sums[j][p] += row[j] * right[p];
    }
  }
#pragma GCC unroll 16
  for (Index j = 0; j < kRows; ++j) {
#pragma GCC unroll 2
    for (Index p = 0; p < kPacks; ++p) out[j * out_step + p] = sums[j][p];
  }
}

// Y[k] = L[k] X, for kRows chosen rows from `first` on.
template <Index kRows, Index kPacks>
void set_product_tile(const Matrix& y, const ChosenRows& l, const Matrix& x, Index first, Index pack, Index length) {
  std::array<std::array<Pack, kPacks>, kRows> sums{};
  std::array<const Real*, kRows> rows;
#pragma GCC unroll 16
  for (Index k = 0; k < kRows; ++k) rows[k] = l.entries[first + k];
  const Pack* right = &x(0, pack);
  for (Index j = 0; j < length; ++j, right += x.row_step) {
#pragma GCC unroll 16
    for (Index k = 0; k < kRows; ++k) {
#pragma GCC unroll 2
      for (Index p = 0; p < kPacks; ++p) sums[k][p] += rows[k][j] * right[p];
    }
  }
  Pack* const out = &y(first, pack);
  const Index out_step = y.row_step;
#pragma GCC unroll 16
  for (Index k = 0; k < kRows; ++k) {
#pragma GCC unroll 2
    for (Index p = 0; p < kPacks; ++p) out[k * out_step + p] = sums[k][p];
  }
}

template <Index... kSize>
constexpr auto transposed_tiles(std::integer_sequence<Index, kSize...> /*sizes*/) {
  return std::array{add_transposed_tile<kSize / kTilePacks + 1, kSize % kTilePacks + 1>...};
}

template <Index... kSize>
constexpr auto product_tiles(std::integer_sequence<Index, kSize...> /*sizes*/) {
  return std::array{set_product_tile<kSize / kTilePacks + 1, kSize % kTilePacks + 1>...};
}

// Calls visit(rows, pack, tile) for tiles of at most `most` rows that cover `size` rows of so many packs.
template <class Visit>
[[gnu::always_inline]] inline void for_tiles(Index size, Index packs, Index most, Visit visit) {
  for (Index pack = 0; pack < packs; pack += kTilePacks) {
    const Index across = std::min(kTilePacks, packs - pack), down = std::min(most, kSumRegisters / across);
    for (Span i{0, 0}; i.end < size;) {
      i = {i.end, i.end + next_size(size - i.end, down)};
      visit(i, pack, (i.size() - 1) * kTilePacks + across - 1);
    }
  }
}

// X += L' Y, where row k of Y goes with the chosen row k.
inline void add_transposed(const Matrix& x, const ChosenRows& l, const Matrix& y, Index packs) {
  static constexpr auto kTiles = transposed_tiles(std::make_integer_sequence<Index, kMostSums * kTilePacks>{});
  if (l.count == 0) return;
  for_tiles(l.diagonal[l.count - 1] + 1, packs, kMostSums, [&](Span j, Index pack, Index tile) {
    Index from = 0;
    while (l.diagonal[from] < j.begin) ++from;
    kTiles[tile](x, l, y, j.begin, pack, from);
  });
}

// Y = L X, where row k of Y goes with the chosen row k.
inline void set_product(const Matrix& y, const ChosenRows& l, const Matrix& x, Index packs) {
  static constexpr auto kTiles = product_tiles(std::make_integer_sequence<Index, kMostPointers * kTilePacks>{});
  for_tiles(l.count, packs, kMostPointers,
            [&](Span k, Index pack, Index tile) { kTiles[tile](y, l, x, k.begin, pack, l.diagonal[k.end - 1] + 1); });
}

}  // namespace torchffbs
