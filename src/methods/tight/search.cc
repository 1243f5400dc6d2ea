#include "methods/tight/search.h"

#include <algorithm>
#include <cstring>
#include <numeric>

#include "kernels/cpu/bitpack.h"
#include "kernels/cpu/random.h"
#include "methods/tight/cpu_kernels/lines.h"
#include "methods/tight/cpu_kernels/products.h"
#include "methods/tight/orthonormal.h"

namespace atomo {
namespace {

using cpu::Into;
using cpu::Rows;
using cpu::Strided;

constexpr int64_t kBand = TightLayout::kBand;

// The extra cache line spreads the rows over the cache's sets.
int64_t stride_for(int64_t floats) {
  return round_up(floats, 2 * cpu::kRowAlignment) + cpu::kRowAlignment;
}

// A search lasts for one encode, and names its matrices as TightLayout does. Y is never whole in
// memory: each pass makes one band of it at a time, in cache.
class AtomSearch {
 public:
  AtomSearch(const TightLayout& layout, const PieceReader& source, std::byte* payload,
             ThreadPool& pool)
      : layout_(layout), source_(source), payload_(payload), pool_(pool) {}

  bool run(const PieceRng& rng) {
    if (!find_sizes()) return false;
    const RandomWords words = rng.words(RngStream::kSketch);
    find_basis([&](const Band& band, Rows<float> to, Arena& arena) {
      const int64_t count = kBand * to.stride / 4;
      auto* bits = arena.take<uint32_t>(count);
      cpu::random_kernels().words(words, band.index * count, count, bits);
      lines_.widen(reinterpret_cast<const int8_t*>(bits), 4 * count, to.data);
      for (int64_t i = 0; i < kBand; ++i) std::fill(to[i] + rank_, to[i] + width_, 0.0F);
    });
    find_basis([&](const Band& band, Rows<float> to, Arena& /*arena*/) { project(band, to); });
    write_short_side();
    for_each_band([&](const Band& band, Arena& arena) { write_long_side(band, arena); });
    return true;
  }

 private:
  static constexpr int64_t kMostTasks = 16;
  static_assert(kBand * cpu::kRowAlignment / 4 % kNoiseRun == 0, "A band takes whole runs.");

  struct Band {
    int64_t task;
    int64_t index;
    int64_t lines;
    Strided entries;  // These are its lines by the short side.
  };

  // Writes the LineSizes, and keeps their inverses. Those of the rows also bring Y's norm near 1.
  bool find_sizes() {
    const Arena::Frame frame(arena_);
    const int64_t rows = layout_.rows;
    const int64_t columns = layout_.columns;
    const int64_t span = std::max(ceil_div(kTaskEntries, columns), ceil_div(rows, kMostTasks));
    const int64_t tasks = ceil_div(rows, span);
    const Rows<float> of_columns = {arena_.take<float>(tasks * columns), columns};
    pool_.run(tasks, [&](int64_t task, Arena& arena) {
      auto* scratch = arena.take<float>(columns);
      std::fill_n(of_columns[task], columns, 0.0F);
      for (int64_t row = task * span; row < std::min(rows, (task + 1) * span); ++row) {
        row_weights_[row] = lines_.add_shares(source_.read(row * columns, columns, scratch),
                                              columns, of_columns[task]);
      }
    });
    const double total = std::accumulate(row_weights_, row_weights_ + rows, 0.0);
    if (!(total >= 0x1p-70 && total <= 0x1p70)) return false;
    std::fill_n(column_weights_, columns, 0.0F);
    for (int64_t task = 0; task < tasks; ++task) {
      cpu::matrix_kernels().add_scaled(1, of_columns[task], columns, column_weights_);
    }
    norm_ = std::ldexp(1.0F, std::ilogb(total) / 2);
    const auto write = [&](float* weights, int64_t lines, size_t offset, float unit) {
      const auto inverse_total =
          static_cast<float>(1 / std::accumulate(weights, weights + lines, 0.0));
      auto* words = reinterpret_cast<uint32_t*>(payload_ + offset);
      std::fill_n(words, LineSizes::words(lines), 0);
      for (int64_t line = 0; line < lines; ++line) {
        const uint32_t code = LineSizes::code(weights[line] * inverse_total, lines, line);
        words[line / LineSizes::kInWord] |= code;
        weights[line] = unit / LineSizes::size(code, static_cast<int>(line));
      }
    };
    write(row_weights_, rows, TightLayout::row_sizes(), 1 / norm_);
    write(column_weights_, columns, layout_.column_sizes(), 1);
    return true;
  }

  template <class Body>
  void for_each_band(const Body& body) const {
    const bool wide = layout_.is_wide();
    pool_.run(tasks_, [&](int64_t task, Arena& arena) {
      const int64_t stride = stride_for(wide ? kBand : side_);
      const Rows<float> block = {arena.take<float>((wide ? side_ : kBand) * stride), stride};
      const int64_t end = std::min(layout_.bands(), (task + 1) * bands_in_task_);
      for (int64_t index = task * bands_in_task_; index < end; ++index) {
        const int64_t lines = std::min(kBand, layout_.long_side() - index * kBand);
        const int64_t top = wide ? 0 : index * kBand;
        const int64_t left = wide ? index * kBand : 0;
        const int64_t count = wide ? lines : side_;
        for (int64_t i = 0; i < (wide ? side_ : lines); ++i) {
          const float* values = source_.read((top + i) * layout_.columns + left, count, block[i]);
          lines_.weigh(values, count, row_weights_[top + i], column_weights_ + left, block[i]);
        }
        const Arena::Frame frame(arena);
        body(Band{task, index, lines, wide ? Strided::transposed(block) : Strided::of(block)},
             arena);
      }
    });
  }

  // Writes the band's rows of Y Q.
  void project(const Band& band, Rows<float> to) const {
    cpu::multiply({band.lines, width_, side_}, band.entries, basis_, to, Into::kOverwrite);
  }

  // Sets Q = orthonormal(Y' T), where `fill` writes a band's rows of T.
  template <class Fill>
  void find_basis(const Fill& fill) {
    {
      const Arena::Frame frame(arena_);
      const int64_t floats = side_ * stride_;
      auto* parts = arena_.take<float>(tasks_ * floats);
      for_each_band([&](const Band& band, Arena& arena) {
        const Rows<float> weights = {arena.take<float>(kBand * stride_), stride_};
        fill(band, weights, arena);
        const Strided across = {band.entries.data, band.entries.column_stride,
                                band.entries.row_stride};
        cpu::multiply({side_, width_, band.lines}, across, weights,
                      {parts + band.task * floats, stride_},
                      band.index % bands_in_task_ == 0 ? Into::kOverwrite : Into::kAdd);
      });
      for (int64_t line = 0; line < side_; ++line) {
        const float* part = parts + line * stride_;
        std::copy_n(part, width_, basis_[line]);
        for (int64_t task = 1; task < tasks_; ++task) {
          cpu::matrix_kernels().add_scaled(1, part + task * floats, width_, basis_[line]);
        }
      }
    }
    orthonormalise_columns(basis_, side_, rank_, layout_.shift(), arena_);
  }

  Rows<float> by_atom(Rows<const float> by_line, int64_t lines, Arena& arena) const {
    const Rows<float> atoms = {arena.take<float>(rank_ * stride_for(lines)), stride_for(lines)};
    cpu::matrix_kernels().transpose(by_line, lines, rank_, atoms);
    return atoms;
  }

  // This destroys the codes.
  void write_codes(uint8_t* codes, int64_t count, size_t offset) const {
    const auto padded = round_up<int64_t>(count, 8);
    std::fill(codes + count, codes + padded, 0);
    cpu::pack(codes, padded, layout_.bits, payload_ + offset);
  }

  // The short levels travel without their steps. So Q takes each step twice, and Y Q once more than
  // the projection has it.
  void write_short_side() {
    const Arena::Frame frame(arena_);
    const Rows<float> atoms = by_atom(basis_, side_, arena_);
    auto* codes = arena_.take<uint8_t>(round_up<int64_t>(side_, 8));
    for (int64_t k = 0; k < rank_; ++k) {
      const float step = lines_.fit_step(layout_, atoms[k], side_);
      lines_.round(atoms[k], side_, step, layout_.levels(), codes);
      lines_.expand(codes, side_, layout_.levels(), step * step, atoms[k]);
      write_codes(codes, side_, layout_.short_codes(k));
    }
    cpu::matrix_kernels().transpose(atoms, rank_, side_, basis_);
  }

  void write_long_side(const Band& band, Arena& arena) const {
    const Rows<float> projected = {arena.take<float>(kBand * stride_), stride_};
    project(band, projected);
    const Rows<float> atoms = by_atom(projected, band.lines, arena);
    auto* steps = arena.take<float>(rank_);
    for (int64_t k = 0; k < rank_; ++k) steps[k] = lines_.fit_step(layout_, atoms[k], band.lines);
    const float unit =
        *std::max_element(steps, steps + rank_) / static_cast<float>(layout_.most_gain());
    reinterpret_cast<float*>(payload_ + layout_.scales())[band.index] = unit * norm_;
    alignas(64) uint8_t codes[kBand];
    for (int64_t k = 0; k < rank_; ++k) {
      const float gain = unit > 0 ? std::rint(steps[k] / unit) : 0;
      payload_[layout_.gains(band.index) + k] = std::byte{static_cast<uint8_t>(gain)};
      lines_.round(atoms[k], band.lines, gain * unit, layout_.levels(), codes);
      write_codes(codes, band.lines,
                  layout_.long_codes(k) + layout_.code_bytes(band.index * kBand));
    }
  }

  const TightLayout& layout_;
  const PieceReader& source_;
  std::byte* payload_;
  ThreadPool& pool_;
  Arena& arena_ = pool_.arena();
  Arena::Frame frame_{arena_};
  const cpu::LineKernels& lines_ = cpu::line_kernels();
  const int64_t rank_ = layout_.rank;
  const int64_t side_ = layout_.short_side();
  const int64_t width_ = round_up(rank_, cpu::kRowAlignment);
  const int64_t stride_ = stride_for(rank_);
  // Each task has a sum of its own, which is as large as `rank` lines.
  const int64_t bands_in_task_ =
      std::max({ceil_div(layout_.bands(), kMostTasks), ceil_div(2 * rank_, kBand),
                ceil_div(kTaskEntries, kBand* side_)});
  const int64_t tasks_ = ceil_div(layout_.bands(), bands_in_task_);
  float* row_weights_ = arena_.take<float>(layout_.rows);
  float* column_weights_ = arena_.take<float>(layout_.columns);
  const Rows<float> basis_ = {arena_.take<float>(side_ * stride_), stride_};
  float norm_ = 1;
};

}  // namespace

bool write_leading_atoms(const TightLayout& layout, const PieceReader& source, const PieceRng& rng,
                         std::byte* payload, ThreadPool& pool) {
  return AtomSearch(layout, source, payload, pool).run(rng);
}

}  // namespace atomo
