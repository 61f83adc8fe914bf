// Products of the sparse E, or of its transpose, with vectors.
#pragma once

#include "vectors.hpp"

namespace torchffbs {

constexpr Index kEntriesAhead = 512;  // how far ahead the memory is asked for the lists

inline Index other_row(const Entry& entry) { return entry.source; }
inline Index other_row(const Reader& reader) { return reader.row; }

// out = addend + M x in some rows, where row i of M has `weights` at the other rows of list i. Null stands for zeros.
template <class Given, class Item>
[[gnu::noinline]] void move_rows(Span rows, const Lists<Item> lists, const Real* weights, const Given c, const Real* x,
                                 const Real* addend, Real* out) {
  using Number = typename Given::Entry;
  for (Index row = rows.begin; row < rows.end; ++row) {
    const Span list = lists.of(row);
    __builtin_prefetch(lists.items + list.begin + kEntriesAhead, 0, 2);
    __builtin_prefetch(weights + list.begin + kEntriesAhead, 0, 2);
    c.for_places(row, [&](auto p) __attribute__((always_inline)) {
      const auto term = [&](Index k) __attribute__((always_inline)) {
        return weights[k] * c.in_row(p, other_row(lists.items[k])).read(x);
      };
      Number even = p.get(addend), odd{};  // two sums, so that neither waits for the other
      Index k = list.begin;
      for (; k + 1 < list.end; k += 2) {
        even += term(k);
        odd += term(k + 1);
      }
      if (k < list.end) even += term(k);
      p.put(out, even + odd);
    });
  }
}

// out = addend + E x, or E' x. `addend` may be null, or `out` itself.
template <class Given>
void move(const Forest& forest, const Evolution& e, bool transposed, Given c, const Real* x, const Real* addend,
          Real* out) {
  const Index run = c.rows_in_run();
  share_out(forest, (forest.rows + run - 1) / run, [&](Index task) {
    const Span rows{task * run, std::min((task + 1) * run, forest.rows)};
    if (transposed) {
      move_rows(rows, e.readers, e.transposed_values, c, x, addend, out);
    } else {
      move_rows(rows, e.entries, e.values, c, x, addend, out);
    }
  });
}

}  // namespace torchffbs
