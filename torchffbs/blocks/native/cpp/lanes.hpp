// A pack of numbers that one vector instruction works on. This is the only file that knows the instruction set.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <utility>

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace torchffbs {

#ifdef TORCHFFBS_DOUBLE  // the library is built once for each precision
using Real = double;
#else
using Real = float;
#endif
using Index = std::ptrdiff_t;

// A tile of a matrix product keeps its sums in registers, of which AVX-512 and NEON have 32, and the others 16.
#if defined(__AVX512F__)
constexpr Index kBytes = 64, kTileRows = 5, kTileColumns = 5;
#elif defined(__AVX2__)
constexpr Index kBytes = 32, kTileRows = 4, kTileColumns = 3;
#elif defined(__aarch64__)
constexpr Index kBytes = 16, kTileRows = 5, kTileColumns = 4;
#else
constexpr Index kBytes = 16, kTileRows = 3, kTileColumns = 3;
#endif

constexpr Index kLanes = kBytes / sizeof(Real);
using Pack = Real __attribute__((vector_size(kBytes)));
using Bits = decltype(Pack{} < Pack{});               // integers of the same size
using Whole = std::integral_constant<Index, kLanes>;  // a count that needs no mask
using Half = std::integral_constant<Index, kLanes / 2>;
using Square = std::array<Pack, kLanes>;

// `load` reads the first `count` numbers and makes the other lanes zero; `store` writes only those. A count may be
// negative or beyond the lanes, by less than kLongest. No pattern is that wide.
constexpr Index kLongest = 1024;
#if defined(__AVX512F__)
constexpr auto kMasks = [] {  // a look-up is faster than clamping and shifting
  std::array<std::uint16_t, 2 * kLongest> masks{};
  for (Index count = 0; count < kLongest; ++count) masks[kLongest + count] = (1U << std::min(count, kLanes)) - 1;
  return masks;
}();
inline __mmask16 first_lanes(Index count) { return kMasks[kLongest + count]; }
inline __m512d load(const double* from, Index count) { return _mm512_maskz_loadu_pd(first_lanes(count), from); }
inline __m512 load(const float* from, Index count) { return _mm512_maskz_loadu_ps(first_lanes(count), from); }
inline void store(double* to, __m512d x, Index count) { _mm512_mask_storeu_pd(to, first_lanes(count), x); }
inline void store(float* to, __m512 x, Index count) { _mm512_mask_storeu_ps(to, first_lanes(count), x); }
#elif defined(__AVX2__)
inline __m256i first_lanes(Index count) {
  const auto bytes = static_cast<int>(count * static_cast<Index>(sizeof(Real)));
  return _mm256_cmpgt_epi32(_mm256_set1_epi32(bytes), _mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28));
}
inline __m256d load(const double* from, Index count) { return _mm256_maskload_pd(from, first_lanes(count)); }
inline __m256 load(const float* from, Index count) { return _mm256_maskload_ps(from, first_lanes(count)); }
inline void store(Real* to, Pack x, Index count) {  // masked stores are very slow on some processors
  if (count >= kLanes) {
    std::memcpy(to, &x, kBytes);
    return;
  }
  for (Index lane = 0; lane < count; ++lane) to[lane] = x[lane];
}
#else
inline Pack load(const Real* from, Index count) {
  Pack x{};
  if (count >= kLanes) {
    std::memcpy(&x, from, kBytes);
    return x;
  }
  for (Index lane = 0; lane < kLanes - 1; ++lane) x[lane] = lane < count ? from[lane] : 0;
  return x;
}
inline void store(Real* to, Pack x, Index count) {
  if (count >= kLanes) {
    std::memcpy(to, &x, kBytes);
    return;
  }
  for (Index lane = 0; lane < kLanes - 1; ++lane) {
    if (lane < count) to[lane] = x[lane];
  }
}
#endif

// Half a pack needs no mask either. A masked access reaches into the next row, and must wait for what is stored there.
using HalfPack = Real __attribute__((vector_size(kBytes / 2)));
template <Index... kLane>
inline Pack widened(HalfPack x, std::integer_sequence<Index, kLane...> /*lanes*/) {
  return Pack{x[kLane]...};
}
inline Pack load(const Real* from, Half /*count*/) {
#if defined(__AVX512F__)
  return reinterpret_cast<Pack>(
      _mm512_maskz_broadcast_f64x4(0x0F, _mm256_loadu_pd(reinterpret_cast<const double*>(from))));
#else
  HalfPack x;
  std::memcpy(&x, from, kBytes / 2);
  return widened(x, std::make_integer_sequence<Index, kLanes / 2>{});
#endif
}
inline void store(Real* to, Pack x, Half /*count*/) { std::memcpy(to, &x, kBytes / 2); }

// Cuts a and b into runs of kRun lanes, and interleaves their even runs, or their odd ones.
template <Index kRun, bool kOdd, Index... kLane>
inline Pack interleave(Pack a, Pack b, std::integer_sequence<Index, kLane...> /*lanes*/) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (kLane + (kLane & kRun ? kLanes - kRun : 0) + (kOdd ? kRun : 0))...);
#else
  return __builtin_shuffle(a, b, Bits{(kLane + (kLane & kRun ? kLanes - kRun : 0) + (kOdd ? kRun : 0))...});
#endif
}
constexpr auto kEachLane = std::make_integer_sequence<Index, kLanes>{};

template <Index kRun = kLanes / 2>
[[gnu::always_inline]] inline void transpose(Square& x) {
#pragma GCC unroll 16
  for (Index i = 0; i < kLanes; ++i) {
    if ((i & kRun) != 0) continue;
    const Pack even = interleave<kRun, false>(x[i], x[i + kRun], kEachLane);
    x[i + kRun] = interleave<kRun, true>(x[i], x[i + kRun], kEachLane);
    x[i] = even;
  }
  if constexpr (kRun > 1) transpose<kRun / 2>(x);
}

// The sum of the lanes.
template <Index kRun = kLanes / 2>
inline Real total(Pack x) {
  x += interleave<kRun, true>(x, x, kEachLane);
  if constexpr (kRun > 1) return total<kRun / 2>(x);
  return x[0];
}

inline Real dot(const Real* a, const Real* b, Index length) {
  Pack sum{};
  for (; length > kLanes; length -= kLanes, a += kLanes, b += kLanes) sum += load(a, kLanes) * load(b, kLanes);
  return total(sum + load(a, length) * load(b, length));
}

// to += weight * from
inline void add_scaled(Real* to, Real weight, const Real* from, Index length) {
  for (Index k = 0; k < length; k += kLanes) {
    store(to + k, load(to + k, length - k) + weight * load(from + k, length - k), length - k);
  }
}

// Calls visit(first, packs) for pieces that cover `size` numbers. Their count of packs is a constant, so that they can
// be held in registers.
template <Index kPacks = 8, class Visit>
[[gnu::always_inline]] inline void in_pieces(Index size, Visit visit, Index first = 0) {
  for (; size - first > (kPacks - 1) * kLanes; first += kPacks * kLanes) {
    visit(first, std::integral_constant<Index, kPacks>{});
  }
  if constexpr (kPacks > 1) {
    if (first < size) in_pieces<kPacks - 1>(size, visit, first);
  }
}

// While one of these lives, the thread treats subnormal numbers as zero. Products of far correlations give many, in
// single precision above all, and x86 processors take a hundred times as long over each.
class FlushSubnormals {
#ifdef __x86_64__
 public:
  FlushSubnormals() { _mm_setcsr(before_ | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON); }
  FlushSubnormals(const FlushSubnormals&) = delete;
  FlushSubnormals& operator=(const FlushSubnormals&) = delete;
  ~FlushSubnormals() { _mm_setcsr(before_); }

 private:
  unsigned before_ = _mm_getcsr();
#endif
};

inline Pack sqrt(Pack x) {
  for (Index lane = 0; lane < kLanes; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}

}  // namespace torchffbs
