#include "methods/entry/cpu.h"

#include <algorithm>
#include <cmath>

#include "codec/lossy_coder.h"
#include "core/sampling.h"
#include "kernels/cpu/random.h"
#include "methods/entry/cpu_kernels/tickets.h"
#include "methods/entry/method.h"

namespace atomo {
namespace {

constexpr int64_t kTile = 2048;

// Algorithm 1 gives an entry min(1, |x| * rate), so all there is to find is the rate.
class EntrySampler {
 public:
  EntrySampler(const EntryLayout& layout, const PieceReader& source, const PieceRng& rng,
               ThreadPool& pool)
      : layout_(layout),
        source_(source),
        words_(rng.words(RngStream::kAtoms)),
        pool_(pool),
        frame_(pool.arena()),
        tasks_(ceil_div(layout.entries, kTaskEntries)),
        tallies_(pool.arena().take<cpu::TicketCount>(tasks_)),
        starts_(pool.arena().take<FixedDraw>(tasks_)) {}

  uint32_t sample(float largest, SampledEntry* out) {
    find_rate(largest);
    if (layout_.draw == Draw::kIndependent) count_coins();
    FixedDraw whole;
    for (int64_t task = 0; task < tasks_; ++task) {
      starts_[task] = whole.split(tallies_[task].tickets, words_[kGroupWords + task]);
    }
    pool_.run(tasks_, [&](int64_t task, Arena& arena) {
      SampledEntry* next = out + starts_[task].drawn();
      draw(task, starts_[task], arena, [&](SampledEntry entry) { *next++ = entry; });
    });
    return whole.drawn();
  }

 private:
  template <class Body>
  void for_each_tile(int64_t task, Arena& arena, const Body& body) const {
    auto* scratch = arena.take<float>(kTile);
    auto* tickets = arena.take<uint32_t>(kTile);
    const int64_t end = std::min(layout_.entries, (task + 1) * kTaskEntries);
    for (int64_t first = task * kTaskEntries; first < end; first += kTile) {
      const Range range = {first, std::min(kTile, end - first)};
      const float* values = source_.read(first, range.count, scratch);
      body(range, values, tickets, cpu::issue_tickets(values, range.count, rate_, tickets));
    }
  }

  cpu::TicketCount tally_at(double rate) {
    rate_ = static_cast<float>(std::min(rate, kMaxRate));
    pool_.run(tasks_, [&](int64_t task, Arena& arena) {
      cpu::TicketCount sum;
      for_each_tile(
          task, arena,
          [&](Range, const float*, const uint32_t*, const cpu::TicketCount& part) { sum += part; });
      tallies_[task] = sum;
    });
    cpu::TicketCount total;
    for (int64_t task = 0; task < tasks_; ++task) total += tallies_[task];
    return total;
  }

  // Runs Newton's method on the number of tickets, which is concave in the rate. Every step after
  // the first therefore stays within the budget, and stopping early could only cost variance.
  void find_rate(float largest) {
    constexpr int kMaxSteps = 64;
    // The target leaves room for rounding each share up, and for rounding errors in the rate.
    const double target =
        layout_.budget * kCertain * (1 - 0x1p-22) - static_cast<double>(layout_.entries);
    cpu::TicketCount tally = tally_at(kCertain / double{largest});
    if (static_cast<double>(tally.non_zero) <= layout_.budget) {
      tally_at(kMaxRate);
      return;
    }
    tally = tally_at(rate_ * (target / static_cast<double>(tally.tickets)));
    for (int step = 0; step < kMaxSteps && rate_ < kMaxRate; ++step) {
      const uint64_t settled = static_cast<uint64_t>(tally.certain) << kTicketBits;
      const auto open = static_cast<double>(tally.tickets - settled);
      const double growth = (target - static_cast<double>(settled)) / open;
      if (!(growth > 1 + 1e-5)) return;
      tally = tally_at(rate_ * growth);
    }
  }

  // Sets each task's tickets to just the atoms that it will keep, which places it in the payload.
  void count_coins() {
    pool_.run(tasks_, [&](int64_t task, Arena& arena) {
      uint64_t kept = 0;
      draw(task, {}, arena, [&](SampledEntry /*entry*/) { ++kept; });
      tallies_[task].tickets = kept << kTicketBits;
    });
  }

  // Makes a task's part of either draw of core/sampling.h.
  template <class Keep>
  void draw(int64_t task, FixedDraw fixed, Arena& arena, const Keep& keep) const {
    auto* coins = arena.take<uint32_t>(kTile);
    auto* drawn = arena.take<uint32_t>(kTile);
    for_each_tile(task, arena,
                  [&](Range range, const float* values, uint32_t* tickets,
                      const cpu::TicketCount& /*tally*/) {
                    uint32_t kept = 0;
                    cpu::random_kernels().words(words_, range.first, range.count, coins);
                    if (layout_.draw == Draw::kFixed) {
                      const auto padded = round_up<int64_t>(range.count, cpu::kDrawGroup);
                      std::fill(tickets + range.count, tickets + padded, 0);
                      kept = cpu::draw_fixed(tickets, coins, padded, fixed, drawn);
                    } else {
                      for (uint32_t i = 0; i < range.count; ++i) {
                        drawn[kept] = i;
                        kept += (draw_ticket(coins[i]) + tickets[i]) >> kTicketBits;
                      }
                    }
                    for (uint32_t k = 0; k < kept; ++k) {
                      const uint32_t i = drawn[k];
                      keep({static_cast<uint32_t>(range.first + i),
                            values[i] * inverse_probability(tickets[i])});
                    }
                  });
  }

  static constexpr double kMaxRate = 0x1p126;

  const EntryLayout& layout_;
  const PieceReader& source_;
  RandomWords words_;
  ThreadPool& pool_;
  Arena::Frame frame_;
  int64_t tasks_;
  cpu::TicketCount* tallies_;  // Each task has its count at `rate_` here.
  FixedDraw* starts_;
  float rate_ = 0;
};

std::span<const SampledEntry> entries_of(const std::byte* payload) {
  return {reinterpret_cast<const SampledEntry*>(payload + sizeof(PieceHeader)),
          header_of(payload).atoms};
}
int64_t most_atoms(const EntryLayout& layout) {
  return layout.fixed_size() ? layout.slots : layout.entries;
}
size_t size_with(const EntryLayout& layout, const PieceHeader& header) {
  return EntryLayout::bytes_for(layout.fixed_size() ? layout.slots : header.atoms);
}

class EntryCoder final : public LossyCoder {
 public:
  EntryCoder(const Piece& piece, const EntryLayout& layout) : LossyCoder(piece), layout_(layout) {}

  size_t capacity() const override { return EntryLayout::bytes_for(most_atoms(layout_)); }

  size_t encode(const std::byte* data, const PieceRng& rng, std::byte* payload,
                ThreadPool& pool) const override {
    constexpr int kSafeExponent = 40;
    PieceReader source(piece(), data);
    const float largest = source.normalise(kSafeExponent, pool);
    PieceHeader header = source.header();
    if (largest > 0) {
      auto* entries = reinterpret_cast<SampledEntry*>(payload + sizeof(PieceHeader));
      header.atoms = sample_entries(layout_, source, largest, rng, pool, entries);
    }
    return seal(payload, header, sizeof(PieceHeader) + header.atoms * sizeof(SampledEntry),
                size_with(layout_, header));
  }

  size_t measure(const std::byte* payload) const override {
    return size_with(layout_, header_of(payload));
  }

 private:
  int64_t tile_entries() const override { return 4 * kTile; }

  void add(const std::byte* payload, Range range, float weight, float* sum,
           Arena& /*arena*/) const override {
    add_entries(payload, range, weight, sum);
  }
  size_t validate_body(std::span<const std::byte> bytes) const override {
    return validate_entries(layout_, bytes);
  }

  EntryLayout layout_;
};

}  // namespace

uint32_t sample_entries(const EntryLayout& layout, const PieceReader& source, float largest,
                        const PieceRng& rng, ThreadPool& pool, SampledEntry* out) {
  return EntrySampler(layout, source, rng, pool).sample(largest, out);
}

void add_entries(const std::byte* payload, Range range, float weight, float* sum) {
  const std::span<const SampledEntry> entries = entries_of(payload);
  auto entry = std::partition_point(entries.begin(), entries.end(),
                                    [&](SampledEntry other) { return other.index < range.first; });
  for (; entry != entries.end() && entry->index < range.first + range.count; ++entry) {
    sum[entry->index - range.first] += weight * entry->value;
  }
}

size_t validate_entries(const EntryLayout& layout, std::span<const std::byte> bytes) {
  const PieceHeader& header = header_of(bytes.data());
  if (header.atoms > most_atoms(layout)) {
    refuse("bad payload: it claims ", header.atoms, " entries; at most ", most_atoms(layout),
           " fit");
  }
  require_bytes(bytes, size_with(layout, header));
  int64_t least = 0;
  for (const SampledEntry entry : entries_of(bytes.data())) {
    if (entry.index < least || entry.index >= layout.entries) {
      refuse("bad payload: it holds entry ", entry.index, " where ", least, " to ",
             layout.entries - 1, " are valid");
    }
    least = entry.index + 1;
  }
  return size_with(layout, header);
}

std::unique_ptr<Coder> make_coder(const Piece& piece, const EntryLayout& layout) {
  return std::make_unique<EntryCoder>(piece, layout);
}

}  // namespace atomo
