#pragma once

#include "kernels/cuda/tile.h"
#include "methods/tight/layout.h"

namespace atomo::cuda {

/// A chunk is some bands of a piece, with its whole short side. In scratch memory it is a row-major
/// matrix that lies as the piece does, and a factor holds one atom after another. Both sides are
/// padded to multiples of eight there, which suits the codes and the tensor cores.
struct Chunk {
  static constexpr int kBand = TightLayout::kBand;

  PieceLocation location;
  TightLayout layout;
  int piece;  ///< This counts the launcher's pieces.
  int first;  ///< The chunk holds `count` lines of the long side, from this one on.
  int count;

  ATOMO_HD int bands() const { return ceil_div(count, kBand); }

  // These sizes include the padding.
  ATOMO_HD int lines() const { return round_up(count, 8); }
  ATOMO_HD int side() const { return round_up(static_cast<int>(layout.short_side()), 8); }
  ATOMO_HD int height() const { return layout.is_wide() ? side() : lines(); }
  ATOMO_HD int width() const { return layout.is_wide() ? lines() : side(); }
  ATOMO_HD int area() const { return lines() * side(); }
  ATOMO_HD int short_floats() const { return layout.rank * side(); }
  ATOMO_HD int long_floats() const { return layout.rank * lines(); }
};

/// This is one of the four quads that a thread takes from a tile of a chunk's matrix.
struct ChunkQuad {
  int offset;  ///< It counts from the start of the matrix, and may lie past its end.
  int row;     ///< The row and the column are the piece's.
  int column;
  int count;  ///< This many of its entries are not padding.

  ATOMO_DEVICE static ChunkQuad of(const Chunk& chunk, int tile, int run) {
    const int offset = ThreadEntries::coalesced(tile).entry(run);
    const bool wide = chunk.layout.is_wide();
    const int row = offset / chunk.width() + (wide ? 0 : chunk.first);
    const int column = offset % chunk.width() + (wide ? chunk.first : 0);
    const int rest = static_cast<int>(chunk.layout.columns) - column;
    const bool inside = offset < chunk.area() && row < chunk.layout.rows && rest > 0;
    return {offset, row, column, inside ? smaller(rest, 4) : 0};
  }

  /// Padding reads as zero.
  template <class T>
  ATOMO_DEVICE Quad<T> read(const TightLayout& layout, const T* entries) const {
    Quad<T> values = {};
    if (count == 0) return values;
    const T* from = entries + row * layout.columns + column;
    if (moves_whole(from)) return load(reinterpret_cast<const Quad<T>*>(from));
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) {
      if (j < count) values[j] = load(from + j);
    }
    return values;
  }

  template <class T>
  ATOMO_DEVICE void write(const TightLayout& layout, const Quad<T>& values, T* entries) const {
    T* to = entries + row * layout.columns + column;
    if (moves_whole(to)) return store(reinterpret_cast<Quad<T>*>(to), values);
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) {
      if (j < count) store(to + j, values[j]);
    }
  }

  // These read a payload's LineSizes, for a quad that is not all padding.
  ATOMO_DEVICE float row_size(const std::byte* payload) const {
    return LineSizes::size(size_word(payload + TightLayout::row_sizes(), row), row);
  }
  ATOMO_DEVICE Quad<float> column_sizes(const TightLayout& layout, const std::byte* payload) const {
    const uint32_t word = size_word(payload + layout.column_sizes(), column);
    Quad<float> sizes;
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) sizes[j] = LineSizes::size(word, column + j);
    return sizes;
  }

 private:
  template <class T>
  ATOMO_DEVICE bool moves_whole(const T* first) const {
    return count == 4 && reinterpret_cast<uintptr_t>(first) % alignof(Quad<T>) == 0;
  }
  ATOMO_DEVICE static uint32_t size_word(const std::byte* words, int line) {
    return load(reinterpret_cast<const uint32_t*>(words) + line / LineSizes::kInWord);
  }
};

ATOMO_DEVICE Quad<float> load_quad(const float* from) {
  return load(reinterpret_cast<const Quad<float>*>(from));
}
ATOMO_DEVICE void store_quad(float* to, const Quad<float>& values) {
  store(reinterpret_cast<Quad<float>*>(to), values);
}

}  // namespace atomo::cuda
