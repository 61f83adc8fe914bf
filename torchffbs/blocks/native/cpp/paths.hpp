// Path matrices: a pass holds X[P, P] of each lane's node, and a node overwrites only its own rows.
#pragma once

#include "walk.hpp"

namespace torchffbs {

// A pass's working memory: the thread's own, kept from one pass to the next so that it stays in the cache.
class Scratch {
 public:
  // Room for so many matrices of this size. Each is followed by room for a pack's worth more, and by a spare row.
  Scratch(Index matrices, Index rows, Index columns) : rows_(rows), columns_(columns) {
    thread_local std::vector<Pack> memory;
    memory.resize(std::max<std::size_t>(memory.size(), matrices * size()));
    next_ = memory.data();
  }
  Scratch(Index matrices, const Forest& forest) : Scratch(matrices, forest.width, forest.width) {}

  Matrix matrix(Shape shape) { return triangle(shape); }
  Triangle triangle(Shape shape = Shape::kLower) {
    const Triangle x{{next_, columns_, 1, shape}, next_ + rows_ * columns_ + kLanes};
    next_ += size();
    return x;
  }

 private:
  [[nodiscard]] Index size() const { return (rows_ + 1) * columns_ + kLanes; }
  Index rows_, columns_;
  Pack* next_;
};

using Lanes = Nodes<kLanes>;

// Sets X[v, :] to zero; only past the diagonal, if `upper_only`.
inline void clear_rows(const Matrix& x, const Lanes& nodes, bool upper_only = false) {
  for (Index i = nodes.own().begin; i < nodes.own().end; ++i) {
    for (Pack *to = &x(i, upper_only ? i + 1 : 0), *end = &x(i + 1, 0); to < end; ++to) *to = Pack{};
  }
}

// A node's rows are one run of numbers, in a stored matrix as in a path matrix. So they move by plain transposes, and
// `visit(at, count)` is called for each pack's worth of the run. After the first, those from `start` on are aligned.
template <class Visit>
[[gnu::always_inline]] inline void for_squares(const Lanes& nodes, const Real* start, Visit visit) {
  const Index size = nodes.level().knots * nodes.forest.width;
  Index at = std::min(size, static_cast<Index>(-reinterpret_cast<std::uintptr_t>(start) % kBytes / sizeof(Real)));
  if (at > 0) visit(0, at);
  for (; at + kLanes <= size; at += kLanes) visit(at, Whole{});
  if (at < size) visit(at, size - at);
}

// Where each lane's run starts in a stored matrix. An idle lane gets that of a busy one.
inline std::array<Index, kLanes> runs_of(const Lanes& nodes) {
  const Index busy = *std::max_element(nodes.index.begin(), nodes.index.end());
  std::array<Index, kLanes> starts{};
  for (Index lane = 0; lane < kLanes; ++lane) {
    const Index node = nodes.index[lane] < 0 ? busy : nodes.index[lane];
    starts[lane] = (nodes.level().start + node * nodes.level().knots) * nodes.forest.width;
  }
  return starts;
}

// X[v, :] from runs that begin at `starts`, or from the sums of two such. Idle lanes get zeros.
template <bool kTwo = false>
void load_runs(const Matrix& x, const Lanes& nodes, const std::array<Index, kLanes> starts, const Real* first,
               const Real* second = nullptr) {
  Bits busy{};
  nodes.for_lanes([&](Index lane) { busy[lane] = -1; });
  Pack* to = &x(nodes.own().begin, 0);
  for_squares(nodes, first + starts[0], [&](Index at, auto count) __attribute__((always_inline)) {
    Square square;
#pragma GCC unroll 16
    for (Index lane = 0; lane < kLanes; ++lane) {
      square[lane] = load(first + at + starts[lane], count);
      if constexpr (kTwo) square[lane] += load(second + at + starts[lane], count);
    }
    transpose(square);
#pragma GCC unroll 16
    for (Index j = 0; j < kLanes; ++j)
      to[at + j] = busy ? square[j] : Pack{};  // any surplus lands in rows that are not in use
  });
  if (x.shape == Shape::kLower) clear_rows(x, nodes, true);
}

inline void load_rows(const Matrix& x, const Lanes& nodes, const Real* stored) {
  load_runs(x, nodes, runs_of(nodes), stored);
}

// Writes X[v, :], whose entries past the diagonal must be zero if the stored matrix is to be triangular.
inline void store_rows(const Matrix& x, const Lanes& nodes, Real* stored) {
  const auto starts = runs_of(nodes);
  const auto index = nodes.index;
  const Pack* from = &x(nodes.own().begin, 0);
  const auto write = [&](auto is_busy) __attribute__((always_inline)) {
    for_squares(nodes, stored + starts[0], [&](Index at, auto count) __attribute__((always_inline)) {
      Square square;
#pragma GCC unroll 16
      for (Index j = 0; j < kLanes; ++j) square[j] = from[at + j];
      transpose(square);
#pragma GCC unroll 16
      for (Index lane = 0; lane < kLanes; ++lane) {
        if (is_busy(lane)) store(stored + at + starts[lane], square[lane], count);
      }
    });
  };
  if (*std::min_element(index.begin(), index.end()) >= 0) {
    write([](Index /*lane*/) { return true; });
  } else {
    write([&](Index lane) { return index[lane] >= 0; });
  }
}

// Has these matrices' rows of the nodes' next siblings fetched meanwhile. They are the next to be worked on.
inline void expect_next(const Lanes& nodes, std::initializer_list<const Real*> matrices) {
  const Index width = nodes.forest.width, size = nodes.level().knots * width;
  Ahead& queue = ahead;
  queue.restart();
  for (const Real* stored : matrices) {
    nodes.for_lanes([&](Index lane) {
      if (stored != nullptr) queue.expect(stored + nodes.row(lane, nodes.own().end) * width, size);
    });
  }
}

// Entry i of v, of a vector (rows,).
inline Pack load_entry(const Lanes& nodes, Index i, const Real* stored) {
  Pack x{};
  nodes.for_lanes([&](Index lane) { x[lane] = stored[nodes.row(lane, i)]; });
  return x;
}

inline void store_entry(Pack x, const Lanes& nodes, Index i, Real* stored) {
  nodes.for_lanes([&](Index lane) { stored[nodes.row(lane, i)] = x[lane]; });
}

}  // namespace torchffbs
