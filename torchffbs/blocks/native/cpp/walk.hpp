// The forest of trees, and a depth-first walk through it on several threads.
//
// A matrix on the pattern is stored as (rows, width); see geometry/layout.py. For a node, v stands for its knots, A for
// its ancestors' and P = (A, v) for its path, each as a span of columns.
//
// At one level the forest is cut into strands: runs of siblings, with all their descendants. A task takes one strand in
// each lane, and the levels above the cut come last. The cut does not depend on the number of threads, and what the
// strands hand up is summed in their order, so no result does either.
#pragma once

#include <atomic>
#include <new>
#include <vector>

#include "dense.hpp"

namespace torchffbs {

struct Level {
  Index start, first_node, nodes, siblings, knots, above;
};

struct Forest {
  const Level* levels;
  Index depth, rows, width;
  Index cut, parts;  // the level at which strands start, and how many of them a parent's children make
  Index threads;
  void (*parallel)(void (*)(void*), void*, unsigned, unsigned);  // GOMP_parallel, from the runtime that torch loaded
};

// Calls work(task) for each task.
template <class Work>
void share_out(const Forest& forest, Index tasks, Work work) {
  std::atomic<Index> next{0};
  std::atomic<bool> failed{false};
  auto take = [&] {
    [[maybe_unused]] const FlushSubnormals flushing;
    try {
      for (Index task = next++; task < tasks; task = next++) work(task);
    } catch (const std::bad_alloc&) {
      failed = true;
    }
  };
  if (tasks > 1 && forest.threads > 1) {
    forest.parallel([](void* f) { (*static_cast<decltype(take)*>(f))(); }, &take, forest.threads, 0);
  } else {
    take();
  }
  if (failed) throw std::bad_alloc();
}

// Calls work(i) for each i of `all`, which tasks take in runs of `run`.
template <class Work>
void for_each(const Forest& forest, Span all, Index run, Work work) {
  share_out(forest, (all.size() + run - 1) / run, [&](Index task) {
    const Work mine = work;  // what it captured can then stay in registers
    for (Index i = all.begin + task * run, end = std::min(i + run, all.end); i < end; ++i) mine(i);
  });
}
constexpr Index kRowsInRun = 512;

// Nodes of one level that are worked on together, one in each lane. An idle lane has the index -1.
template <Index kCount>
struct Nodes {
  const Forest& forest;
  Index depth;
  std::array<Index, kCount> index;

  [[nodiscard]] const Level& level() const { return forest.levels[depth]; }
  [[nodiscard]] bool is_leaf() const { return depth == forest.depth - 1; }
  [[nodiscard]] Span above() const { return {0, level().above}; }
  [[nodiscard]] Span own() const { return {level().above, level().above + level().knots}; }
  [[nodiscard]] Span path() const { return {0, own().end}; }
  // The row of the forest that lies at column i of the lane's path, for i in v.
  [[nodiscard]] Index row(Index lane, Index i) const {
    return level().start + index[lane] * level().knots + i - level().above;
  }
  template <class Visit>
  void for_lanes(Visit visit) const {
    for (Index lane = 0; lane < kCount; ++lane) {
      if (index[lane] >= 0) visit(lane);
    }
  }
  // The nodes at another depth, from each lane's index here.
  template <class Map>
  [[nodiscard]] Nodes at(Index other, Map map) const {
    Nodes found{forest, other, index};
    for_lanes([&](Index lane) { found.index[lane] = map(index[lane]); });
    return found;
  }
};

// What a walk does at each node. A pass derives from this and hides the members that it needs.
//
// `enter` comes before a node's descendants. It may be repeated for the nodes above the cut, so it writes no result.
// `leave` comes after them, once. `for_sums(A, visit)` visits each pack in which descendants add up sums for A.
template <Index kWidth>
struct Pass {
  static constexpr Index kCount = kWidth;
  void enter(const Nodes<kCount>& /*nodes*/) {}
  template <class Visit>
  void for_sums(Span /*above*/, Visit /*visit*/) {}
};

// Visits `nodes` and their descendants above the depth `stop`, and calls at_stop(parents) in place of the rest.
template <class Work, class AtStop>
void visit_subtrees(Work& pass, const Nodes<Work::kCount>& nodes, Index stop, const AtStop& at_stop) {
  pass.enter(nodes);
  if (nodes.depth + 1 == stop) {
    at_stop(nodes);
  } else {
    const Index siblings = nodes.forest.levels[nodes.depth + 1].siblings;
    for (Index child = 0; child < siblings; ++child) {
      const auto children = nodes.at(nodes.depth + 1, [=](Index parent) { return parent * siblings + child; });
      visit_subtrees(pass, children, stop, at_stop);
    }
  }
  pass.leave(nodes);
}

// Runs the pass Work(forest, arguments...) over every node.
template <class Work, class... Arguments>
void walk(const Forest& forest, const Arguments&... arguments) {
  constexpr Index kCount = Work::kCount;
  const Level& cut = forest.levels[forest.cut];
  const Span above{0, cut.above};
  const Index parents = cut.nodes / cut.siblings;
  const Index strands = parents * forest.parts;
  const auto tasks_for = [](Index count) { return (count + kCount - 1) / kCount; };
  const auto in_lanes = [&](Index depth, Index task, Index count) {
    Nodes<kCount> nodes{forest, depth, {}};
    for (Index lane = 0; lane < kCount; ++lane) {
      nodes.index[lane] = task * kCount + lane < count ? task * kCount + lane : -1;
    }
    return nodes;
  };

  std::vector<std::vector<Pack>> handed_up(tasks_for(strands));
  share_out(forest, tasks_for(strands), [&](Index task) {
    Work pass(forest, arguments...);
    const Nodes<kCount> mine = in_lanes(forest.cut, task, strands);
    for (Index depth = 0; depth < forest.cut; ++depth) {
      pass.enter(mine.at(depth, [&](Index strand) { return strand / (strands / forest.levels[depth].nodes); }));
    }
    Index sums = 0;
    pass.for_sums(above, [&](Pack& sum) { sum = Pack{}, ++sums; });
    for (Index turn = 0; turn * forest.parts < cut.siblings; ++turn) {
      const auto nodes = mine.at(forest.cut, [&](Index strand) {
        const Index child = strand % forest.parts * cut.siblings / forest.parts + turn;
        return child < (strand % forest.parts + 1) * cut.siblings / forest.parts
                   ? strand / forest.parts * cut.siblings + child
                   : -1;
      });
      if (std::any_of(nodes.index.begin(), nodes.index.end(), [](Index index) { return index >= 0; })) {
        visit_subtrees(pass, nodes, forest.depth, [](const Nodes<kCount>& /*leaves*/) {});
      }
    }
    handed_up[task].reserve(sums);
    pass.for_sums(above, [&](const Pack& sum) { handed_up[task].push_back(sum); });
  });
  if (forest.cut == 0) return;

  const Index roots = forest.levels[0].nodes;
  share_out(forest, tasks_for(roots), [&](Index task) {
    Work pass(forest, arguments...);
    visit_subtrees(pass, in_lanes(0, task, roots), forest.cut, [&](const Nodes<kCount>& nodes) {
      nodes.for_lanes([&](Index lane) {
        for (Index strand = nodes.index[lane] * forest.parts; strand < (nodes.index[lane] + 1) * forest.parts;
             ++strand) {
          const Pack* next = handed_up[strand / kCount].data();
          if constexpr (kCount == 1) {
            pass.for_sums(above, [&](Pack& sum) { sum += *next++; });
          } else {
            pass.for_sums(above, [&](Pack& sum) { sum[lane] += (*next++)[strand % kCount]; });
          }
        }
      });
    });
  });
}

}  // namespace torchffbs
