// Products, solves and Cholesky factors of small dense matrices whose entries are packs. Each lane is a matrix of its
// own, so the code is that for plain numbers, and a triangle saves its full half.
#pragma once

#include <cstdint>
#include <limits>

#include "lanes.hpp"

namespace torchffbs {

// The indices from `begin` up to, but not including, `end`.
struct Span {
  Index begin, end;
  [[nodiscard]] Index size() const { return end - begin; }
};

// A triangular matrix must hold zeros past its diagonal. They stay zeros here.
enum class Shape : std::int8_t { kLower = -1, kFull = 0, kUpper = 1 };

template <class Number>
struct View {
  Number* data;
  Index row_step, column_step;
  Shape shape;

  Number& operator()(Index i, Index j) const { return data[i * row_step + j * column_step]; }
  [[nodiscard]] View t() const { return {data, column_step, row_step, static_cast<Shape>(-static_cast<int>(shape))}; }
  [[nodiscard]] View lower() const { return {data, row_step, column_step, Shape::kLower}; }
  // Those of `columns` in which `rows` have entries.
  [[nodiscard]] Span reach(Span rows, Span columns) const {
    return {shape == Shape::kUpper ? std::max(columns.begin, rows.begin) : columns.begin,
            shape == Shape::kLower ? std::min(columns.end, rows.end) : columns.end};
  }
};
using Matrix = View<Pack>;

constexpr Index kLine = 64 / sizeof(Real);  // the numbers in a cache line

// Memory that this thread will soon need. Each tile asks for a little of it, so that it arrives while others compute.
class Ahead {
 public:
  void restart() { taken_ = count_ = 0; }
  template <class Item>
  void expect(const Item* first, Index size) {
    runs_[count_++] = {reinterpret_cast<const char*>(first), reinterpret_cast<const char*>(first + size)};
  }
  void fetch_some() {
    if (taken_ == count_) return;
    auto& [next, end] = runs_[taken_];
#pragma GCC unroll 16
    for (Index line = 0; line < kLinesAtOnce; ++line) __builtin_prefetch(next + line * 64, 0, 2);
    next += kLinesAtOnce * 64;
    taken_ += next >= end ? 1 : 0;
  }

 private:
  static constexpr Index kLinesAtOnce = 10, kArrays = 10;
  std::array<std::pair<const char*, const char*>, kArrays * kLanes> runs_{};
  Index taken_ = 0, count_ = 0;
};
inline thread_local Ahead ahead;

enum class Into : std::uint8_t { kSet, kAdd, kSubtract };

// One tile of C, at (row, column), summed over `inner`.
template <Index kRows, Index kColumns, class Number>
void multiply_tile(Into into, const Matrix& c, const View<Number>& a, const Matrix& b, Index row, Index column,
                   Span inner) {
  std::array<std::array<Pack, kColumns>, kRows> sums{};
  const Number* left = &a(row, inner.begin);
  const Pack* right = &b(inner.begin, column);
  for (Index k = inner.size(); k > 0; --k, left += a.column_step, right += b.row_step) {
#pragma GCC unroll 8
    for (Index i = 0; i < kRows; ++i) {
#pragma GCC unroll 8
      for (Index j = 0; j < kColumns; ++j) sums[i][j] += left[i * a.row_step] * right[j * b.column_step];
    }
  }
  const Matrix out{&c(row, column), c.row_step, c.column_step, c.shape};
  const auto write = [&](auto combine) __attribute__((always_inline)) {
#pragma GCC unroll 8
    for (Index i = 0; i < kRows; ++i) {
#pragma GCC unroll 8
      for (Index j = 0; j < kColumns; ++j) out(i, j) = combine(out(i, j), sums[i][j]);
    }
  };
  if (into == Into::kSet) {
    write([](Pack /*old*/, Pack sum) { return sum; });
  } else {
    const Real sign = into == Into::kAdd ? 1 : -1;
    write([sign](Pack old, Pack sum) { return old + sign * sum; });
  }
  if (c.shape == Shape::kLower && column + kColumns > row + 1) {
    for (Index i = 0; i < kRows; ++i) {
      for (Index j = std::max<Index>(row + i + 1 - column, 0); j < kColumns; ++j) out(i, j) = Pack{};
    }
  }
}

template <class Number, Index... kSize>
constexpr auto tiles_of_every_size(std::integer_sequence<Index, kSize...> /*sizes*/) {
  return std::array{multiply_tile<kSize / kTileColumns + 1, kSize % kTileColumns + 1, Number>...};
}

// The next piece of what is left, of at most `most`. The last two share evenly, since thin tiles are slow.
inline Index next_size(Index left, Index most) { return left <= most ? left : std::min(most, (left + 1) / 2); }

// Sets, adds or subtracts A[rows, inner] B[inner, columns] into C[rows, columns]; of a lower C, only that triangle.
template <class Number>
void multiply(Into into, const Matrix& c, const View<Number>& a, const Matrix& b, Span rows, Span columns, Span inner) {
  static constexpr auto kTiles =
      tiles_of_every_size<Number>(std::make_integer_sequence<Index, kTileRows * kTileColumns>{});
  if (inner.size() <= 0 && into != Into::kSet) return;
  Ahead& wanted_soon = ahead;
  for (Span i{rows.begin, rows.begin}; i.end < rows.end;) {
    i = {i.end, i.end + next_size(rows.end - i.end, kTileRows)};
    const Span wanted = c.reach(i, columns);
    for (Span j{wanted.begin, wanted.begin}; j.end < wanted.end;) {
      j = {j.end, j.end + next_size(wanted.end - j.end, kTileColumns)};
      const Span k = b.t().reach(j, a.reach(i, inner));
      wanted_soon.fetch_some();
      kTiles[(i.size() - 1) * kTileColumns + j.size() - 1](into, c, a, b, i.begin, j.begin, k);
    }
  }
}

inline void set(const Matrix& c, const Matrix& a, const Matrix& b, Span rows, Span columns, Span inner) {
  multiply(Into::kSet, c, a, b, rows, columns, inner);
}
inline void add(const Matrix& c, const Matrix& a, const Matrix& b, Span rows, Span columns, Span inner) {
  multiply(Into::kAdd, c, a, b, rows, columns, inner);
}
inline void subtract(const Matrix& c, const Matrix& a, const Matrix& b, Span rows, Span columns, Span inner) {
  multiply(Into::kSubtract, c, a, b, rows, columns, inner);
}

// Calls visit(i, j) for each entry of X[rows, columns] that its shape allows.
template <class Visit>
void for_entries(const Matrix& x, Span rows, Span columns, Visit visit) {
  for (Index i = rows.begin; i < rows.end; ++i) {
    const Span kept = x.reach({i, i + 1}, columns);
    for (Index j = kept.begin; j < kept.end; ++j) visit(i, j);
  }
}

inline void clear(const Matrix& x, Span rows, Span columns) {
  for_entries(x, rows, columns, [x](Index i, Index j) { x(i, j) = Pack{}; });
}

// A triangular matrix, with the reciprocals of its diagonal.
struct Triangle : Matrix {
  Pack* reciprocals;
  [[nodiscard]] Triangle t() const { return {Matrix::t(), reciprocals}; }
};

// Calls visit(block, done) for short blocks of `all`, from its first index on if `forward`, else from its last.
template <class Visit>
void for_blocks(Span all, bool forward, Visit visit) {
  for (Index done = 0; done < all.size();) {
    const Index next = done + next_size(all.size() - done, kTileColumns);
    if (forward) {
      visit(Span{all.begin + done, all.begin + next}, Span{all.begin, all.begin + done});
    } else {
      visit(Span{all.end - next, all.end - done}, Span{all.end - done, all.end});
    }
    done = next;
  }
}

// Substitution in kSize columns, which are `first`, `first + step` and so on.
template <Index kSize>
void substitute(const Matrix x, const Triangle& t, Span rows, Index first, Index step) {
  std::array<std::array<Pack, kSize>, kSize> small{};
#pragma GCC unroll 8
  for (Index j = 0; j < kSize; ++j) {
#pragma GCC unroll 8
    for (Index k = 0; k < j; ++k) small[k][j] = t(first + k * step, first + j * step);
    small[j][j] = t.reciprocals[first + j * step];
  }
  for (Index i = rows.begin; i < rows.end; ++i) {
    std::array<Pack, kSize> row{};
#pragma GCC unroll 8
    for (Index j = 0; j < kSize; ++j) {
      row[j] = x(i, first + j * step);
#pragma GCC unroll 8
      for (Index k = 0; k < j; ++k) row[j] -= row[k] * small[k][j];
      x(i, first + j * step) = row[j] *= small[j][j];
    }
  }
}

// X[rows, columns] becomes X[rows, columns] T[columns, columns]^-1.
inline void solve(const Matrix& x, const Triangle& t, Span rows, Span columns) {
  static_assert(kTileColumns <= 5);
  static constexpr std::array kSubstitutions{substitute<1>, substitute<2>, substitute<3>, substitute<4>, substitute<5>};
  const bool forward = t.shape == Shape::kUpper;
  for (Span i{rows.begin, rows.begin}; i.end < rows.end;) {
    i = {i.end, i.end + next_size(rows.end - i.end, kTileRows)};
    for_blocks(x.reach(i, columns), forward, [&](Span block, Span done) {
      subtract(x, x, t, i, block, done);
      kSubstitutions[block.size() - 1](x, t, i, forward ? block.begin : block.end - 1, forward ? 1 : -1);
    });
  }
}

// The symmetric T[own, own] becomes the triangular T with T T' equal to it. A pivot that is not positive gives NaN.
inline void cholesky(const Triangle& t, Span own) {
  const bool forward = t.shape == Shape::kLower;
  const Index step = forward ? 1 : -1;
  for_blocks(own, forward, [&](Span block, Span done) {
    solve(t, t.t(), block, done);
    if (forward) {
      subtract(t, t, t.t(), block, block, done);
    } else {
      subtract(t.t(), t, t.t(), block, block, done);
    }
    const Index stop = forward ? block.end : block.begin - 1;
    for (Index j = stop - step * block.size(); j != stop; j += step) {
      t(j, j) = sqrt(t(j, j) > 0 ? t(j, j) : Pack{} + std::numeric_limits<Real>::quiet_NaN());
      t.reciprocals[j] = 1 / t(j, j);
      for (Index i = j + step; i != stop; i += step) {
        t(i, j) *= t.reciprocals[j];
        for (Index k = j + step; k != i + step; k += step) t(i, k) -= t(i, j) * t(k, j);
      }
    }
  });
}

}  // namespace torchffbs
