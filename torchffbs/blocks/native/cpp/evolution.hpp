// The sparse part of the forecast F F' + Q, where F = E L, and its adjoint. index_lists.py explains the terms.
#pragma once

#include "paths.hpp"

namespace torchffbs {

struct Entry {
  std::int32_t source;  // its column of E
  std::int32_t common;  // the columns that the paths of its row and of its source share
  std::int32_t joined;  // the same for its source and that of the row's entry before it; 0 if it has no blocks
};

struct Reader {  // an entry, as its source sees it
  std::int32_t row, entry;
};

struct Block {                  // F[row, w], for a node w that is not on the row's path
  std::int32_t row, place;      // the row, and the column that holds its diagonal
  std::int32_t entry;           // the first of the row's entries whose sources lie in w or below it
  std::int32_t column, length;  // the knots of w
  std::int32_t offset;          // where its numbers start in the buffer of blocks; zeros fill their last pack
  std::int32_t previous;        // w's block for the nearest row before this one on its path, or -1
};

// Item i of a list of lists.
template <class Item>
struct Lists {
  const std::int32_t* starts;
  const Item* items;
  [[nodiscard]] Span of(Index i) const { return {starts[i], starts[i + 1]}; }
};

struct Evolution {
  const Real* values;
  const Real* transposed_values;  // the same in the order of the readers; null unless a call needs them
  Lists<Entry> entries;           // by row
  Lists<Reader> readers;          // by source
  Lists<Block> blocks;            // by row
  Lists<std::int32_t> by_node;    // the blocks of each node w
  Lists<std::int32_t> overhead;   // those of them whose row is an ancestor of w
  Index size, is_diagonal;

  // Calls visit(entry) for the entries that make a block.
  template <class Visit>
  void for_entries(const Block& block, Visit visit) const {
    visit(block.entry);
    for (Index e = block.entry + 1; entries.items[e].joined > block.column; ++e) visit(e);
  }
};

inline Real* numbers(Pack* buffer, const Block& block) { return reinterpret_cast<Real*>(buffer + block.offset); }

struct Term {  // a weight times the first `length` entries of a row
  Real weight;
  const Real* row;
  Index length;
};

// Writes the sum of term(k) over the list to `out`, which has `size` entries.
template <class Terms>
[[gnu::always_inline]] inline void add_up_rows(Real* out, Index size, Span list, Terms term) {
  in_pieces(size, [&](Index first, auto packs) __attribute__((always_inline)) {
    std::array<Pack, packs> sums{};
    for (Index k = list.begin; k < list.end; ++k) {
      const Term next = term(k);
      const Real* row = next.row + first;
      asm("" : "+r"(row));  // keeps the compiler from giving each pack a register of its own
#pragma GCC unroll 8
      for (Index j = 0; j < decltype(packs)::value; ++j)
        sums[j] += next.weight * load(row + j * kLanes, next.length - first - j * kLanes);
    }
#pragma GCC unroll 8
    for (Index j = 0; j < decltype(packs)::value - 1; ++j) store(out + first + j * kLanes, sums[j], Whole{});
    store(out + first + (packs - 1) * kLanes, sums[packs - 1], size - first - (packs - 1) * kLanes);
  });
}

// F for one step.
struct Moved {
  const Evolution& evolution;
  const Real* factor;  // L: (rows, width)
  Pack* blocks;        // the buffer of blocks
  Index width;

  void compute_blocks(Span rows) const {
    const Evolution e = evolution;
    for (Index b = e.blocks.starts[rows.begin]; b < e.blocks.starts[rows.end]; ++b) {
      const Block block = e.blocks.items[b];
      for (Index k = 0; k < block.length; k += 2 * kLanes) {
        const Index low = block.length - k, high = low - kLanes;
        Pack first{}, second{};
        e.for_entries(block, [&](Index entry) {
          const Real* row = factor + e.entries.items[entry].source * width + block.column + k;
          first += e.values[entry] * load(row, low);
          second += e.values[entry] * load(row + kLanes, high);
        });
        Pack* to = blocks + block.offset + k / kLanes;
        to[high > 0 ? 1 : 0] = second;
        to[0] = first;
      }
    }
  }

  // Has the lists of the nodes' next siblings fetched meanwhile.
  void expect_lists(const Lanes& nodes) const {
    const Evolution& e = evolution;
    Ahead& queue = ahead;
    nodes.for_lanes([&](Index lane) {
      const Index first = nodes.row(lane, nodes.own().end),
                  stop = std::min(first + nodes.level().knots, nodes.forest.rows);
      const Span entries{e.entries.starts[first], e.entries.starts[stop]},
          own{e.blocks.starts[first], e.blocks.starts[stop]};
      queue.expect(e.values + entries.begin, entries.size());
      queue.expect(e.entries.items + entries.begin, entries.size());
      queue.expect(e.blocks.items + own.begin, own.size());
    });
  }

  // Calls visit(lane, block) for each block of F[A, v] that is not zero.
  template <class Visit>
  void for_overhead(const Lanes& nodes, Visit visit) const {
    nodes.for_lanes([&](Index lane) {
      const Span list = evolution.overhead.of(nodes.level().first_node + nodes.index[lane]);
      for (Index b = list.begin; b < list.end; ++b) visit(lane, evolution.blocks.items[evolution.overhead.items[b]]);
    });
  }

  // Extends the path matrix F from [A, A] to [P, P]. `staging` has the room of a path matrix.
  // Returns a row above which F[P, v] is zero, and is not written.
  Index extend(const Matrix& f, Real* staging, const Lanes& nodes) const {
    const Evolution e = evolution;
    const Span v = nodes.own();
    const Real* l = factor;
    const Index w = width;
    std::array<Index, kLanes> starts{};
    nodes.for_lanes([&](Index lane) {
      const Span rows{nodes.row(lane, v.begin), nodes.row(lane, v.end)};
      starts[lane] = lane * v.size() * w;
      for (Index row = rows.begin; row < rows.end; ++row) {
        add_up_rows(staging + starts[lane] + (row - rows.begin) * w, w, e.entries.of(row), [=](Index k) {
          return Term{e.values[k], l + e.entries.items[k].source * w, e.entries.items[k].common};
        });
      }
      if (nodes.depth >= nodes.forest.cut) compute_blocks(rows);
    });
    load_runs(f, nodes, starts, staging);
    Index first = v.begin;
    for_overhead(nodes, [&](Index /*lane*/, const Block& block) { first = std::min<Index>(first, block.place); });
    first -= first % kTileColumns;  // so that products keep whole tiles
    clear(f, {first, v.begin}, v);
    for_overhead(nodes, [&](Index lane, const Block block) {
      for (Index k = 0; k < block.length; ++k) f(block.place, v.begin + k)[lane] = numbers(blocks, block)[k];
    });
    return first;
  }

  // Adds to S[v, P] the terms of the nodes off the path, each a product of two blocks.
  void add_pairs(const Matrix s, const Lanes& nodes) const {
    const Block* all = evolution.blocks.items;
    nodes.for_lanes([&](Index lane) {
      const Index stop = evolution.blocks.starts[nodes.row(lane, nodes.own().end)];
      for (Index b = evolution.blocks.starts[nodes.row(lane, nodes.own().begin)]; b < stop; ++b) {
        Real* row = reinterpret_cast<Real*>(&s(all[b].place, 0)) + lane;
        const auto add_products = [=](const Pack* packs, auto count) {
          std::array<Pack, count> mine;
          std::copy_n(packs + all[b].offset, count, mine.begin());
          for (Index other = b; other >= 0; other = all[other].previous) {
            const Pack* theirs = packs + all[other].offset;
            Pack sum = mine[0] * theirs[0];
            if constexpr (count == 2) sum += mine[1] * theirs[1];
            row[all[other].place * kLanes] += total(sum);
          }
        };
        Index k = 0;
        for (; (k + 1) * kLanes < all[b].length; k += 2) add_products(blocks + k, std::integral_constant<Index, 2>{});
        if (k * kLanes < all[b].length) add_products(blocks + k, std::integral_constant<Index, 1>{});
      }
    });
  }

  // The gradient of L, and its share of that of E's values if those are not null.
  //
  // of_forecast, (rows, width), is the gradient of the lower triangle of F F'. of_own is that of F on each row's path.
  // of_blocks holds the gradient of the blocks through F[A, v], and is left at zero.
  void adjoint(const Forest& forest, const Real* of_forecast, const Real* of_own, Pack* of_blocks, Real* of_factor,
               Real* of_values) const {
    constexpr Index kAhead = 4;
    const Evolution& e = evolution;
    for_each(forest, {0, forest.rows}, kRowsInRun, [&](Index source) {
      const Span list = e.readers.of(source);
      if (source + kAhead < forest.rows) {  // of the rows that it will read, those of other nodes are far off
        const Span later = e.readers.of(source + kAhead);
        for (Index k = later.begin; k < later.end; ++k) {
          __builtin_prefetch(e.values + e.readers.items[k].entry);
          __builtin_prefetch(e.entries.items + e.readers.items[k].entry);
          for (Index j = 0; j < width; j += 2 * kLine) __builtin_prefetch(of_own + e.readers.items[k].row * width + j);
        }
      }
      add_up_rows(of_factor + source * width, width, list, [&](Index k) {
        const auto [row, entry] = e.readers.items[k];
        return Term{e.values[entry], of_own + row * width, e.entries.items[entry].common};
      });
      for (Index k = list.begin; of_values != nullptr && k < list.end; ++k) {
        const auto [row, entry] = e.readers.items[k];
        of_values[entry] += dot(of_own + row * width, factor + source * width, e.entries.items[entry].common);
      }
    });
    // The blocks of a node read only its own columns of its own subtree, so the nodes of a level do not meet.
    for (Index depth = 0; depth < forest.depth; ++depth) {
      const Level& level = forest.levels[depth];
      const Span nodes{level.first_node, level.first_node + level.nodes};
      if (e.by_node.starts[nodes.begin] == e.by_node.starts[nodes.end]) continue;
      for_each(forest, nodes, 1 + level.nodes / 64, [&](Index node) {
        const Span list = e.by_node.of(node);
        for (Index k = list.begin; k < list.end; ++k) {  // what they read is scattered, so ask for it all at once
          const Block& block = e.blocks.items[e.by_node.items[k]];
          const Index at = e.entries.items[block.entry].source * width + block.column;
          __builtin_prefetch(of_forecast + block.row * width + block.place);
          __builtin_prefetch(of_factor + at);
          __builtin_prefetch(factor + at);
          __builtin_prefetch(of_blocks + block.offset);
          __builtin_prefetch(blocks + block.offset);
        }
        for (Index k = list.end - 1; k >= list.begin; --k) {  // so a block's later partners come before it
          const Block block = e.blocks.items[e.by_node.items[k]];
          block_adjoint(block, of_forecast + block.row * width, of_blocks, of_factor, of_values);
        }
      });
    }
  }

  void block_adjoint(const Block& block, const Real* of_row, Pack* of_blocks, Real* of_factor, Real* of_values) const {
    const Evolution e = evolution;
    for (Index k = 0; k * kLanes < block.length; ++k) {
      const Index count = block.length - k * kLanes;
      const Pack* packs = blocks + k;
      const Pack own = packs[block.offset];
      Pack gradient = std::exchange(of_blocks[block.offset + k], Pack{}) + 2 * of_row[block.place] * own;
      for (Index other = block.previous; other >= 0; other = e.blocks.items[other].previous) {
        const Index offset = e.blocks.items[other].offset;
        const Real weight = of_row[e.blocks.items[other].place];
        gradient += weight * packs[offset];
        of_blocks[offset + k] += weight * own;
      }
      e.for_entries(block, [&](Index entry) {
        const Index at = e.entries.items[entry].source * width + block.column + k * kLanes;
        store(of_factor + at, load(of_factor + at, count) + e.values[entry] * gradient, count);
        if (of_values != nullptr) of_values[entry] += total(gradient * load(factor + at, count));
      });
    }
  }
};

}  // namespace torchffbs
