#include "reducer/carry.h"

#include <algorithm>
#include <utility>

#include "kernels/cpu/convert.h"

namespace atomo {
namespace {

// Returns a residual's values times `factor`, in the gradient's dtype.
std::vector<std::byte> as_gradient(const Piece& piece, const std::vector<std::byte>& values,
                                   double factor) {
  const cpu::ConvertKernels& convert = cpu::convert_kernels();
  std::vector<std::byte> converted(piece.dense_bytes());
  if (piece.dtype == DType::kFloat64) {
    convert.add_double(reinterpret_cast<const double*>(values.data()), piece.entries, factor, true,
                       reinterpret_cast<double*>(converted.data()));
    return converted;
  }
  std::vector<float> scaled(piece.entries);
  convert.add_float(reinterpret_cast<const float*>(values.data()), piece.entries,
                    static_cast<float>(factor), true, scaled.data());
  convert.store(scaled.data(), piece.entries, 0, true, piece.dtype, converted.data());
  return converted;
}

}  // namespace

void Carry::add(const SavedResidual& saved, std::span<const Piece> pieces, ptrdiff_t offset,
                size_t layer_bytes, size_t shard_bytes) {
  for (Piece piece : pieces) {
    const size_t width = size_of(saved.dtype);
    const auto first =
        saved.values.begin() + static_cast<ptrdiff_t>(piece.offset / size_of(piece.dtype) * width);
    std::vector<std::byte> values(first, first + static_cast<ptrdiff_t>(piece.entries * width));
    if (std::ranges::all_of(values, [](std::byte byte) { return byte == std::byte{0}; })) continue;
    piece.offset = offset + static_cast<ptrdiff_t>(piece.offset / layer_bytes * shard_bytes +
                                                   piece.offset % layer_bytes);
    piece.feedback = {};
    terms_.push_back({as_dense({piece}).front(), std::move(values), saved.loss_scale});
  }
}

void Carry::apply(Engine& engine, const float* loss_scale, std::byte* gradients) {
  float scale = 1;
  if (loss_scale != nullptr) {
    engine.copy(reinterpret_cast<std::byte*>(&scale),
                reinterpret_cast<const std::byte*>(loss_scale), sizeof(scale),
                Engine::Direction::kToHost);
  }
  for (const Term& term : std::exchange(terms_, {})) {
    const float saved_scale = usable_scale(term.loss_scale, 1);
    const std::vector<std::byte> addend = as_gradient(
        term.piece, term.values, double{usable_scale(scale, saved_scale)} / saved_scale);
    const std::unique_ptr<Batch> batch = engine.prepare({term.piece});
    const size_t stride = batch->capacity();
    const std::shared_ptr<std::byte> both = engine.allocate(2 * stride);
    batch->encode(gradients, {}, both.get());
    engine.copy(both.get() + stride, addend.data(), addend.size(), Engine::Direction::kFromHost);
    batch->decode({both.get(), 2, stride}, {1, true}, gradients);
  }
}

}  // namespace atomo
