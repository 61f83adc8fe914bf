// The sparse part of the forecast F F' + Q, where F = E L, and its adjoint. index_lists.py explains the terms.
#pragma once

#include "walk.hpp"

namespace torchffbs {

struct Entry {
  std::int32_t source;  // its column of E
  std::int32_t common;  // the columns that the paths of its row and of its source share
  std::int32_t joined;  // the same for its source and the source of the row's entry before it; 0 for a row's first
};

struct Reader {  // an entry, as its source sees it
  std::int32_t row, entry;
};

struct Block {                  // F[row, w], for a node w that is not on the row's path
  std::int32_t row, place;      // the row, and the column that holds its diagonal
  std::int32_t entry;           // the first of the row's entries whose sources lie in w or below it
  std::int32_t column, length;  // the knots of w
  std::int32_t offset;          // where its numbers lie in the buffer of blocks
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
  Lists<Entry> entries;          // by row
  Lists<Reader> readers;         // by source
  Lists<Block> blocks;           // by row
  Lists<std::int32_t> by_node;   // the blocks of each node w
  Lists<std::int32_t> overhead;  // those of them whose row is an ancestor of w
  Index is_diagonal;

  // Calls visit(entry) for the entries that make a block.
  template <class Visit>
  void for_entries(const Block& block, Visit visit) const {
    visit(block.entry);
    for (Index e = block.entry + 1; entries.items[e].joined > block.column; ++e) visit(e);
  }
};

// F for one step.
struct Moved {
  const Evolution& evolution;
  const Real* factor;  // L: (rows, width)
  Real* blocks;        // the buffer of blocks
  Index width;

  void compute_blocks(Span rows) const {
    const Evolution& e = evolution;
    for (Index b = e.blocks.starts[rows.begin]; b < e.blocks.starts[rows.end]; ++b) {
      const Block block = e.blocks.items[b];
      for (Index k = 0; k < block.length; k += kLanes) {
        Pack sum{};
        e.for_entries(block, [&](Index entry) {
          sum += e.values[entry] * load(factor + e.entries.items[entry].source * width + block.column + k,
                                        block.length - k);
        });
        store(blocks + block.offset + k, sum, block.length - k);
      }
    }
  }

  // Calls visit(lane, block) for each block of F[A, v] that is not zero.
  template <class Visit>
  void for_overhead(const Lanes& nodes, Visit visit) const {
    nodes.for_lanes([&](Index lane) {
      const Span list = evolution.overhead.of(nodes.level().first_node + nodes.index[lane]);
      for (Index b = list.begin; b < list.end; ++b) visit(lane, evolution.blocks.items[evolution.overhead.items[b]]);
    });
  }

  // Extends the path matrix F from [A, A] to [P, P], and adds (F F')[v, P] to S.
  void add_forecast(const Matrix& s, const Matrix& f, const Lanes& nodes) const {
    const Evolution e = evolution;
    const Span v = nodes.own();
    gather_rows(f, nodes, [e, factor = factor, width = width](Index row, Index column, Index /*count*/) {
      Pack sum{};
      for (Index k = e.entries.starts[row]; k < e.entries.starts[row + 1]; ++k) {
        const Entry entry = e.entries.items[k];
        sum += e.values[k] * load(factor + entry.source * width + column, entry.common - column);
      }
      return sum;
    });
    if (nodes.depth >= nodes.forest.cut) {
      nodes.for_lanes([&](Index lane) { compute_blocks({nodes.row(lane, v.begin), nodes.row(lane, v.end)}); });
    }
    clear(f, nodes.above(), v);
    for_overhead(nodes, [&](Index lane, const Block block) {
      for (Index k = 0; k < block.length; ++k) f(block.place, v.begin + k)[lane] = blocks[block.offset + k];
    });
    // The terms of the nodes off the path, each a product of two blocks.
    nodes.for_lanes([&](Index lane) {
      for (Index b = e.blocks.starts[nodes.row(lane, v.begin)]; b < e.blocks.starts[nodes.row(lane, v.end)]; ++b) {
        const Block block = e.blocks.items[b];
        Pack* row = &s(block.place, 0);
        for (Index other = b; other >= 0; other = e.blocks.items[other].previous) {
          const Block& partner = e.blocks.items[other];
          row[partner.place][lane] += dot(blocks + block.offset, blocks + partner.offset, block.length);
        }
      }
    });
    add(s, f, f.t(), v, nodes.path(), nodes.path());
  }

  // The gradient of L, and its share of that of E's values if those are not null.
  //
  // of_forecast, (rows, width), is the gradient of the lower triangle of F F'. of_own is that of F on each row's path.
  // of_blocks holds the gradient of the blocks through F[A, v], and is left at zero.
  void adjoint(const Forest& forest, const Real* of_forecast, const Real* of_own, Real* of_blocks, Real* of_factor,
               Real* of_values) const {
    const Evolution& e = evolution;
    for_each(forest, {0, forest.rows}, kRowsInRun, [&](Index source) {
      const Span list = e.readers.of(source);
      for (Index column = 0; column < width; column += kLanes) {
        Pack sum{};
        for (Index k = list.begin; k < list.end; ++k) {
          const auto [row, entry] = e.readers.items[k];
          sum += e.values[entry] * load(of_own + row * width + column, e.entries.items[entry].common - column);
        }
        store(of_factor + source * width + column, sum, width - column);
      }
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
        for (Index k = list.end - 1; k >= list.begin; --k) {  // so a block's later partners come before it
          const Block block = e.blocks.items[e.by_node.items[k]];
          block_adjoint(block, of_forecast + block.row * width, of_blocks, of_factor, of_values);
        }
      });
    }
  }

  void block_adjoint(const Block& block, const Real* of_row, Real* of_blocks, Real* of_factor, Real* of_values) const {
    const Evolution& e = evolution;
    for (Index k = 0; k < block.length; k += kLanes) {
      const Index count = block.length - k;
      const Pack own = load(blocks + block.offset + k, count);
      Pack gradient = load(of_blocks + block.offset + k, count) + 2 * of_row[block.place] * own;
      for (Index other = block.previous; other >= 0; other = e.blocks.items[other].previous) {
        const Index offset = e.blocks.items[other].offset + k;
        const Real weight = of_row[e.blocks.items[other].place];
        gradient += weight * load(blocks + offset, count);
        store(of_blocks + offset, load(of_blocks + offset, count) + weight * own, count);
      }
      store(of_blocks + block.offset + k, Pack{}, count);
      e.for_entries(block, [&](Index entry) {
        const Index at = e.entries.items[entry].source * width + block.column + k;
        store(of_factor + at, load(of_factor + at, count) + e.values[entry] * gradient, count);
        if (of_values != nullptr) of_values[entry] += total(gradient * load(factor + at, count));
      });
    }
  }
};

}  // namespace torchffbs
