// A sum of Matérn and squared-exponential covariances on the pattern, and its adjoint. Lanes lie along a row.
#pragma once

#include "vectors.hpp"

namespace torchffbs {

// exp(-x) for x >= 0, in double precision.
inline Pack decay(Pack x) {
  constexpr Real kLargest = 700, kShift = 0x1.8p52, kLog2High = 0x1.62e42feep-1, kLog2Low = 0x1.a39ef35793c76p-33;
  constexpr int kTerms = 14, kMantissa = std::numeric_limits<Real>::digits - 1;
  // -x = k log 2 + r. Adding kShift rounds k, and leaves it in the last bits.
  const Pack shifted = kShift - x * static_cast<Real>(1 / (kLog2High + kLog2Low));
  const Pack k = shifted - kShift;
  const Pack r = -x - k * kLog2High - k * kLog2Low;
  // exp(r) by its Taylor series
  std::array<Real, kTerms> taylor{1};
#pragma GCC unroll 16
  for (int n = 1; n < kTerms; ++n) taylor[n] = taylor[n - 1] / static_cast<Real>(n);
  Pack series{};
#pragma GCC unroll 16
  for (int n = kTerms - 1; n >= 0; --n) series = series * r + taylor[n];
  // 2^k, built from its exponent bits
  const Bits power = ((reinterpret_cast<Bits>(shifted) + 1023) & 0x7FF) << kMantissa;
  return x > kLargest ? Pack{} : series * reinterpret_cast<Pack>(power);
}

struct Radial {
  const Real* points;          // (rows of one tree, dimensions), with NaN in spare rows
  const Real* parameters;      // (trees, terms, 1 + dimensions): a variance, and a weight for each squared difference
  const std::int64_t* orders;  // (terms,): twice the smoothness, or 0 for the squared exponential
  const Real* loadings;        // (rows of one tree, fields): each state is these times the fields at its point
  const Real* mixings;         // (terms, fields, fields): each term's covariance between the fields
  Index trees, dimensions, terms, fields;  // without any fields, a state is the plain sum of the terms
};

// The correlation at a weighted squared distance, and its derivative by that.
template <bool kWithSlope>
std::pair<Pack, Pack> correlation(Index order, Pack squared) {
  const Pack s = order == 0 ? squared : sqrt(squared);
  const Pack e = decay(s);
  if (order == 0) return {e, -e};
  if (order == 1) return {e, kWithSlope ? (s > 0 ? e / (-2 * s) : Pack{}) : Pack{}};
  if (order == 3) return {(1 + s) * e, e / -2};
  return {(1 + s + squared * static_cast<Real>(1.0 / 3)) * e, (1 + s) * e * static_cast<Real>(-1.0 / 6)};
}

// Writes the lower triangle to `matrix`. The adjoint reads its gradient there instead, and writes that of the
// parameters, one set for each root.
template <bool kAdjoint>
class Correlate : public Pass<1> {
 public:
  Correlate(const Forest& forest, const Radial& radial, Real* matrix, Real* of_parameters)
      : radial_(radial),
        size_(radial.terms * (1 + radial.dimensions)),
        scratch_(2, radial.dimensions + radial.fields, std::max(forest.width / kLanes + 1, size_)),
        path_(scratch_.matrix(Shape::kFull)),
        sums_(scratch_.matrix(Shape::kFull).data),
        mixed_(radial.terms * radial.fields),
        is_constant_(radial.terms),
        matrix_(matrix),
        of_parameters_(of_parameters) {}

  void enter(const Node& node) {
    const Level& level = node.level();
    const Index first = level.start / radial_.trees + node.index[0] % (level.nodes / radial_.trees) * level.knots;
    for (Index i = node.own().begin; i < node.own().end; ++i) {
      const Index row = first + i - level.above, dimensions = radial_.dimensions, fields = radial_.fields;
      for (Index d = 0; d < dimensions; ++d) path_(d, i / kLanes)[i % kLanes] = radial_.points[row * dimensions + d];
      for (Index f = 0; f < fields; ++f) loading(f, i / kLanes)[i % kLanes] = radial_.loadings[row * fields + f];
    }
    if (node.depth == 0) std::fill_n(sums_, size_, Pack{});
  }

  void leave(const Node& node) {
    const Index width = node.forest.width;
    const Real* parameters = radial_.parameters + node.index[0] / (node.level().nodes / radial_.trees) * size_;
    for (Index term = 0; term < radial_.terms; ++term) {
      const Real* weights = parameters + term * (1 + radial_.dimensions) + 1;
      is_constant_[term] = std::all_of(weights, weights + radial_.dimensions, [](Real w) { return w == 0; }) ? 1 : 0;
    }
    for (Index i = node.own().begin; i < node.own().end; ++i) {
      Real* row = matrix_ + node.row(0, i) * width;
      mix(i);
      for (Index j = 0; j < (kAdjoint ? i + 1 : width); j += kLanes) {
        const Pack values = j > i ? Pack{} : entries(parameters, i, j, kAdjoint ? load(row + j, i + 1 - j) : Pack{});
        if constexpr (!kAdjoint) store(row + j, values, width - j);
      }
    }
    for (Index k = 0; kAdjoint && node.depth == 0 && k < size_; ++k) {
      of_parameters_[node.index[0] * size_ + k] = total(sums_[k]);
    }
  }

  template <class Visit>
  void for_sums(Span /*above*/, Visit visit) {
    for (Index k = 0; kAdjoint && k < size_; ++k) visit(sums_[k]);
  }

 private:
  [[nodiscard]] Pack& loading(Index field, Index pack) const { return path_(radial_.dimensions + field, pack); }

  // Sets `mixed_` for row i.
  void mix(Index i) {
    const Index fields = radial_.fields;
    for (Index k = 0; k < radial_.terms * fields; ++k) {
      mixed_[k] = 0;
      for (Index f = 0; f < fields; ++f)
        mixed_[k] += radial_.mixings[k * fields + f] * loading(f, i / kLanes)[i % kLanes];
    }
  }

  // The entries of row i from column j on. The adjoint adds their share to the sums.
  Pack entries(const Real* parameters, Index i, Index j, Pack gradient) {
    Pack columns{};
    for (Index lane = 0; lane < kLanes; ++lane) columns[lane] = static_cast<Real>(lane);
    const auto difference = [&](Index d) { return path_(d, j / kLanes) - path_(d, i / kLanes)[i % kLanes]; };
    const Pack first = difference(0);
    const Bits is_real = (columns <= static_cast<Real>(i - j)) & (first * first >= 0);  // false for NaN
    const auto square = [&](Index d) { return is_real ? difference(d) * difference(d) : Pack{}; };
    gradient = is_real ? gradient : Pack{};
    Pack sum{};
    for (Index term = 0, at = 0; term < radial_.terms; ++term, at += 1 + radial_.dimensions) {
      const Real* mixed = mixed_.data() + term * radial_.fields;
      if (radial_.fields > 0 && std::all_of(mixed, mixed + radial_.fields, [](Real x) { return x == 0; })) continue;
      Pack share = Pack{} + (radial_.fields > 0 ? 0.0 : 1.0);
      for (Index f = 0; f < radial_.fields; ++f) share += is_real ? mixed[f] * loading(f, j / kLanes) : Pack{};
      Pack squared{};
      for (Index d = 0; d < radial_.dimensions; ++d) squared += parameters[at + 1 + d] * square(d);
      const bool is_constant = !kAdjoint && is_constant_[term] != 0;
      const auto [value, slope] =
          is_constant ? std::pair{Pack{} + 1, Pack{}} : correlation<kAdjoint>(radial_.orders[term], squared);
      sum += parameters[at] * share * value;
      if constexpr (kAdjoint) {
        sums_[at] += gradient * share * value;
        for (Index d = 0; d < radial_.dimensions; ++d)
          sums_[at + 1 + d] += parameters[at] * gradient * share * slope * square(d);
      }
    }
    return is_real ? sum : Pack{};
  }

  const Radial radial_;
  Index size_;
  Scratch scratch_;
  Matrix path_;  // the coordinates of P, one row for each axis, and then its loadings
  Pack* sums_;
  std::vector<Real> mixed_;         // (terms, fields): each mixing times the loadings of the current row
  std::vector<Index> is_constant_;  // (terms,): whether all weights of the current tree are zero
  Real *matrix_, *of_parameters_;
};

}  // namespace torchffbs
