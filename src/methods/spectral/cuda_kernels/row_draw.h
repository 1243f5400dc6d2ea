// Algorithm 1 and the fixed draw run on the remainder's rows. DrawAtoms does that itself for a
// piece with few rows. A tall piece has a block for each strip, and a launch for each of Newton's
// steps.
#pragma once

#include "methods/spectral/cuda_kernels/job.h"

namespace atomo::cuda {

/// The threads of a block call these functions together, on this shared memory.
class RowDrawer {
 public:
  static constexpr int kMostRowsAlone = 4096;
  /// A tall piece's tickets are counted this often. A rate that is still too low costs variance.
  static constexpr int kTallies = 6;
  static_assert(ThinMatrix::kMostStrips <= kBlockThreads);

  ATOMO_HD static bool is_tall(const SpectralJob& job) { return job.layout.rows > kMostRowsAlone; }

  ATOMO_DEVICE RowTotals totals(const Subspace& own) {
    const bool has_strip = thread_index() < own.p.strips();
    return totals_.reduce(has_strip ? load(own.row_totals + thread_index()) : RowTotals{}, Add());
  }

  /// Makes a whole piece's draw. Returns how many rows it keeps.
  ATOMO_DEVICE uint32_t draw_alone(const SpectralJob& job, const EncodeArgs& call,
                                   const SpectralDraw& draw) {
    constexpr int kMostSteps = 64;
    const Subspace& own = job.subspace;
    const Rows all = {0, own.p.length};
    float rate = first_rate(own, draw);
    for (int step = 0; step < kMostSteps; ++step) {
      const float next = next_rate(rate, count_tickets(own, all, rate), target(own, draw));
      if (next == rate) break;
      rate = next;
    }
    return pass(job, call, draw, all, rate, FixedDraw(), 0);
  }

  /// Counts a strip's tickets, at the rate which the step before leads to.
  ATOMO_DEVICE void tally(const Subspace& own, const SpectralDraw& draw, int step, int strip) {
    const float rate = step == 0 ? first_rate(own, draw)
                                 : next_rate(load(own.rates + step - 1),
                                             tallies_.reduce(strip_tally(own, step - 1), Add()),
                                             target(own, draw));
    const TicketCount count = count_tickets(own, rows_of(own, strip), rate);
    if (thread_index() != 0) return;
    store(own.tallies + step * own.p.strips() + strip, count);
    if (strip == 0) store(own.rates + step, rate);
  }

  /// Draws a strip's share after the last tally. Returns how many rows the whole piece keeps.
  ATOMO_DEVICE uint32_t draw_strip(const SpectralJob& job, const EncodeArgs& call,
                                   const SpectralDraw& draw, int strip) {
    const Subspace& own = job.subspace;
    const RandomWords words = call.rng(job.location).words(RngStream::kRows);
    FixedDraw whole;
    const FixedDraw share = split_among_threads(whole, strip_tally(own, kTallies - 1).tickets,
                                                words[kOuterGroupWords + thread_index()], words_);
    if (thread_index() == strip) {
      strip_position_ = share.position;
      strip_is_ahead_ = share.ahead;
    }
    barrier();
    pass(job, call, draw, rows_of(own, strip), load(own.rates + kTallies - 1),
         {strip_position_, strip_is_ahead_}, strip);
    return whole.drawn();
  }

 private:
  struct Rows {
    int begin;
    int end;
  };

  ATOMO_DEVICE static Rows rows_of(const Subspace& own, int strip) {
    return {own.p.strip_begin(strip), own.p.strip_end(strip)};
  }
  ATOMO_DEVICE static double target(const Subspace& own, const SpectralDraw& draw) {
    return ticket_target(draw.row_budget, own.p.length);
  }
  // Each thread gets the tally of the strip with its own index.
  ATOMO_DEVICE static TicketCount strip_tally(const Subspace& own, int step) {
    const int strips = own.p.strips();
    if (thread_index() >= strips) return {};
    return load(own.tallies + step * strips + thread_index());
  }

  ATOMO_DEVICE float first_rate(const Subspace& own, const SpectralDraw& draw) {
    const RowTotals all = totals(own);
    return all.in_use > draw.row_budget ? bounded_rate(target(own, draw) / all.norms) : kMostRate;
  }

  ATOMO_DEVICE TicketCount count_tickets(const Subspace& own, Rows rows, float rate) {
    TicketCount count = {};
    for (int i = rows.begin + thread_index(); i < rows.end; i += kBlockThreads) {
      count.count(tickets_at(rate, load(own.row_norms + i)));
    }
    return tallies_.reduce(count, Add());
  }

  // Splits a draw among the threads, which each pass their own rows in order. Returns the slot
  // after the last one filled.
  ATOMO_DEVICE uint32_t pass(const SpectralJob& job, const EncodeArgs& call,
                             const SpectralDraw& draw, Rows rows, float rate, FixedDraw of_block,
                             int strip) {
    const float* norms = job.subspace.row_norms;
    const int each = ceil_div(rows.end - rows.begin, kBlockThreads);
    const int begin = smaller(rows.end, rows.begin + thread_index() * each);
    const int end = smaller(rows.end, begin + each);
    uint64_t sum = 0;
    for (int i = begin; i < end; ++i) sum += tickets_at(rate, load(norms + i));
    const RandomWords words = call.rng(job.location).words(RngStream::kRows);
    FixedDraw own = split_among_threads(
        of_block, sum, words[kGroupWords + strip * kBlockThreads + thread_index()], words_);
    auto* indices = reinterpret_cast<uint32_t*>(job.body(call) +
                                                job.layout.row_indices({0, 0, draw.triplets, 0}));
    for (int i = begin; i < end; ++i) {
      const uint32_t tickets = tickets_at(rate, load(norms + i));
      const uint32_t slot = own.drawn();
      if (own.pass(tickets, words[i]) == 0) continue;
      store(indices + slot, static_cast<uint32_t>(i));
      store(job.subspace.row_gains + slot,
            static_cast<float>(draw.row_gain) * inverse_probability(tickets));
    }
    return of_block.drawn();
  }

  Collector<RowTotals> totals_;
  Collector<TicketCount> tallies_;
  Collector<uint64_t> words_;
  uint64_t strip_position_;
  bool strip_is_ahead_;
};

/// A block takes one strip of a tall piece. Steps below kTallies count its tickets, and step
/// kTallies draws.
struct DrawTallRows : KernelBase {
  static constexpr int kLeastBlocks = 2;
  using Shared = RowDrawer;
  Grid<SpectralJob> grid;
  EncodeArgs call;
  int step;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const Peak peak = Peak::at(job.peak);
    if (peak.nothing_to_code()) return;
    const SpectralDraw draw = load(job.subspace.draw);
    if (draw.row_budget == 0) return;
    if (step < RowDrawer::kTallies) return shared.tally(job.subspace, draw, step, task.index);
    PieceHeader header = peak.header();
    header.atoms = draw.triplets;
    header.rows = shared.draw_strip(job, call, draw, task.index);
    if (task.index == 0 && thread_index() == 0) {
      store_header(call.at<std::byte>(job.location, 0), header);
    }
  }
};

}  // namespace atomo::cuda
