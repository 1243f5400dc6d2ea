#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstring>
#include <limits>

#include "codec/cpu_engine.h"
#include "codec/piece_reader.h"
#include "kernels/cpu/convert.h"
#include "kernels/cpu/feedback.h"
#include "kernels/cpu/matrix.h"

namespace atomo {
namespace {

constexpr int64_t kTile = 1024;

const float* floats(const std::byte* data) { return reinterpret_cast<const float*>(data); }
float* floats(std::byte* data) { return reinterpret_cast<float*>(data); }

bool is_finite(const std::byte* data, DType dtype, int64_t count) {
  return std::isfinite(cpu::convert_kernels().max_magnitude(data, dtype, count));
}

bool is_zero(const std::byte* data, const Piece& piece) {
  for (int64_t first = 0; first < piece.entries; first += kTile) {
    const int64_t count = std::min(kTile, piece.entries - first);
    const std::byte* tile = data + first * size_of(piece.dtype);
    if (cpu::convert_kernels().max_magnitude(tile, piece.dtype, count) != 0) return false;
  }
  return true;
}

template <class T>
void rescale_as(std::byte* data, int64_t count, double factor, double limit) {
  limit = std::min<double>(limit, std::numeric_limits<T>::max());
  for (T& value : std::span(reinterpret_cast<T*>(data), count)) {
    value = static_cast<T>(std::clamp(value * factor, -limit, limit));
  }
}

// A tile is a part of a piece that stays in the first-level cache from kernel to kernel.
struct Tile {
  const Piece& piece;
  int64_t first;
  int64_t count;
  float* scratch;  // This has room for two tiles.

  DType residual_dtype() const { return residual_type(piece.dtype); }
  size_t residual_bytes() const { return count * size_of(residual_dtype()); }
  std::byte* settled() const { return piece.feedback.settled + first * size_of(residual_dtype()); }
  std::byte* pending() const { return piece.feedback.pending + first * size_of(residual_dtype()); }

  void rescale(std::byte* copy, double factor, double limit) const {
    const bool wide = piece.dtype == DType::kFloat64;
    (wide ? rescale_as<double> : rescale_as<float>)(copy, count, factor, limit);
  }

  // Adds `weight` times the pending copy to the same tile of `data`, which is finite and stays so.
  void move_pending(std::byte* data, double weight) const {
    const cpu::ConvertKernels& convert = cpu::convert_kernels();
    data += first * size_of(piece.dtype);
    if (piece.dtype == DType::kFloat64) {
      convert.add_double(reinterpret_cast<const double*>(pending()), count, weight, true,
                         reinterpret_cast<double*>(data));
    } else {
      convert.load(data, piece.dtype, count, 0, scratch);
      convert.add_float(floats(pending()), count, static_cast<float>(weight), true, scratch);
      convert.store(scratch, count, 0, true, piece.dtype, data);
    }
    std::memset(pending(), 0, residual_bytes());
  }

  // Adds `weight` times the same tile of `data` to the pending copy.
  void add(const std::byte* data, DType dtype, double weight, bool saturate) const {
    const cpu::ConvertKernels& convert = cpu::convert_kernels();
    if (dtype == DType::kFloat64) {
      return convert.add_double(reinterpret_cast<const double*>(data) + first, count, weight,
                                saturate, reinterpret_cast<double*>(pending()));
    }
    convert.add_float(PieceReader(dtype, count, data).read(first, count, scratch), count,
                      static_cast<float>(weight), saturate, reinterpret_cast<float*>(pending()));
  }

  // The tile is brought near 1 first. Otherwise the squares of a tiny error would vanish, or those
  // of a huge gradient overflow, and either looks like a method without variance.
  CodingError compare(const std::byte* given, const std::byte* reconstruction, DType dtype) const {
    const cpu::ConvertKernels& convert = cpu::convert_kernels();
    const cpu::MatrixKernels& kernels = cpu::matrix_kernels();
    given += first * size_of(dtype);
    reconstruction += first * size_of(dtype);
    const double peak = std::max(convert.max_magnitude(given, dtype, count),
                                 convert.max_magnitude(reconstruction, dtype, count));
    const int exponent = peak > 0 && std::isfinite(peak) ? std::ilogb(peak) : 0;
    float* values = scratch;
    float* error = scratch + kTile;
    convert.load(given, dtype, count, -exponent, values);
    convert.load(reconstruction, dtype, count, -exponent, error);
    kernels.add_scaled(-1, values, count, error);
    const auto square = [&](const float* of) {
      return std::ldexp(double{kernels.dot(of, of, count)}, 2 * exponent);
    };
    return {square(error), square(values)};
  }
};

class CpuResidualOps final : public ResidualOps {
 public:
  CpuResidualOps(std::vector<Piece> pieces, ThreadPool& pool)
      : pieces_(std::move(pieces)), errors_(pieces_.size()), pool_(pool) {
    for (const Piece& reconstruction : as_reconstruction(pieces_))
      decoded_offsets_.push_back(reconstruction.offset);
  }

  void compare(const std::byte* gradients, const std::byte* reconstruction) override {
    for (size_t i = 0; i < pieces_.size(); ++i) {
      const Piece& piece = pieces_[i];
      const DType dtype = piece.has_feedback() ? residual_type(piece.dtype) : piece.dtype;
      const std::byte* given =
          piece.has_feedback() ? piece.feedback.pending : gradients + piece.offset;
      const Arena::Frame frame(pool_.arena());
      const int64_t tasks = ceil_div(piece.entries, kTaskEntries);
      const std::span sums(pool_.arena().take<CodingError>(tasks), tasks);
      std::fill(sums.begin(), sums.end(), CodingError());
      for_each_tile(piece, [&](const Tile& tile) {
        sums[tile.first / kTaskEntries] +=
            tile.compare(given, reconstruction + decoded_offsets_[i], dtype);
      });
      errors_[i] = {};
      for (const CodingError& sum : sums) errors_[i] += sum;
    }
  }

  std::span<const CodingError> errors() override { return errors_; }

  void watch(const std::byte* gradients, uint64_t* overflow) override {
    for (const Piece& piece : pieces_) {
      for_each_tile(piece, [&](const Tile& tile) {
        const std::byte* data = gradients + piece.offset + tile.first * size_of(piece.dtype);
        if (!is_finite(data, piece.dtype, tile.count)) raise(overflow);
      });
    }
  }

  void load(const std::byte* gradients, const float* loss_scale) override {
    for (const Piece& piece : pieces_) {
      const std::byte* gradient = gradients + piece.offset;
      FeedbackStatus& status = *piece.feedback.status;
      const bool accepted = status.phase == FeedbackPhase::kAccepted;
      const float scale = usable_scale(loss_scale != nullptr ? *loss_scale : 1, status.scale);
      const double factor = static_cast<double>(scale) / status.scale;
      status = {is_zero(gradient, piece) ? 0U : 1U, scale, FeedbackPhase::kPending};
      std::copy_n(accepted ? piece.feedback.warm : piece.feedback.settled_warm, piece.warm_floats(),
                  accepted ? piece.feedback.settled_warm : piece.feedback.warm);
      if (piece.dtype == DType::kFloat32 && accepted && factor == 1 && status.non_zero != 0) {
        for_each_task(piece, [&](int64_t first, int64_t count) {
          cpu::feedback_kernels().accept_and_add(floats(gradient) + first, count,
                                                 floats(piece.feedback.pending) + first,
                                                 floats(piece.feedback.settled) + first);
        });
        continue;
      }
      for_each_tile(piece, [&](const Tile& tile) {
        std::byte* from = accepted ? tile.pending() : tile.settled();
        if (factor != 1) tile.rescale(from, factor, std::numeric_limits<double>::max());
        std::memcpy(accepted ? tile.settled() : tile.pending(), from, tile.residual_bytes());
        if (status.non_zero != 0) return tile.add(gradient, piece.dtype, 1, true);
        std::memset(tile.pending(), 0, tile.residual_bytes());
      });
    }
  }

  void subtract(const std::byte* reconstruction, uint64_t* overflow) override {
    for (size_t i = 0; i < pieces_.size(); ++i) {
      const Piece& piece = pieces_[i];
      if (piece.dtype == DType::kFloat64) {
        for_each_tile(
            piece, [&](const Tile& tile) { subtract_tile(tile, reconstruction, i, 1, overflow); });
        continue;
      }
      for_each_task(piece, [&](int64_t first, int64_t count) {
        const float* reconstructed = floats(reconstruction + decoded_offsets_[i]) + first;
        if (!cpu::feedback_kernels().subtract(reconstructed, count,
                                              floats(piece.feedback.pending) + first))
          raise(overflow);
      });
    }
  }

  void restore_waiting() override {
    for (const Piece& piece : pieces_) {
      if (piece.feedback.status->non_zero != 0) continue;
      std::copy_n(piece.feedback.settled_warm, piece.warm_floats(), piece.feedback.warm);
      std::copy_n(piece.feedback.settled, piece.entries * size_of(residual_type(piece.dtype)),
                  piece.feedback.pending);
    }
  }

  void release(std::byte* sums, double gain) override {
    for (const Piece& piece : pieces_) {
      std::byte* sum = sums + piece.offset;
      if (piece.feedback.status->non_zero != 0 || is_zero(sum, piece)) continue;
      if (!is_finite(sum, piece.dtype, piece.entries)) continue;  // This step will be undone.
      for_each_tile(piece, [&](const Tile& tile) { tile.move_pending(sum, 1 / gain); });
    }
  }

  void fold(const std::byte* sums, const std::byte* reconstruction, double gain,
            uint64_t* overflow) override {
    for (size_t i = 0; i < pieces_.size(); ++i) {
      for_each_tile(pieces_[i], [&](const Tile& tile) {
        tile.add(sums + tile.piece.offset, tile.piece.dtype, gain, false);
        subtract_tile(tile, reconstruction, i, gain, overflow);
      });
    }
  }

  void judge(const uint64_t* overflow, const float* loss_scale) override {
    for (const Piece& piece : pieces_) {
      FeedbackStatus& status = *piece.feedback.status;
      const float scale = loss_scale != nullptr ? *loss_scale : status.scale;
      const double safe = piece.feedback.safe_magnitude;
      if (safe > 0 && must_clip(status, *overflow != 0, scale)) {
        for_each_tile(piece, [&](const Tile& tile) { tile.rescale(tile.settled(), 1, safe); });
      }
      status = after_step(status, *overflow != 0, scale);
    }
  }

 private:
  static void raise(uint64_t* overflow) { std::atomic_ref<uint64_t>(*overflow).store(1); }

  void subtract_tile(const Tile& tile, const std::byte* reconstruction, size_t piece, double gain,
                     uint64_t* overflow) const {
    tile.add(reconstruction + decoded_offsets_[piece], tile.residual_dtype(), -gain, false);
    if (!is_finite(tile.pending(), tile.residual_dtype(), tile.count)) raise(overflow);
  }

  template <class Body>
  void for_each_task(const Piece& piece, const Body& body) {
    pool_.run(ceil_div(piece.entries, kTaskEntries), [&](int64_t task, Arena& /*arena*/) {
      body(task * kTaskEntries, std::min(kTaskEntries, piece.entries - task * kTaskEntries));
    });
  }

  template <class Body>
  void for_each_tile(const Piece& piece, const Body& body) {
    pool_.run(ceil_div(piece.entries, kTaskEntries), [&](int64_t task, Arena& arena) {
      auto* scratch = arena.take<float>(2 * kTile);
      const int64_t end = std::min(piece.entries, (task + 1) * kTaskEntries);
      for (int64_t first = task * kTaskEntries; first < end; first += kTile) {
        body(Tile{piece, first, std::min(kTile, end - first), scratch});
      }
    });
  }

  std::vector<Piece> pieces_;
  std::vector<ptrdiff_t> decoded_offsets_;
  std::vector<CodingError> errors_;
  ThreadPool& pool_;
};

}  // namespace

std::unique_ptr<ResidualOps> CpuEngine::prepare_residual_ops(std::vector<Piece> pieces) {
  return std::make_unique<CpuResidualOps>(std::move(pieces), pool_);
}

}  // namespace atomo
