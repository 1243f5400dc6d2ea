#include <algorithm>
#include <cstring>

#include "codec/coder.h"
#include "codec/piece_reader.h"
#include "kernels/cpu/convert.h"
#include "methods/dense/method.h"

namespace atomo {
namespace {

class DenseCoder final : public Coder {
 public:
  using Coder::Coder;

  size_t encode(const std::byte* data, const PieceRng& /*rng*/, std::byte* payload,
                ThreadPool& pool) const override {
    copy(data, payload, pool);
    std::memset(payload + piece().dense_bytes(), 0, capacity() - piece().dense_bytes());
    return capacity();
  }

  size_t validate(std::span<const std::byte> bytes) const override {
    return require_bytes(bytes, capacity());
  }

  void decode(std::span<const std::byte* const> payloads, const Combine& combine, std::byte* data,
              ThreadPool& pool) const override {
    if (payloads.size() == 1 && combine.weight == 1) return copy(payloads[0], data, pool);
    pool.run(tasks(), [&](int64_t task, Arena& arena) {
      const int64_t end = std::min(piece().entries, (task + 1) * kTaskEntries);
      for (int64_t first = task * kTaskEntries; first < end; first += kTile) {
        const Arena::Frame frame(arena);
        sum_tile(payloads, combine, first, std::min(kTile, end - first), data, arena);
      }
    });
  }

 private:
  static constexpr int64_t kTile = 1024;

  int64_t tasks() const { return ceil_div(piece().entries, kTaskEntries); }

  void copy(const std::byte* from, std::byte* to, ThreadPool& pool) const {
    const size_t task_bytes = kTaskEntries * size_of(piece().dtype);
    pool.run(tasks(), [&](int64_t task, Arena& /*arena*/) {
      const size_t first = task * task_bytes;
      std::memcpy(to + first, from + first, std::min(task_bytes, piece().dense_bytes() - first));
    });
  }

  void sum_tile(std::span<const std::byte* const> payloads, const Combine& combine, int64_t first,
                int64_t count, std::byte* data, Arena& arena) const {
    const cpu::ConvertKernels& convert = cpu::convert_kernels();
    const DType dtype = piece().dtype;
    if (dtype == DType::kFloat64) {
      double* sum = reinterpret_cast<double*>(data) + first;
      std::fill_n(sum, count, 0.0);
      for (const std::byte* payload : payloads) {
        convert.add_double(reinterpret_cast<const double*>(payload) + first, count, combine.weight,
                           combine.saturate, sum);
      }
      return;
    }
    auto* sum = arena.take<float>(kTile);
    auto* scratch = arena.take<float>(kTile);
    std::fill_n(sum, count, 0.0F);
    for (const std::byte* payload : payloads) {
      convert.add_float(PieceReader(piece(), payload).read(first, count, scratch), count,
                        static_cast<float>(combine.weight), combine.saturate, sum);
    }
    // An inf that is left here came from a gradient, and has to stay.
    convert.store(sum, count, 0, false, dtype, data + first * size_of(dtype));
  }
};

}  // namespace

std::unique_ptr<Coder> make_coder(const Piece& piece, const DenseLayout& /*layout*/) {
  return std::make_unique<DenseCoder>(piece);
}

}  // namespace atomo
