// A thread reads several quads of a gradient, from places that its kernel chooses.
#pragma once

#include "kernels/cuda/tile.h"

namespace atomo::cuda {

/// A quad starts at the piece's entry `first`. Its entries from `count` on read as zero.
struct QuadPlace {
  uint32_t first;
  int count;
};

/// These are the words of a quad as it lies in memory, where T has 16 or 32 bits.
template <class T>
struct alignas(Quad<T>) PackedQuad {
  uint32_t words[sizeof(T)];

  ATOMO_DEVICE float operator[](int j) const {
    if constexpr (std::is_same_v<T, float>) {
      return bit_cast<float>(words[j]);
    } else {
      return widen(T{static_cast<uint16_t>(words[j / 2] >> (j % 2 * 16))});
    }
  }
};

/// Calls `use(k, values)` for the quad at `locate(k)`, for each k below kCount. With `whole`, the
/// caller promises that each quad starts at a multiple of four, and has all its entries or none.
/// An aligned piece then takes one load a quad, and all of those are in flight together.
template <int kCount, class Locate, class Use>
ATOMO_DEVICE void read_quads(const EntryReader& reader, bool whole, const Locate& locate,
                             const Use& use) {
  const uintptr_t low_bits = reader.dtype == DType::kFloat32 ? 15 : 7;
  const bool one_factor_scales = reader.exponent >= -126 && reader.exponent <= 126;
  if (whole && one_factor_scales && reader.dtype != DType::kFloat64 &&
      (reinterpret_cast<uintptr_t>(reader.data) & low_bits) == 0) {
    const auto scale = bit_cast<float>((127 - reader.exponent) << 23);
    return with_type(reader.dtype, [&](auto zero) {
      using T = decltype(zero);
      if constexpr (!std::is_same_v<T, double>) {
        const auto* from = reinterpret_cast<const T*>(reader.data);
        PackedQuad<T> raw[kCount] = {};
        ATOMO_UNROLL
        for (int k = 0; k < kCount; ++k) {
          const QuadPlace place = locate(k);
          const auto* quad = reinterpret_cast<const PackedQuad<T>*>(from + place.first);
          if (place.count > 0) raw[k] = load(quad);
        }
        ATOMO_UNROLL
        for (int k = 0; k < kCount; ++k) {
          const PackedQuad<T>& own = raw[k];
          use(k, Quad<float>{{own[0] * scale, own[1] * scale, own[2] * scale, own[3] * scale}});
        }
      }
    });
  }
  ATOMO_NO_UNROLL
  for (int k = 0; k < kCount; ++k) {
    const QuadPlace place = locate(k);
    Quad<float> values;
    reader.open([&](const auto* from, auto convert) {
      Quad<std::remove_cvref_t<decltype(*from)>> raw = {};
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) {
        if (j < place.count) raw[j] = load(from + place.first + j);
      }
      values = {{convert(raw[0]), convert(raw[1]), convert(raw[2]), convert(raw[3])}};
    });
    use(k, values);
  }
}

/// Returns the largest of `bits` and the magnitude bits of four values.
ATOMO_DEVICE uint32_t largest_magnitude(uint32_t bits, const Quad<float>& values) {
  ATOMO_UNROLL
  for (int j = 0; j < 4; ++j) bits = larger(bits, magnitude_bits(values[j]));
  return bits;
}

/// Computes sums += value * weights.
template <class T>
ATOMO_DEVICE void add_product(Quad<T>& sums, std::type_identity_t<T> value,
                              const Quad<T>& weights) {
  ATOMO_UNROLL
  for (int j = 0; j < 4; ++j) sums[j] = std::fma(value, weights[j], sums[j]);
}

template <class T>
ATOMO_DEVICE Quad<T> operator+(const Quad<T>& a, const Quad<T>& b) {
  return {{a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]}};
}

template <class T>
ATOMO_DEVICE Quad<T> operator*(const Quad<T>& a, const Quad<T>& b) {
  return {{a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]}};
}

template <class To, class From>
ATOMO_DEVICE Quad<To> quad_cast(const Quad<From>& from) {
  return {{static_cast<To>(from[0]), static_cast<To>(from[1]), static_cast<To>(from[2]),
           static_cast<To>(from[3])}};
}

}  // namespace atomo::cuda
