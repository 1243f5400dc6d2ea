// The host cannot see when Newton's method has converged, so it is started from a histogram, which
// leaves so little to do that a fixed number of steps serves.
#pragma once

#include "kernels/cuda/peak.h"
#include "kernels/cuda/random.h"
#include "kernels/cuda/tickets.h"
#include "methods/entry/cuda_kernels/sums.h"

namespace atomo::cuda {

/// A bin is a float's exponent and three bits of its mantissa, so it spans at most 12.5%.
inline constexpr int kBinShift = 20;
inline constexpr int kBins = 1 << (31 - kBinShift);
inline constexpr int kTilesInHistogram = 4;
inline constexpr int kTallies = 4;
inline constexpr int kEntrySlack = 40;

struct EntryJob {
  PieceLocation location;
  EntryLayout layout;
  // `peak`, the histogram and `tallies` start each step at zero.
  uint64_t* peak;
  uint32_t* histogram;
  TicketCount* tallies;  ///< There are kTallies totals.

  float* rates;  ///< This holds the first guess, then the rate of the last count that ran.
  uint64_t* tile_tickets;
  FixedDraw* starts;  ///< Each tile's draw starts so.

  ATOMO_DEVICE EntryReader reader(const EncodeArgs& call) const {
    return EntryReader::of(call, location, Peak::at(peak).exponent(kEntrySlack));
  }
};

struct CountMagnitudes : KernelBase {
  struct Shared {
    uint32_t bins[kBins];
  };
  Grid<EntryJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const EntryJob job = grid.jobs[task.job];
    if (Peak::at(job.peak).nothing_to_code()) return;
    for (int bin = thread_index(); bin < kBins; bin += kThreads) shared.bins[bin] = 0;
    barrier();
    const EntryReader reader = job.reader(call);
    for (int tile = task.index; tile * kTile < job.location.entries; tile += task.count) {
      Quad<float> values[kRuns];
      reader.read(ThreadEntries::coalesced(tile), values);
      for_each_entry([&](int run, int j) {
        const uint32_t bits = magnitude_bits(values[run][j]);
        if (bits != 0) shared_add(shared.bins + (bits >> kBinShift), 1);
      });
    }
    barrier();
    for (int bin = thread_index(); bin < kBins; bin += kThreads) {
      if (shared.bins[bin] != 0) atomic_add(job.histogram + bin, shared.bins[bin]);
    }
  }
};

/// Solves Algorithm 1 for entries moved up to the tops of their bins. Taking the bins from any cut
/// upwards as certain overcounts the tickets, so each cut gives a safe rate, and the best is exact.
struct GuessRate : KernelBase {
  using Shared = Collector<double>;
  static constexpr int kOwnBins = kBins / kThreads;
  Grid<EntryJob> grid;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const EntryJob job = grid.jobs[own_task(grid).job];
    const auto for_own_bins = [&](const auto& body) {
      for (int bin = thread_index() * kOwnBins; bin < (thread_index() + 1) * kOwnBins; ++bin) {
        const double count = load(job.histogram + bin);
        if (count > 0) body(count, count * bit_cast<float>((bin + 1) << kBinShift));
      }
    };
    double below = 0;
    double mass_below = 0;
    for_own_bins([&](double count, double mass) {
      below += count;
      mass_below += mass;
    });
    double non_zero = 0;
    double all_mass = 0;
    below = shared.sum_before(below, non_zero);
    mass_below = shared.sum_before(mass_below, all_mass);

    const double target = ticket_target(job.layout.budget, job.layout.entries);
    double rate = 0;
    for_own_bins([&](double count, double mass) {
      below += count;
      mass_below += mass;
      rate = larger(rate, (target - (non_zero - below) * kCertain) / mass_below);
    });
    rate = shared.reduce(rate, Max());
    if (thread_index() == 0) {
      store(job.rates, non_zero <= job.layout.budget ? kMostRate : bounded_rate(rate));
    }
  }
};

/// Counts a tile's tickets at the rate that the earlier steps lead to, unless they have converged.
struct TallyTickets : KernelBase {
  struct Shared {
    Collector<TicketCount> collector;
    float rate;
  };
  Grid<EntryJob> grid;
  EncodeArgs call;
  int step;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const EntryJob job = grid.jobs[task.job];
    if (Peak::at(job.peak).nothing_to_code()) return;
    if (thread_index() == 0) shared.rate = new_rate(job);
    barrier();
    const float rate = shared.rate;
    if (rate == 0) return;

    Quad<float> values[kRuns];
    job.reader(call).read(ThreadEntries::coalesced(task.index), values);
    TicketCount tally = {};
    for_each_entry([&](int run, int j) { tally.count(tickets_at(rate, values[run][j])); });
    tally = shared.collector.reduce(tally, Add());
    if (thread_index() != 0) return;
    store(job.tile_tickets + task.index, tally.tickets);
    atomic_add(&job.tallies[step].tickets, tally.tickets);
    atomic_add(&job.tallies[step].certain, tally.certain);
    if (task.index == 0) store(job.rates + 1, rate);
  }

  ATOMO_DEVICE float new_rate(const EntryJob& job) const {
    const double target = ticket_target(job.layout.budget, job.layout.entries);
    float rate = load(job.rates);
    for (int earlier = 0; earlier < step; ++earlier) {
      const float next = next_rate(rate, load(job.tallies + earlier), target);
      if (next == rate) return 0;
      rate = next;
    }
    return rate;
  }
};

/// Splits the draw among the tiles, and writes the header.
struct PlaceTiles : KernelBase {
  using Shared = Collector<uint64_t>;
  Grid<EntryJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const EntryJob job = grid.jobs[own_task(grid).job];
    const Peak peak = Peak::at(job.peak);
    const int tiles = peak.nothing_to_code() ? 0 : ceil_div(job.location.entries, kTile);
    const RandomWords words = call.rng(job.location).words(RngStream::kAtoms);
    FixedDraw draw;
    for (int first = 0; first < tiles; first += kThreads) {
      const int tile = first + thread_index();
      const FixedDraw own =
          split_among_threads(draw, tile < tiles ? load(job.tile_tickets + tile) : 0,
                              words[kOuterGroupWords + tile], shared);
      if (tile < tiles) store(job.starts + tile, own);
    }
    PieceHeader header = peak.header(kEntrySlack);
    header.atoms = draw.drawn();
    if (thread_index() == 0) store_header(call.at<std::byte>(job.location, 0), header);
  }
};

/// Splits a tile's draw among the threads, which each pass their own entries in order.
struct DrawEntries : KernelBase {
  static constexpr int kLeastBlocks = 2;
  using Shared = Collector<uint64_t>;
  Grid<EntryJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const EntryJob job = grid.jobs[task.job];
    const uint32_t atoms = load_header(call.at<std::byte>(job.location, 0)).atoms;
    zero_words(call.at<uint32_t>(job.location, sizeof(PieceHeader)), int64_t{2} * atoms,
               2 * round_up<int64_t>(job.layout.slots, 2), task);
    if (atoms == 0) return;

    const ThreadEntries share = ThreadEntries::consecutive(task.index);
    const float rate = load(job.rates + 1);
    Quad<float> values[kRuns];
    job.reader(call).read(share, values);
    uint64_t own = 0;
    for_each_entry([&](int run, int j) { own += tickets_at(rate, values[run][j]); });
    const RandomWords words = call.rng(job.location).words(RngStream::kAtoms);
    FixedDraw of_tile = load(job.starts + task.index);
    FixedDraw draw = split_among_threads(
        of_tile, own, words[kGroupWords + task.index * kThreads + thread_index()], shared);
    auto* out = call.at<AlignedEntry>(job.location, sizeof(PieceHeader));
    Quad<uint32_t> four = {};
    for_each_entry([&](int run, int j) {
      if (j == 0) four = four_words(words, share.entry(run) / 4);
      const uint32_t tickets = tickets_at(rate, values[run][j]);
      const uint32_t slot = draw.drawn();
      if (draw.pass(tickets, four[j]) == 0) return;
      store(out + slot, {{static_cast<uint32_t>(share.entry(run, j)),
                          values[run][j] * inverse_probability(tickets)}});
    });
  }
};

/// Adds each rank's entries to a tile in shared memory, and writes it once.
struct DecodeEntries : KernelBase {
  using Shared = EntrySums;
  Grid<EntryJob> grid;
  DecodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const PieceLocation location = grid.jobs[task.job].location;
    const PayloadSum summation(call, location);
    shared.add_up(summation, task.index,
                  [&](int rank) { return EntryList{call.at<std::byte>(location, rank, 0)}; });
    shared.write(summation, task.index);
  }
};

}  // namespace atomo::cuda
