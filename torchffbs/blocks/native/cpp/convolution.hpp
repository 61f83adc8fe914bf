// Products with a stationary covariance on a plane lattice, as convolutions on a torus that holds it.
//
// The lattice's rows are transformed first, two packs of them at a time as the real and the imaginary part. Of a real
// row only half the frequencies need be kept. Those are then transformed down the columns, a pack of them at a time.
// No row of padding is transformed, and each line is in the cache from its first stage to its last.
#pragma once

#include "fourier.hpp"
#include "walk.hpp"

namespace torchffbs {

struct Torus {
  const std::int32_t* locations;  // (rows, columns): that in each cell of the lattice, or -1
  const Real* spectrum;           // (bands, torus_rows, kLanes), divided by the torus's cells
  Index rows, columns, torus_rows, torus_columns;
};

// One vector of an array (fields, size, columns).
template <class Number>
struct Strided {
  Number* first;
  Index step;
};

class Convolution {
 public:
  explicit Convolution(const Torus& torus)
      : strips((torus.rows + 2 * kLanes - 1) / (2 * kLanes)),
        bands(torus.torus_columns / 2 / kLanes + 1),
        torus_(torus),
        along_(torus.torus_columns),
        down_(torus.torus_rows) {}

  // A strip is two packs of the lattice's rows, and a band is a pack of frequencies along them.
  const Index strips, bands;

  // How many entries a vector has while it is half transformed: a band's rows lie together.
  [[nodiscard]] Index half_size() const { return bands * strips * 2 * kLanes; }

  void transform_strip(Index strip, Strided<const Real> x, Complex* half) const {
    Complex* line = new_line(along_.size);
    std::fill_n(line, along_.size, Complex{});
    for_cells(strip, [&](Index column, Index lane, Index location) {
      reinterpret_cast<Real*>(line + column)[lane] = x.first[location * x.step];
    });
    along_.scramble(line);
    for (Index band = 0; band < bands; ++band) {
      std::array<Square, 4> parts{};  // the real and imaginary parts of the upper rows, and of the lower
      for_frequencies(band, [&](Index k, Index at, Index mirror) {
        const Complex z = line[at] * Real{0.5}, w = line[mirror].conjugate() * Real{0.5};
        const Complex upper = z + w, lower = (w - z).times_i();
        parts[0][k] = upper.re, parts[1][k] = upper.im, parts[2][k] = lower.re, parts[3][k] = lower.im;
      });
      for (Square& part : parts) transpose(part);
      Complex* rows = half + (band * strips + strip) * 2 * kLanes;
      for (Index i = 0; i < kLanes; ++i) {
        rows[i] = {parts[0][i], parts[1][i]};
        rows[kLanes + i] = {parts[2][i], parts[3][i]};
      }
    }
  }

  void filter_band(Index band, Complex* half) const {
    Complex *line = new_line(down_.size), *rows = half + band * strips * 2 * kLanes;
    std::copy_n(rows, torus_.rows, line);
    std::fill(line + torus_.rows, line + down_.size, Complex{});
    down_.scramble(line);
    const Real* spectrum = torus_.spectrum + band * down_.size * kLanes;
    for (Index f = 0; f < down_.size; ++f) {
      Complex& z = line[down_.position[f]];
      z = z * load(spectrum + f * kLanes, kLanes);
    }
    down_.unscramble(line);
    for (Index i = 0; i < torus_.rows; ++i) rows[i] = line[down_.reflected(i)];
  }

  void restore_strip(Index strip, const Complex* half, Strided<Real> out) const {
    Complex* line = new_line(along_.size);
    for (Index band = 0; band < bands; ++band) {
      const Complex* rows = half + (band * strips + strip) * 2 * kLanes;
      std::array<Square, 4> parts;
      for (Index i = 0; i < kLanes; ++i) {
        parts[0][i] = rows[i].re, parts[1][i] = rows[i].im;
        parts[2][i] = rows[kLanes + i].re, parts[3][i] = rows[kLanes + i].im;
      }
      for (Square& part : parts) transpose(part);
      for_frequencies(band, [&](Index k, Index at, Index mirror) {
        const Complex upper{parts[0][k], parts[1][k]}, lower{parts[2][k], parts[3][k]};
        line[mirror] = upper.conjugate() + lower.conjugate().times_i();
        line[at] = upper + lower.times_i();
      });
    }
    along_.unscramble(line);
    for_cells(strip, [&](Index column, Index lane, Index location) {
      out.first[location * out.step] = reinterpret_cast<const Real*>(line + along_.reflected(column))[lane];
    });
  }

 private:
  static Complex* new_line(Index size) {
    thread_local std::vector<Complex> memory;
    memory.resize(std::max<std::size_t>(memory.size(), size));
    return memory.data();
  }

  // Calls visit(column, lane, location) for a strip's cells. The lanes count on from the real part into the imaginary.
  template <class Visit>
  void for_cells(Index strip, Visit visit) const {
    const Index first_row = strip * 2 * kLanes, rows = std::min(2 * kLanes, torus_.rows - first_row);
    const Index columns = torus_.columns;
    const std::int32_t* locations = torus_.locations + first_row * columns;
    constexpr Index kAtOnce = 64;  // columns, whose entries of the line stay in the nearest cache
    for (Index first = 0; first < columns; first += kAtOnce) {
      for (Index lane = 0; lane < rows; ++lane) {
        for (Index column = first, end = std::min(first + kAtOnce, columns); column < end; ++column) {
          const Index location = locations[lane * columns + column];
          if (location >= 0) visit(column, lane, location);
        }
      }
    }
  }

  // Calls visit(lane, at, mirror) with the positions in a line of each of a band's frequencies, and of its negative.
  template <class Visit>
  void for_frequencies(Index band, Visit visit) const {
    for (Index k = 0, f = band * kLanes; k < kLanes && 2 * f <= along_.size; ++k, ++f) {
      visit(k, along_.position[f], along_.position[along_.reflected(f)]);
    }
  }

  const Torus torus_;
  const Fourier along_, down_;
};

}  // namespace torchffbs
