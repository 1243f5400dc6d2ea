// This route serves a matrix where the short side is too long for a Gram matrix.
//
// One step of subspace iteration, from a random sketch, gives orthonormal rows V. With P = X V',
// X = P V + R. The atoms are the singular triplets of P V and the rows of R. R is whatever P V
// leaves, so the estimate is unbiased however good or bad V is.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "codec/factors.h"
#include "kernels/cpu/matrix.h"
#include "kernels/cpu/quantise.h"
#include "kernels/cpu/random.h"
#include "kernels/cpu/thin.h"
#include "methods/spectral/cpu_kernels/factorise.h"
#include "methods/spectral/draw.h"
#include "methods/spectral/routes.h"

namespace atomo {
namespace {

using cpu::Rows;
using cpu::Strided;

class SubspaceEncoder {
 public:
  explicit SubspaceEncoder(const SpectralJob& job)
      : job_(job), arena_(job.pool.arena()), frame_(arena_) {}

  std::optional<PieceHeader> encode() {
    sketch();
    if (!within_safe_range(std::accumulate(norms_, norms_ + rows_, 0.0))) return std::nullopt;
    iterate();
    cpu::orthonormalise(v_, rank_, padded_columns_);
    project();

    const int64_t candidates = candidate_count(layout_);
    auto* coefficients = arena_.take<double>(candidates);
    auto* tickets = arena_.take<uint32_t>(candidates);
    auto* drawn = arena_.take<uint32_t>(candidates);
    const Rows<float> rotation = {arena_.take<float>(rank_ * rank_), rank_};
    find_triplets(rotation, coefficients);
    const SpectralDraw draw = draw_triplets(layout_, std::accumulate(norms_, norms_ + rows_, 0.0),
                                            job_.rng, coefficients, tickets, drawn);
    PieceHeader header = job_.source.header();
    header.atoms = draw.triplets;
    job_.pool.run(draw.triplets, [&](int64_t atom, Arena& /*arena*/) {
      write_triplet(atom, rotation[drawn[atom]], inverse_probability(tickets[drawn[atom]]));
    });
    if (draw.row_budget > 0) write_remainder(draw, header);
    return header;
  }

 private:
  // X is copied in blocks of this size, which makes any dtype float32, and keeps rows whose length
  // is a power of two from sharing one cache set.
  static constexpr int64_t kBlockRows = 48;
  static constexpr int64_t kBlockColumns = 256;
  static constexpr int64_t kBlockStride = kBlockColumns + cpu::kRowAlignment;

  cpu::Range row_block(int64_t index) const {
    return {index * kBlockRows, std::min(kBlockRows, rows_ - index * kBlockRows)};
  }
  cpu::Range column_block(int64_t index) const {
    return {index * kBlockColumns, std::min(kBlockColumns, columns_ - index * kBlockColumns)};
  }
  static Rows<float> take_block(Arena& arena) {
    return {arena.take<float>(kBlockRows * kBlockStride), kBlockStride};
  }
  void load_block(cpu::Range rows, cpu::Range columns, Rows<float> block) const {
    for (int64_t i = 0; i < rows.count; ++i) {
      job_.source.copy((rows.first + i) * columns_ + columns.first, columns.count, block[i]);
      std::fill(block[i] + columns.count, block[i] + kBlockColumns, 0.0F);
    }
  }

  // Computes P = X S, where S adds every rank_-th column with a random sign. It also finds the
  // rows' squared norms.
  void sketch() {
    const Arena::Frame frame(arena_);
    auto* words = arena_.take<uint32_t>(round_up(columns_, kNoiseRun));
    auto* signs = arena_.take<float>(columns_);
    cpu::random_kernels().words(job_.rng.words(RngStream::kSketch), 0, columns_, words);
    std::transform(words, words + columns_, signs, [](uint32_t w) { return w % 2 ? -1.0F : 1.0F; });
    job_.pool.run(row_blocks_, [&](int64_t task, Arena& arena) {
      auto* scratch = arena.take<float>(columns_);
      const cpu::Range rows = row_block(task);
      for (int64_t i = rows.first; i < rows.first + rows.count; ++i) {
        const float* row = job_.source.read(i * columns_, columns_, scratch);
        norms_[i] = kernels_.dot(row, row, columns_);
        kernels_.sketch(row, signs, columns_, rank_, p_[i]);
      }
    });
  }

  // Computes V = P' X.
  void iterate() {
    std::fill(v_[0], v_[rank_], 0.0F);
    job_.pool.run(column_blocks_, [&](int64_t task, Arena& arena) {
      const Rows<float> block = take_block(arena);
      const cpu::Range columns = column_block(task);
      for (int64_t index = 0; index < row_blocks_; ++index) {
        const cpu::Range rows = row_block(index);
        load_block(rows, columns, block);
        kernels_.multiply_add({rank_, round_up(columns.count, cpu::kRowAlignment), rows.count},
                              Strided::transposed({p_[rows.first], rank_}), block,
                              {v_.data + columns.first, v_.stride});
      }
    });
  }

  // Computes P = X V', and writes the norms of R's rows in place of the squared norms of X's.
  void project() {
    const Arena::Frame frame(arena_);
    const Rows<float> basis = {arena_.take<float>(columns_ * rank_), rank_};
    kernels_.transpose(v_, rank_, columns_, basis);
    job_.pool.run(row_blocks_, [&](int64_t task, Arena& arena) {
      const Rows<float> block = take_block(arena);
      const cpu::Range rows = row_block(task);
      std::fill_n(p_[rows.first], rows.count * rank_, 0.0F);
      for (int64_t index = 0; index < column_blocks_; ++index) {
        const cpu::Range columns = column_block(index);
        load_block(rows, columns, block);
        kernels_.multiply_add({rows.count, rank_, columns.count}, Strided::of(block),
                              {basis[columns.first], rank_}, {p_[rows.first], rank_});
      }
      for (int64_t i = rows.first; i < rows.first + rows.count; ++i) {
        const double left_over = norms_[i] - kernels_.dot(p_[i], p_[i], rank_);
        norms_[i] = std::sqrt(std::max(left_over, norms_[i] * kRemainderFloor));
      }
    });
  }

  // With W the eigenvectors of P'P, the triplets of P V are (P w)(w' V).
  void find_triplets(Rows<float> rotation, double* coefficients) {
    const Arena::Frame frame(arena_);
    const int64_t size = rank_ * rank_;
    auto* gram = arena_.take<double>(size);
    auto* part = arena_.take<float>(size);
    std::fill_n(gram, size, 0.0);
    for (int64_t first = 0; first < rows_; first += kBlockColumns) {
      const Rows<const float> rows = {p_[first], rank_};
      std::fill_n(part, size, 0.0F);
      kernels_.multiply_add({rank_, rank_, std::min(kBlockColumns, rows_ - first)},
                            Strided::transposed(rows), rows, {part, rank_});
      for (int64_t i = 0; i < size; ++i) gram[i] += part[i];
    }
    cpu::eigenvectors(gram, rank_, arena_, rotation, coefficients);
    squares_to_coefficients(coefficients, rank_, kCoefficientFloor);
  }

  void write_triplet(int64_t atom, const float* direction, float gain) const {
    float* left = job_.left(atom);
    float* right = job_.right(atom);
    for (int64_t i = 0; i < rows_; ++i) left[i] = gain * kernels_.dot(p_[i], direction, rank_);
    std::fill_n(right, columns_, 0.0F);
    for (int64_t k = 0; k < rank_; ++k) kernels_.add_scaled(direction[k], v_[k], columns_, right);
  }

  void write_remainder(const SpectralDraw& draw, PieceHeader& header) {
    auto* tickets = arena_.take<uint32_t>(rows_);
    auto* indices = reinterpret_cast<uint32_t*>(job_.body + layout_.row_indices(header));
    assign_tickets(norms_, rows_, draw.row_budget, tickets);
    header.rows =
        draw_atoms(tickets, rows_, layout_.draw, job_.rng.words(RngStream::kRows), indices);

    const QuantisedLayout quantiser = layout_.row_quantiser();
    const cpu::QuantiseKernels& quantise = cpu::quantise_kernels();
    job_.pool.run(header.rows, [&](int64_t slot, Arena& arena) {
      auto* negated = arena.take<float>(rank_);
      auto* row = arena.take<float>(padded_columns_);
      auto* noise = arena.take<uint32_t>(layout_.row_noise_stride());
      const int64_t i = indices[slot];
      job_.source.copy(i * columns_, columns_, row);
      std::fill(row + columns_, row + padded_columns_, 0.0F);
      std::transform(p_[i], p_[i] + rank_, negated, std::negate());
      kernels_.multiply_add({1, padded_columns_, rank_}, {negated, 0, 1}, v_, {row, 0});

      const float gain = static_cast<float>(draw.row_gain) * inverse_probability(tickets[i]);
      const RandomWords words = job_.rng.words(RngStream::kRounding);
      const int64_t first_noise = slot * layout_.row_noise_stride();
      if (layout_.right().rounded()) {
        std::transform(row, row + columns_, row, [&](float value) { return value * gain; });
        return write_factor(layout_.right(), row, &words, first_noise,
                            job_.body + layout_.row_factor(header, slot));
      }
      float* scale = job_.body + layout_.row_scales(header) + slot;
      job_.body[layout_.row_codes(header, slot + 1) - 1] = 0;
      auto* codes = reinterpret_cast<uint8_t*>(job_.body + layout_.row_codes(header, slot));
      cpu::random_kernels().noise(words, first_noise, columns_, noise);
      quantise.find_scales(quantiser, row, columns_, scale);
      quantise.narrow.round(quantiser, {0, columns_}, row, scale, noise, codes);
      *scale *= gain;
    });
  }

  const SpectralJob& job_;
  const SpectralLayout& layout_ = job_.layout;
  const cpu::MatrixKernels& kernels_ = cpu::matrix_kernels();
  Arena& arena_;
  Arena::Frame frame_;
  const int64_t rows_ = layout_.rows;
  const int64_t columns_ = layout_.columns;
  const int64_t rank_ = layout_.basis;
  const int64_t padded_columns_ = round_up(columns_, cpu::kRowAlignment);
  const int64_t row_blocks_ = ceil_div(rows_, kBlockRows);
  const int64_t column_blocks_ = ceil_div(columns_, kBlockColumns);
  const int64_t v_stride_ = padded_columns_ + cpu::kRowAlignment;
  const Rows<float> p_ = {arena_.take<float>(rows_ * rank_), rank_};
  const Rows<float> v_ = {arena_.take<float>(rank_ * v_stride_), v_stride_};
  double* const norms_ = arena_.take<double>(rows_);
};

}  // namespace

std::optional<PieceHeader> encode_with_subspace(const SpectralJob& job) {
  return SubspaceEncoder(job).encode();
}

}  // namespace atomo
