// This route takes a complete basis V of the short side. X is the sum of (X v) v', and those terms
// are the SVD when V diagonalises the Gram matrix. One pass builds that matrix, and a second
// computes X v for the atoms drawn.
#include <algorithm>
#include <cstring>
#include <numeric>
#include <span>

#include "kernels/cpu/matrix.h"
#include "methods/spectral/cpu_kernels/factorise.h"
#include "methods/spectral/draw.h"
#include "methods/spectral/routes.h"

namespace atomo {
namespace {

using cpu::Rows;

class BasisEncoder {
 public:
  explicit BasisEncoder(const SpectralJob& job)
      : job_(job), arena_(job.pool.arena()), frame_(arena_) {}

  std::optional<PieceHeader> encode() {
    double floor = kCoefficientFloor;
    if (layout_.route == SpectralRoute::kSvd) {
      if (!solve_exactly()) return std::nullopt;
      floor = kRefinedFloor;
    } else {
      if (!solve_from_gram()) return std::nullopt;
      if (budget_covers_rank()) {
        refine();
        floor = kRefinedFloor;
      }
    }
    if (!tall_) clear_rows_of_zeros();
    squares_to_coefficients(values_, side_, floor);
    auto* tickets = arena_.take<uint32_t>(side_);
    auto* drawn = arena_.take<uint32_t>(side_);
    PieceHeader header = job_.source.header();
    header.atoms = draw_triplets(layout_, 0, job_.rng, values_, tickets, drawn).triplets;
    write_triplets({drawn, header.atoms}, tickets);
    return header;
  }

 private:
  // A panel is a stretch of the long side, laid out with one row for each index of the short side,
  // and padded with zeros.
  struct Panel {
    Rows<float> rows;
    int64_t first;
    int64_t count;
    int64_t padded_count;
  };

  Rows<float> take_panel(int64_t rows, Arena& arena) const {
    // The padding spreads the rows over the cache's sets.
    const int64_t stride = width_ + cpu::kRowAlignment;
    return {arena.take<float>(rows * stride), stride};
  }

  template <class Body>
  void for_each_panel(int64_t task, Arena& arena, const Body& body) const {
    const Rows<float> rows = take_panel(padded_side_, arena);
    auto* scratch = arena.take<float>(tall_ ? width_ * side_ : 0);
    std::fill(rows[side_], rows[padded_side_], 0.0F);
    const int64_t end = std::min(length_, (task + 1) * span_);
    for (int64_t first = task * span_; first < end; first += width_) {
      const int64_t count = std::min(width_, end - first);
      const int64_t padded_count = round_up(count, cpu::kRowAlignment);
      if (tall_) {
        const float* values = job_.source.read(first * side_, count * side_, scratch);
        kernels_.transpose({values, side_}, count, side_, rows);
      }
      for (int64_t i = 0; i < side_; ++i) {
        if (!tall_) job_.source.copy(i * length_ + first, count, rows[i]);
        std::fill(rows[i] + count, rows[i] + padded_count, 0.0F);
      }
      body(Panel{rows, first, count, padded_count});
    }
  }

  void project(Rows<const float> vectors, int64_t count, const Panel& panel,
               Rows<float> out) const {
    std::fill(out[0], out[count], 0.0F);
    kernels_.multiply_add({count, panel.padded_count, side_}, cpu::Strided::of(vectors), panel.rows,
                          out);
  }

  // Lets each task fill `size` doubles, and adds them up in the order of the tasks.
  template <class Task>
  double* sum_over_tasks(int64_t size, const Task& fill) {
    auto* parts = arena_.take<double>(tasks_ * size);
    std::fill_n(parts, tasks_ * size, 0.0);
    job_.pool.run(tasks_,
                  [&](int64_t task, Arena& arena) { fill(task, arena, parts + task * size); });
    for (int64_t task = 1; task < tasks_; ++task) {
      for (int64_t i = 0; i < size; ++i) parts[i] += parts[task * size + i];
    }
    return parts;
  }

  bool solve_from_gram() {
    const double* gram =
        sum_over_tasks(side_ * side_, [&](int64_t task, Arena& arena, double* part) {
          const int64_t lanes = kernels_.lanes;
          auto* sums = arena.take<float>(padded_side_ * padded_side_ * lanes);
          std::fill_n(sums, padded_side_ * padded_side_ * lanes, 0.0F);
          for_each_panel(task, arena, [&](const Panel& panel) {
            kernels_.gram(panel.rows, padded_side_, panel.padded_count, sums);
          });
          for (int64_t i = 0; i < side_; ++i) {
            for (int64_t j = 0; j <= i; ++j) {
              const float* partial = sums + (i * padded_side_ + j) * lanes;
              part[i * side_ + j] = std::accumulate(partial, partial + lanes, 0.0);
            }
          }
        });
    double trace = 0;
    for (int64_t i = 0; i < side_; ++i) trace += gram[i * side_ + i];
    if (!within_safe_range(trace)) return false;
    cpu::eigenvectors(gram, side_, arena_, basis_, values_);
    return true;
  }

  bool solve_exactly() {
    const int64_t entries = side_ * length_;
    const float* matrix = job_.source.read(0, entries, arena_.take<float>(entries));
    if (!within_safe_range(std::inner_product(matrix, matrix + entries, matrix, 0.0))) return false;
    cpu::singular_vectors(matrix, layout_.rows, layout_.columns, basis_, values_);
    return true;
  }

  // Returns true if the eigenvalues that exceed the Gram matrix's rounding fit in the budget.
  bool budget_covers_rank() const {
    const double noise = *std::max_element(values_, values_ + side_) * kGramNoise;
    const auto rank = std::count_if(values_, values_ + side_, [&](double v) { return v > noise; });
    return rank <= layout_.slots && layout_.slots < side_;
  }

  // Measures each |X v| directly. Left as noise, the null atoms would draw probability away from a
  // matrix that the budget can carry exactly.
  void refine() {
    const double* squares = sum_over_tasks(side_, [&](int64_t task, Arena& arena, double* part) {
      const Rows<float> projected = take_panel(side_, arena);
      for_each_panel(task, arena, [&](const Panel& panel) {
        project(basis_, side_, panel, projected);
        for (int64_t i = 0; i < side_; ++i) {
          part[i] += kernels_.dot(projected[i], projected[i], panel.padded_count);
        }
      });
    });
    std::copy_n(squares, side_, values_);
  }

  // A wide matrix's left factors are the basis itself, and the solver's rounding errors must not
  // reach a row of zeros. Nearly every other row shows what it is in its first stretch.
  void clear_rows_of_zeros() {
    constexpr int64_t kStretch = 256;
    alignas(64) float scratch[kStretch];
    for (int64_t row = 0; row < side_; ++row) {
      bool zero = true;
      for (int64_t first = 0; zero && first < length_; first += kStretch) {
        const int64_t count = std::min(kStretch, length_ - first);
        const float* values = job_.source.read(row * length_ + first, count, scratch);
        zero = kernels_.dot(values, values, count) == 0;
      }
      for (int64_t k = 0; zero && k < side_; ++k) basis_[k][row] = 0;
    }
  }

  void write_triplets(std::span<const uint32_t> drawn, const uint32_t* tickets) {
    const int64_t count = std::ssize(drawn);
    const auto factor = [&](int64_t atom, bool left) {
      return left ? job_.left(atom) : job_.right(atom);
    };
    const Rows<float> scaled = {arena_.take<float>(side_ * side_), side_};
    for (int64_t atom = 0; atom < count; ++atom) {
      const float* vector = basis_[drawn[atom]];
      const float gain = inverse_probability(tickets[drawn[atom]]);
      std::copy_n(vector, side_, factor(atom, !tall_));
      std::transform(vector, vector + side_, scaled[atom], [&](float v) { return v * gain; });
    }
    job_.pool.run(count == 0 ? 0 : tasks_, [&](int64_t task, Arena& arena) {
      const Rows<float> projected = take_panel(side_, arena);
      for_each_panel(task, arena, [&](const Panel& panel) {
        project(scaled, count, panel, projected);
        for (int64_t atom = 0; atom < count; ++atom) {
          std::copy_n(projected[atom], panel.count, factor(atom, tall_) + panel.first);
        }
      });
    });
  }

  // A panel of about 16 KB stays in the first-level cache. Tasks are few, since each keeps a whole
  // Gram matrix of its own.
  static constexpr int64_t kPanelFloats = 4096;
  static constexpr int64_t kMaxTasks = 32;

  const SpectralJob& job_;
  const SpectralLayout& layout_ = job_.layout;
  const cpu::MatrixKernels& kernels_ = cpu::matrix_kernels();
  Arena& arena_;
  Arena::Frame frame_;
  const bool tall_ = layout_.rows >= layout_.columns;
  const int64_t side_ = layout_.short_side();
  const int64_t padded_side_ = round_up(side_, cpu::kGramGroup);
  const int64_t length_ = layout_.long_side();
  const int64_t width_ = std::max<int64_t>(round_up<int64_t>(kPanelFloats / side_, 32), 256);
  const int64_t span_ =
      round_up(std::max({kTaskEntries / side_, 16 * side_, ceil_div(length_, kMaxTasks)}), width_);
  const int64_t tasks_ = ceil_div(length_, span_);
  const Rows<float> basis_ = {arena_.take<float>(side_ * side_), side_};
  double* const values_ = arena_.take<double>(side_);
};

}  // namespace

std::optional<PieceHeader> encode_with_full_basis(const SpectralJob& job) {
  return BasisEncoder(job).encode();
}

}  // namespace atomo
