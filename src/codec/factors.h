// `spectral` and `lowrank` share this payload of outer products.
#pragma once

#include "codec/lossy_coder.h"
#include "kernels/cpu/matrix.h"
#include "methods/spectral/layout.h"

namespace atomo {

/// Writes a factor's words. It is rounded at random with the noise from `first_noise` on, or to the
/// nearest levels if `noise` is null.
void write_factor(const FactorLayout& layout, const float* values, const RandomWords* noise,
                  int64_t first_noise, float* words);

/// Decodes a range of a rounded factor. The range starts at a multiple of eight.
void read_factor(const FactorLayout& layout, const float* words, Range range, float* values);

class FactorCoder : public LossyCoder {
 public:
  FactorCoder(const Piece& piece, const SpectralLayout& layout)
      : LossyCoder(piece), layout_(layout) {}

  size_t measure(const std::byte* payload) const final { return size_with(header_of(payload)); }

 protected:
  size_t size_with(const PieceHeader& header) const {
    return layout_.fixed_size() ? layout_.num_bytes()
                                : layout_.bytes_for(layout_.used_words(header));
  }
  static float* body_of(std::byte* payload) {
    return reinterpret_cast<float*>(payload + sizeof(PieceHeader));
  }
  size_t seal(std::byte* payload, const PieceHeader& header) const {
    return LossyCoder::seal(payload, header,
                            sizeof(header) + layout_.used_words(header) * sizeof(float),
                            size_with(header));
  }

  const SpectralLayout layout_;

 private:
  int64_t tile_entries() const final;
  void add(const std::byte* payload, Range range, float weight, float* sum,
           Arena& arena) const final;
  void start(const std::byte* payload, Range range, float weight, float* sum,
             Arena& arena) const final;
  size_t validate_body(std::span<const std::byte> bytes) const final;

  void expand(const std::byte* payload, Range range, float weight, bool from_zero, float* sum,
              Arena& arena) const;
  void add_remainder(const std::byte* payload, Range rows, Range columns, float* out,
                     Arena& arena) const;
  std::span<const uint32_t> row_indices(const std::byte* payload) const;
};

}  // namespace atomo
