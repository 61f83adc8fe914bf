// The functions that Python calls, with pointers that it has checked. Each returns false if memory ran out.
//
// A matrix is (rows, width), vectors are (rows, columns), and "each" marks an array with one of these for each step.
// blocks/interface.py has the formulas.
#include "reverse.hpp"
#include "substitution.hpp"
#include "sweeps.hpp"
#ifdef TORCHFFBS_DOUBLE  // covariances are always evaluated in double precision
#include "convolution.hpp"
#include "radial.hpp"
#include "triangles.hpp"
#endif

namespace torchffbs {
namespace {

template <class Work>
bool guarded(Work work) noexcept {
  try {
    work();
  } catch (const std::bad_alloc&) {
    return false;
  }
  return true;
}

template <class Work>
bool on_columns(Index columns, Work work) noexcept {
  return guarded([&] {
    if (columns == 1) return work(Columns<Real, One>{});
    return columns <= kFewColumns ? work(Columns<Real>{columns}) : work(Columns<Pack>{columns});
  });
}

// Step t's part of an array that may be null.
template <class Number>
Number* part(Number* array, Index t, Index size) {
  return array == nullptr ? nullptr : array + t * size;
}

// A walk repeats its work on the rows above the cut, so their blocks are made beforehand.
Moved move_factor(const Forest& forest, const Evolution& e, const Real* factor, Pack* blocks) {
  const Moved moved{e, factor, blocks, forest.width};
  for_each(forest, {0, forest.levels[forest.cut].start}, kRowsInRun,
           [&](Index i) { moved.compute_blocks({i, i + 1}); });
  return moved;
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

// 2 if this processor runs the AVX-512 build, 1 if it runs the AVX2 build, and else 0.
int widest_instructions() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") ? 2 : 1;
#else
  return 0;
#endif
}

Index lanes() { return kLanes; }

bool cholesky_factor(const Forest* forest, double jitter, const Real* covariance, Real* factor) {
  return guarded([&] { walk<Cholesky>(*forest, Forecast{nullptr, covariance, static_cast<Real>(jitter)}, factor); });
}

bool cholesky_adjoint(const Forest* forest, double jitter, const Real* covariance, const Real* factor,
                      const Real* of_factor, Real* of_covariance) {
  return guarded([&] {
    walk<Whiten>(*forest, Gradient{factor, {of_factor, nullptr}, nullptr, of_covariance});
    walk<Retreat>(*forest, Forecast{nullptr, covariance, static_cast<Real>(jitter)},
                  Adjoint{nullptr, nullptr, nullptr, of_covariance, of_covariance, nullptr, nullptr, nullptr});
  });
}

bool advance(const Forest* forest, const Evolution* e, Index steps, double jitter,  //
             const Real* start, const Real* innovation,                             // matrices
             const Real* precisions, Real* variances, Real* gains,                  // each (rows,)
             Real* factors, Real* forecasts,                                        // each a matrix; may be null
             Real* roots, Pack* blocks) {                                           // buffers
  return guarded([&] {
    const Index rows = forest->rows, size = rows * forest->width;
    for (Index t = 0; t < steps; ++t) {
      const Moved moved = move_factor(*forest, *e, t == 0 ? start : factors + (t - 1) * size, blocks);
      const Update update{precisions + t * rows, factors + t * size,       variances + t * rows,
                          gains + t * rows,      part(forecasts, t, size), roots};
      walk<Eliminate>(*forest, Forecast{&moved, innovation, static_cast<Real>(jitter)}, update);
      if (forest->depth > 1) walk<Substitute>(*forest, update);
    }
  });
}

bool advance_adjoint(const Forest* forest, const Evolution* e, Index steps, double jitter,  //
                     const Real* start, const Real* innovation, const Real* of_last,  // matrices; the last may be null
                     const Real* factors, const Real* of_factors,      // each a matrix; the second may be null
                     const Real* forecasts, const Real* of_forecasts,  // the same, or null
                     const Real* of_log_gains, Real* of_precisions,    // each (rows,); the second may be null
                     Real* of_start, Real* of_innovation,              // matrices
                     Real* of_values,                                  // (entries,) of zeros, or null
                     Real* spare, Real* of_own, Pack* blocks, Pack* of_blocks) {  // buffers; the last of zeros
  return guarded([&] {
    const Index rows = forest->rows, width = forest->width, size = rows * width;
    for (Index t = steps - 1; t >= 0; --t) {
      const bool is_last = t == steps - 1;
      Real* of_forecast = is_last ? of_innovation : spare;
      const Real *posterior = factors + t * size, *of_gains = of_log_gains + t * rows;
      walk<Whiten>(
          *forest,
          Gradient{posterior, {part(of_factors, t, size), is_last ? of_last : of_start}, of_gains, of_forecast});
      if (of_forecasts != nullptr) {
        walk<Whiten>(*forest, Gradient{forecasts + t * size, {of_forecasts + t * size, nullptr}, nullptr, of_start});
      }
      const Moved moved = move_factor(*forest, *e, t == 0 ? start : posterior - size, blocks);
      walk<Retreat>(*forest, Forecast{&moved, innovation, static_cast<Real>(jitter)},
                    Adjoint{posterior, of_forecast, of_gains, of_forecasts == nullptr ? nullptr : of_start, of_forecast,
                            part(of_precisions, t, rows), of_own, of_blocks});
      moved.adjoint(*forest, of_forecast, of_own, of_blocks, of_start, of_values);
      if (is_last) continue;
      for_each(*forest, {0, rows}, kRowsInRun,
               [&](Index i) { add_scaled(of_innovation + i * width, 1, spare + i * width, width); });
    }
  });
}

// out = L x, or L' x, for each step. The factors lie `factor_step` apart, which is 0 if all steps share one.
bool factor_times(const Forest* forest, Index steps, Index columns, Index factor_step, Index transposed,
                  const Real* factors, const Real* vectors, Real* out) {
  return on_columns(columns, [&](auto c) {
    using Number = typename decltype(c)::Entry;
    for (Index t = 0, size = forest->rows * columns; t < steps; ++t) {
      const Real *factor = factors + t * factor_step, *x = vectors + t * size;
      Real* y = out + t * size;
      const auto source = [=](Index row, Number* to) { c.for_places(row, [&](auto p) { to[p.index] = p.get(x); }); };
      const auto sink = [=](Index row, const Number* from) {
        c.for_places(row, [&](auto p) { p.put(y, from[p.index]); });
      };
      if (transposed != 0) {
        walk<Transposed<decltype(c), EveryRow, decltype(source)>>(*forest, c, factor, EveryRow{}, source, y);
      } else {
        walk<Product<decltype(c), EveryRow, decltype(sink)>>(*forest, c, factor, x, EveryRow{}, sink);
      }
    }
  });
}

bool outer(const Forest* forest, Index steps, Index columns, const Real* left, const Real* right, Real* out) {
  return guarded([&] {
    for (Index t = 0, size = forest->rows * columns; t < steps; ++t) {
      walk<Outer>(*forest, columns, left + t * size, right + t * size, out + t * forest->rows * forest->width);
    }
  });
}

bool evolution_times(const Forest* forest, const Evolution* e, Index columns, Index transposed, const Real* x,
                     Real* out) {
  return on_columns(columns, [&](auto c) { move(*forest, *e, transposed != 0, c, x, nullptr, out); });
}

// x is (1 + steps, rows, columns).
bool evolution_accumulate(const Forest* forest, const Evolution* e, Index steps, Index columns, Index transposed,
                          Real* x) {
  return on_columns(columns, [&](auto c) {
    for (Index t = 0, size = forest->rows * columns; t < steps; ++t) {
      const Real* from = x + (transposed != 0 ? steps - t : t) * size;
      Real* to = x + (transposed != 0 ? steps - t - 1 : t + 1) * size;
      move(*forest, *e, transposed != 0, c, from, to, to);
    }
  });
}

// The sum over the steps of left right', at the entries of E.
bool evolution_outer(const Forest* forest, const Evolution* e, Index steps, Index columns, const Real* left,
                     const Real* right, Real* out) {
  return on_columns(columns, [&](auto c) {
    for_each(*forest, {0, forest->rows}, kRowsInRun, [&](Index row) {
      for (Index k = e->entries.starts[row]; k < e->entries.starts[row + 1]; ++k) {
        Real sum = 0;
        for (Index t = 0; t < steps; ++t) {
          const Real* a = left + (t * forest->rows + row) * columns;
          const Real* b = right + (t * forest->rows + e->entries.items[k].source) * columns;
          sum += c.kSingle ? *a * *b : dot(a, b, columns);
        }
        out[k] = sum;
      }
    });
  });
}

bool sweep_forward(const Forest* forest, const Evolution* e, Index steps, Index columns,
                   Index forcing_step,                                         // 0 if all steps share the forcing
                   const Real* factors, const Real* precisions,                // each a matrix; each (rows,)
                   const Real* start,                                          // vectors
                   const Real* forcing, const Real* data, const Real* pushes,  // each vectors, or null
                   Real* means, Real* weighted_residuals, Real* errors) {      // each vectors; the last may be null
  return on_columns(columns, [&](auto c) {
    for (Index t = 0, rows = forest->rows, size = rows * columns; t < steps; ++t) {
      step_forward(*forest, *e, c,
                   {factors + t * rows * forest->width, precisions + t * rows, t == 0 ? start : means + (t - 1) * size,
                    part(forcing, t, forcing_step), part(data, t, size), part(pushes, t, size), means + t * size,
                    weighted_residuals + t * size, part(errors, t, size)});
    }
  });
}

bool sweep_backward(const Forest* forest, const Evolution* e, Index steps, Index columns,
                    Index carried_step,                           // 0 if only the last q is kept
                    const Real* factors, const Real* precisions,  // each a matrix; each (rows,)
                    const Real* later,                            // vectors, or null
                    const Real* pushes, Real* means,              // each vectors, or null
                    Real* weighted_residuals, Real* carried,      // each vectors
                    Real* earlier) {                              // vectors
  return on_columns(columns, [&](auto c) {
    for (Index t = steps - 1, rows = forest->rows, size = rows * columns; t >= 0; --t) {
      step_backward(*forest, *e, c,
                    {factors + t * rows * forest->width, precisions + t * rows, t == steps - 1 ? later : earlier,
                     part(pushes, t, size), part(means, t, size), weighted_residuals + t * size,
                     carried + t * carried_step, earlier});
    }
  });
}

// `carried` holds what the sweep brings, unless `is_start`. It takes turns with `spare`, which ends with the result if
// the number of steps is odd.
bool weigh(const Forest* forest, const Evolution* e, Index steps, Index columns, Index backward, Index is_start,
           const Real* factors, const Real* precisions,  // each a matrix; each (rows,)
           const std::int32_t* value_of_row,             // each (rows,)
           Real* values,                                 // (m, columns)
           Real* carried, Real* spare) {                 // vectors
  return on_columns(columns, [&](auto c) {
    for (Index done = 0, rows = forest->rows; done < steps; ++done, std::swap(carried, spare)) {
      const Index t = backward != 0 ? steps - 1 - done : done;
      const bool is_first = is_start != 0 && done == 0;
      const ValuesStep step{
          factors + t * rows * forest->width, precisions + t * rows, value_of_row + t * rows, values, carried, spare};
      if (backward != 0) {
        weigh_backward(*forest, *e, c, step, is_first);
      } else {
        weigh_forward(*forest, *e, c, step, is_first);
      }
    }
  });
}

#ifdef TORCHFFBS_DOUBLE
// The weights are (trees, size, count), and the vectors (trees, fields, size, columns). Given (trees, size) variances,
// it makes both solves with those between them.
bool substitute(const Forest* forest, const Graph* graph, Index trees, Index fields, Index columns, Index transposed,
                const Real* weights, const Real* variances, const Real* x, Real* out) {
  return guarded([&] {
    const Index sides = fields * columns, packs = (sides + kLanes - 1) / kLanes;
    share_out(*forest, trees * packs, [&](Index task) {
      const Index tree = task / packs, first = task % packs * kLanes, start = tree * sides * graph->size;
      const auto solve = first + 1 == sides ? substitute_lanes<Real> : substitute_lanes<Pack>;
      const Solves solves{weights + tree * graph->size * graph->count, part(variances, tree, graph->size),
                          transposed != 0};
      solve(*graph, solves, {first, std::min(first + kLanes, sides)}, columns, x + start, out + start);
    });
  });
}

// The vectors are (fields, size, columns). `spare` has room for `at_once` of them while they are half transformed.
bool convolve(const Forest* forest, const Torus* torus, Index fields, Index size, Index columns, Index at_once,
              const Real* x, Real* out, Complex* spare) {
  return guarded([&] {
    const Convolution convolution(*torus);
    for (Index first = 0; first < fields * columns; first += at_once) {
      // A task takes all these vectors, since they share their cache lines.
      const auto for_parts = [&](Index parts, auto work) {
        share_out(*forest, parts, [&](Index index) {
          for (Index side = first; side < std::min(first + at_once, fields * columns); ++side) {
            work(index, side / columns * size * columns + side % columns,
                 spare + (side - first) * convolution.half_size());
          }
        });
      };
      for_parts(convolution.strips, [&](Index strip, Index start, Complex* half) {
        convolution.transform_strip(strip, {x + start, columns}, half);
      });
      for_parts(convolution.bands,
                [&](Index band, Index /*start*/, Complex* half) { convolution.filter_band(band, half); });
      for_parts(convolution.strips, [&](Index strip, Index start, Complex* half) {
        convolution.restore_strip(strip, half, {out + start, columns});
      });
    }
  });
}

// The triangles and the inverses are (count, size (size + 1) / 2), and the others (count, size).
bool solve_triangles(const Forest* forest, Index count, Index size, const Real* triangles, const Real* added,
                     const Real* b, Real* inverses, Real* x, Real* pivots) {
  return guarded([&] {
    const Systems systems{count, size, triangles, added, b, inverses, x, pivots};
    share_out(*forest, (count + kLanes - 1) / kLanes, [&](Index task) { solve_systems(systems, task * kLanes); });
  });
}

bool radial(const Forest* forest, const Radial* terms, Real* matrix) {
  return guarded([&] { walk<Correlate<false>>(*forest, *terms, matrix, nullptr); });
}

bool radial_adjoint(const Forest* forest, const Radial* terms, Real* of_matrix, Real* of_parameters) {
  return guarded([&] { walk<Correlate<true>>(*forest, *terms, of_matrix, of_parameters); });
}
#endif

}  // extern "C"
#pragma GCC visibility pop

}  // namespace torchffbs
