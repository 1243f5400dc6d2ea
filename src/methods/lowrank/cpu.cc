#include <algorithm>

#include "codec/factors.h"
#include "codec/piece_reader.h"
#include "kernels/cpu/matrix.h"
#include "kernels/cpu/random.h"
#include "kernels/cpu/thin.h"
#include "methods/lowrank/method.h"

namespace atomo {
namespace {

using cpu::Rows;

// An iteration lasts for one encode. Each row of P, Q and Z is one atom's factor.
class SubspaceIteration {
 public:
  SubspaceIteration(const LowRankLayout& layout, const PieceReader& source, const PieceRng& rng,
                    float* warm, float* body, ThreadPool& pool)
      : layout_(layout), source_(source), rng_(rng), body_(body), pool_(pool) {
    warm_ = {warm != nullptr ? warm : arena_.take<float>(layout.warm_floats()), columns_};
    if (warm == nullptr) std::fill_n(warm_.data, layout.warm_floats(), 0.0F);
  }

  /// Writes the body and the warm start. With `check_range`, it returns false for a matrix that is
  /// zero, not finite, or too small or large for float32.
  bool run(bool check_range) {
    const bool cold = std::all_of(warm_[0], warm_[rank_], [](float value) { return value == 0; });
    if ((cold && !step(check_range)) || !step(check_range)) return false;
    finish();
    return true;
  }

 private:
  // This many rows of the matrix are read at a time.
  static constexpr int64_t kBand = 8;
  // Each task has a Z of its own to fill and add.
  static constexpr int64_t kMaxTasks = 32;
  static constexpr int64_t kLeastSpanInRanks = 32;

  bool step(bool check_range) {
    start();
    multiply_rows();
    if (check_range && !is_safe(p_, rows_)) return false;
    cpu::orthonormalise(p_, rank_, rows_);
    for (int k = 0; k < rank_; ++k) round(atoms_.left(), p_[k], atoms_.left_factor(k), p_[k]);
    multiply_columns();
    if (check_range && !is_safe(z_, columns_)) return false;
    for (int k = 0; k < rank_; ++k) {
      const float square = kernels_.dot(z_[k], z_[k], columns_);
      std::fill_n(warm_[k], columns_, 0.0F);
      if (square > 0x1p-120F) kernels_.add_scaled(1 / std::sqrt(square), z_[k], columns_, warm_[k]);
    }
    return true;
  }

  bool is_safe(Rows<const float> factors, int64_t length) const {
    double square = 0;
    for (int k = 0; k < rank_; ++k) square += kernels_.dot(factors[k], factors[k], length);
    return square >= 0x1p-70 && square <= 0x1p70;
  }

  void start() {
    const Arena::Frame frame(arena_);
    auto* words = arena_.take<uint32_t>(round_up(layout_.warm_floats(), kNoiseRun));
    cpu::random_kernels().words(rng_.words(RngStream::kSketch), 0, layout_.warm_floats(), words);
    for (int k = 0; k < rank_; ++k) {
      std::transform(words + k * columns_, words + (k + 1) * columns_, q_[k],
                     LowRankLayout::jitter);
      kernels_.add_scaled(layout_.warm_gain(), warm_[k], columns_, q_[k]);
    }
  }

  template <class Body>
  void for_each_band(int64_t task, Arena& arena, const Body& body) const {
    auto* scratch = arena.take<float>(std::min(kBand, rows_) * columns_);
    const int64_t end = std::min(rows_, (task + 1) * span_);
    for (int64_t top = task * span_; top < end; top += kBand) {
      const int64_t height = std::min(kBand, end - top);
      body(top, height,
           Rows<const float>{source_.read(top * columns_, height * columns_, scratch), columns_});
    }
  }

  // Computes P = Q X'.
  void multiply_rows() {
    pool_.run(tasks_, [&](int64_t task, Arena& arena) {
      for_each_band(task, arena, [&](int64_t top, int64_t height, Rows<const float> band) {
        cpu::thin_kernels().inner_products({rank_, height, columns_}, q_, band,
                                           {p_.data + top, p_.stride});
      });
    });
  }

  // Computes Z = P X.
  void multiply_columns() {
    const int64_t whole = columns_ / cpu::kRowAlignment * cpu::kRowAlignment;
    pool_.run(tasks_, [&](int64_t task, Arena& arena) {
      const Rows<float> part = {z_[task * rank_], stride_};
      std::fill(part[0], part[rank_], 0.0F);
      float edge[kBand][cpu::kRowAlignment] = {};
      for_each_band(task, arena, [&](int64_t top, int64_t height, Rows<const float> band) {
        const auto weights = cpu::Strided::of({p_.data + top, p_.stride});
        kernels_.multiply_add({rank_, whole, height}, weights, band, part);
        if (whole == columns_) return;
        for (int64_t i = 0; i < height; ++i) std::copy(band[i] + whole, band[i + 1], edge[i]);
        kernels_.multiply_add({rank_, cpu::kRowAlignment, height}, weights,
                              {edge[0], cpu::kRowAlignment}, {part.data + whole, stride_});
      });
    });
    for (int64_t task = 1; task < tasks_; ++task) {
      kernels_.add_scaled(1, z_[task * rank_], rank_ * stride_, z_[0]);
    }
  }

  // Writes a factor at a word of the body, and writes the values that a decoder will get to `seen`.
  void round(const FactorLayout& factor, const float* values, int64_t word, float* seen) const {
    write_factor(factor, values, nullptr, 0, body_ + word);
    if (factor.rounded()) {
      read_factor(factor, body_ + word, {0, factor.length}, seen);
    } else if (seen != values) {
      std::copy_n(values, factor.length, seen);
    }
  }

  void finish() {
    auto* gram = arena_.take<float>(rank_ * rank_);
    float along[kMaxRank];
    float gains[kMaxRank];
    for (int k = 0; k < rank_; ++k) {
      round(atoms_.right(), z_[k], atoms_.right_factor(k), q_[k]);
      along[k] = kernels_.dot(z_[k], q_[k], columns_);
      for (int j = 0; j <= k; ++j) {
        gram[k * rank_ + j] = gram[j * rank_ + k] =
            kernels_.dot(p_[k], p_[j], rows_) * kernels_.dot(q_[k], q_[j], columns_);
      }
    }
    fit_gains(gram, along, static_cast<int>(rank_), gains);
    for (int k = 0; k < rank_; ++k) {
      float* floats = body_ + atoms_.left_factor(k);
      for (int64_t i = 0; i < atoms_.left().floats(); ++i) floats[i] *= gains[k];
    }
  }

  const LowRankLayout& layout_;
  const PieceReader& source_;
  PieceRng rng_;
  float* body_;
  ThreadPool& pool_;
  Arena& arena_ = pool_.arena();
  Arena::Frame frame_{arena_};
  const cpu::MatrixKernels& kernels_ = cpu::matrix_kernels();
  const SpectralLayout& atoms_ = layout_.atoms;
  const int64_t rows_ = atoms_.rows;
  const int64_t columns_ = atoms_.columns;
  const int64_t rank_ = layout_.rank();
  const int64_t span_ = round_up(
      std::max({kTaskEntries / columns_, kLeastSpanInRanks* rank_, ceil_div(rows_, kMaxTasks)}),
      kBand);
  const int64_t tasks_ = ceil_div(rows_, span_);
  // The extra line spreads the rows over the cache's sets.
  const int64_t stride_ = round_up(columns_, cpu::kRowAlignment) + cpu::kRowAlignment;
  const Rows<float> p_ = {arena_.take<float>(rank_ * rows_), rows_};
  const Rows<float> q_ = {arena_.take<float>(rank_ * stride_), stride_};
  const Rows<float> z_ = {arena_.take<float>(tasks_ * rank_ * stride_), stride_};
  Rows<float> warm_ = {};
};

class LowRankCoder final : public FactorCoder {
 public:
  LowRankCoder(const Piece& piece, const LowRankLayout& layout)
      : FactorCoder(piece, layout.atoms), own_(layout) {}

  // Gradients are nearly always within the safe range, so they are spared a pass to find the peak.
  size_t encode(const std::byte* data, const PieceRng& rng, std::byte* payload,
                ThreadPool& pool) const override {
    PieceReader source(piece(), data);
    SubspaceIteration iteration(own_, source, rng, piece().feedback.warm, body_of(payload), pool);
    const bool found =
        iteration.run(true) || (source.normalise(0, pool) > 0 && iteration.run(false));
    PieceHeader header = source.header();
    header.atoms = found ? own_.rank() : 0;
    return seal(payload, header);
  }

 private:
  LowRankLayout own_;
};

}  // namespace

std::unique_ptr<Coder> make_coder(const Piece& piece, const LowRankLayout& layout) {
  return std::make_unique<LowRankCoder>(piece, layout);
}

}  // namespace atomo
