// The discrete Fourier transform of a line of complex packs, in place. Each lane is a line of its own.
//
// A convolution does not care in which order its frequencies lie, so nothing is ever sorted. `scramble` leaves the
// frequency f at position[f], and `unscramble` takes its input from there. Both have the sign of a forward transform.
// So one after the other gives the line back, times its size and reflected: entry i is at `reflected(i)`.
#pragma once

#include <vector>

#include "lanes.hpp"

namespace torchffbs {

struct Complex {
  Pack re, im;
  Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
  Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
  template <class Factor>
  Complex operator*(Factor x) const {
    return {re * x, im * x};
  }
  [[nodiscard]] Complex times_i() const { return {-im, re}; }
  [[nodiscard]] Complex conjugate() const { return {re, -im}; }
};

struct Root {  // of unity
  Real re, im;
  [[nodiscard]] Complex turn(Complex z) const { return {z.re * re - z.im * im, z.re * im + z.im * re}; }
};

// The transform of kRadix numbers. `one` is exp(-2 pi i / kRadix), and `two` its square.
template <Index kRadix>
[[gnu::always_inline]] inline std::array<Complex, kRadix> butterfly(const std::array<Complex, kRadix>& x, Root one,
                                                                    Root two) {
  if constexpr (kRadix == 2) {
    return {x[0] + x[1], x[0] - x[1]};
  } else if constexpr (kRadix == 4) {
    const Complex even = x[0] + x[2], odd = x[1] + x[3], low = x[0] - x[2], high = (x[1] - x[3]).times_i();
    return {even + odd, low - high, even - odd, low + high};
  } else if constexpr (kRadix == 3) {
    const Complex sum = x[1] + x[2], cosines = x[0] + sum * one.re;
    const Complex sines = ((x[1] - x[2]) * one.im).times_i();
    return {x[0] + sum, cosines + sines, cosines - sines};
  } else {
    const Complex outer = x[1] + x[4], inner = x[2] + x[3], across = x[1] - x[4], between = x[2] - x[3];
    const Complex first = x[0] + outer * one.re + inner * two.re, second = x[0] + outer * two.re + inner * one.re;
    const Complex first_sines = (across * one.im + between * two.im).times_i();
    const Complex second_sines = (across * two.im - between * one.im).times_i();
    return {x[0] + outer + inner, first + first_sines, second + second_sines, second - second_sines,
            first - first_sines};
  }
}

// The transforms of lines of one size, whose prime factors must be 2, 3 and 5.
class Fourier {
 public:
  explicit Fourier(Index length) : size(length), position(length), roots_(length) {
    for (Index f = 0; f < size; ++f) {
      const double angle = -2 * std::acos(-1.0) * static_cast<double>(f) / static_cast<double>(size);
      roots_[f] = {static_cast<Real>(std::cos(angle)), static_cast<Real>(std::sin(angle))};
      for (Index left = size, digits = f; left > 1; digits /= radix(left), left /= radix(left)) {
        position[f] += digits % radix(left) * (left / radix(left));
      }
    }
  }

  void scramble(Complex* line) const { transform<false>(line, 1, size); }
  void unscramble(Complex* line) const { transform<true>(line, 1, size); }
  [[nodiscard]] Index reflected(Index i) const { return i == 0 ? 0 : size - i; }

  const Index size;
  std::vector<Index> position;

 private:
  static constexpr Index kInCache = 24576 / sizeof(Complex);  // so many entries stay in the nearest cache

  static Index radix(Index length) {
    if (length % 4 == 0) return 4;
    if (length % 2 == 0) return 2;
    return length % 3 == 0 ? 3 : 5;
  }

  // Transforms `count` adjacent parts of this length. A stage splits each into shorter ones, or joins those.
  template <bool kJoin>
  void transform(Complex* x, Index count, Index length) const {
    if (length == 1) return;
    if (count > 1 && count * length > kInCache) {
      for (Index part = 0; part < count; ++part) transform<kJoin>(x + part * length, 1, length);
      return;
    }
    static constexpr std::array kStages{&Fourier::stage<2, kJoin>, &Fourier::stage<3, kJoin>, &Fourier::stage<4, kJoin>,
                                        &Fourier::stage<5, kJoin>};
    const Index ways = radix(length);
    if constexpr (!kJoin) (this->*kStages[ways - 2])(x, count, length);
    transform<kJoin>(x, count * ways, length / ways);
    if constexpr (kJoin) (this->*kStages[ways - 2])(x, count, length);
  }

  template <Index kRadix, bool kJoin>
  void stage(Complex* x, Index count, Index length) const {
    const Index apart = length / kRadix, root_step = size / length;
    const Root* roots = roots_.data();
    const Root one = roots[size / kRadix], two = roots[2 * size / kRadix % size];
    for (Complex* part = x; part < x + count * length; part += length) {
      for (Index i = 0; i < apart; ++i) {
        const auto turned = [&](Complex z, Index k) { return k == 0 ? z : roots[i * k * root_step].turn(z); };
        std::array<Complex, kRadix> z;
#pragma GCC unroll 5
        for (Index k = 0; k < kRadix; ++k) z[k] = kJoin ? turned(part[i + k * apart], k) : part[i + k * apart];
        const auto w = butterfly<kRadix>(z, one, two);
#pragma GCC unroll 5
        for (Index k = 0; k < kRadix; ++k) part[i + k * apart] = kJoin ? w[k] : turned(w[k], k);
      }
    }
  }

  std::vector<Root> roots_;
};

}  // namespace torchffbs
