#include "perf/check.h"

#include <cmath>
#include <cstring>

#include "core/hash.h"
#include "core/philox.h"
#include "kernels/cpu/convert.h"

namespace atomo::perf {
namespace {

constexpr int64_t kChunkEntries = 1 << 18;

// Inputs are bell-shaped and independent between ranks. Each is a multiple of 1/64 below 2 in
// magnitude, and so is exact in every dtype.
float input_value(int rank, int64_t entry) {
  uint64_t bits = (static_cast<uint64_t>(entry) + 1) * 0x9e3779b97f4a7c15U +
                  static_cast<uint64_t>(rank) * 0xd1b54a32d192ed03U;
  bits = (bits ^ bits >> 32) * 0xbf58476d1ce4e5b9U;
  bits = (bits ^ bits >> 29) * 0x94d049bb133111ebU >> 40;
  const auto sum =
      static_cast<int>((bits & 63) + (bits >> 6 & 63) + (bits >> 12 & 63) + (bits >> 18));
  return static_cast<float>(sum - 126) / 64;
}

std::vector<std::byte> download(Engine& engine, const std::byte* data, size_t num_bytes) {
  std::vector<std::byte> host(num_bytes);
  engine.copy(host.data(), data, num_bytes, Engine::Direction::kToHost);
  return host;
}

// A part is a piece of the output, with the inputs that it comes from.
struct Part {
  Piece piece;  // Its offset is 0, since the replay has a buffer for it alone.
  int64_t input_entry;
  ptrdiff_t output_offset;
  int first_sender;
  int senders;
  bool coded_again;
  bool by_hosts = false;  // Each sender is then a host, which codes the sum of its ranks.
};

std::vector<Part> parts_of(const Case& line, const Method& method, const RandomKey& key) {
  const Route route = route_for(line.collective, method, line.dtype, line.shape, line.hosts);
  std::vector<Part> parts;
  for (Piece piece : route.pieces) {
    const ptrdiff_t offset = std::exchange(piece.offset, 0);
    const auto entry = static_cast<int64_t>(offset / size_of(line.dtype));
    piece.parameter = key.parameter;
    piece.first_step = key.step;
    if (line.collective == Collective::kAllReduce) {
      parts.push_back({piece, entry, offset, 0, line.ranks, route.exchange == Exchange::kScatter});
    } else if (line.collective == Collective::kReduceScatter) {
      if (entry / line.count() != line.rank) continue;
      const auto in_shard = static_cast<ptrdiff_t>(offset % line.shard_bytes());
      parts.push_back({piece, entry, in_shard, 0, line.ranks, false});
    } else {
      for (int sender = 0; sender < line.ranks; ++sender) {
        parts.push_back({piece, entry, sender * line.shard_bytes() + offset, sender, 1, false});
      }
    }
  }
  if (!has_two_levels(line.hosts, line.collective, route)) return parts;
  for (Part& part : parts) {
    part.senders = line.hosts.count();
    part.by_hosts = true;
  }
  return parts;
}

void fill_host_sum(Engine& engine, const Case& line, int host, const Part& part,
                   const Combine& combine, std::byte* to) {
  const std::span<const int> members = line.hosts.members(host);
  const std::unique_ptr<Batch> dense = engine.prepare(as_dense({part.piece}));
  const std::shared_ptr<std::byte> inputs = engine.allocate(dense->capacity() * members.size());
  for (size_t i = 0; i < members.size(); ++i) {
    fill_input(engine, line.dtype, members[i], part.input_entry, part.piece.entries,
               inputs.get() + i * dense->capacity());
  }
  dense->decode({inputs.get(), static_cast<int>(members.size()), dense->capacity()}, combine, to);
}

std::vector<std::byte> replay(Engine& engine, const Case& line, uint64_t seed, const Part& part) {
  const std::unique_ptr<Batch> batch = engine.prepare({part.piece});
  const std::shared_ptr<std::byte> values = engine.allocate(part.piece.dense_bytes());
  const std::shared_ptr<std::byte> payloads = engine.allocate(batch->capacity() * part.senders);
  const bool is_sum = line.op == Op::kSum && line.collective != Collective::kAllGather;
  const double within = part.by_hosts && !is_sum ? line.hosts.weight_within_host() : 1;
  const double weight = is_sum ? 1 : 1.0 / (part.by_hosts ? line.ranks : part.senders);
  for (int i = 0; i < part.senders; ++i) {
    const int sender = part.first_sender + i;
    if (part.by_hosts) {
      fill_host_sum(engine, line, sender, part, {within, !is_sum}, values.get());
    } else {
      fill_input(engine, line.dtype, sender, part.input_entry, part.piece.entries, values.get());
    }
    batch->encode(values.get(), {seed, static_cast<uint32_t>(sender)},
                  payloads.get() + i * batch->capacity());
  }
  batch->decode({payloads.get(), part.senders, batch->capacity()}, {weight / within, !is_sum},
                values.get());
  if (part.coded_again) {
    batch->encode(values.get(), {seed, kSumRank}, payloads.get());
    batch->decode({payloads.get()}, {1, !is_sum}, values.get());
  }
  return download(engine, values.get(), part.piece.dense_bytes());
}

}  // namespace

void fill_input(Engine& engine, DType dtype, int rank, int64_t first, int64_t count,
                std::byte* to) {
  std::vector<float> values(std::min(count, kChunkEntries));
  std::vector<std::byte> stored(values.size() * size_of(dtype));
  for (int64_t done = 0; done < count; done += kChunkEntries) {
    const int64_t run = std::min(kChunkEntries, count - done);
    for (int64_t i = 0; i < run; ++i) values[i] = input_value(rank, first + done + i);
    cpu::convert_kernels().store(values.data(), run, 0, false, dtype, stored.data());
    engine.copy(to + done * size_of(dtype), stored.data(), run * size_of(dtype),
                Engine::Direction::kFromHost);
  }
}

// Where all ranks have the same output, they share the replay and swap its hashes. A rank replays
// another's part only to count the entries behind a hash that differs.
int64_t count_wrong(Engine& engine, World& world, const Group& group, const Case& line,
                    const Method& method, const RandomKey& key, const std::byte* output) {
  const std::vector<Part> parts = parts_of(line, method, key);
  const bool shared = line.collective != Collective::kReduceScatter;
  std::vector<uint64_t> own_hashes;
  for (size_t i = shared ? line.rank : 0; i < parts.size(); i += shared ? line.ranks : 1) {
    own_hashes.push_back(hash_bytes(replay(engine, line, key.seed, parts[i])));
  }
  std::vector<std::vector<uint64_t>> hashes;
  if (shared) hashes = world.all_gather_lists(own_hashes);
  const auto expected_hash = [&](size_t i) {
    return shared ? hashes[group.members[i % line.ranks]].at(i / line.ranks) : own_hashes[i];
  };
  int64_t wrong = 0;
  const size_t width = size_of(line.dtype);
  for (size_t i = 0; i < parts.size(); ++i) {
    const auto actual =
        download(engine, output + parts[i].output_offset, parts[i].piece.dense_bytes());
    if (hash_bytes(actual) == expected_hash(i)) continue;
    const auto expected = replay(engine, line, key.seed, parts[i]);
    for (size_t at = 0; at < actual.size(); at += width) {
      wrong += std::memcmp(&actual[at], &expected[at], width) != 0 ? 1 : 0;
    }
  }
  return world.sum(wrong);
}

// Each rank takes one share: of an all-reduce, its part of the entries; of an all-gather, its
// neighbour's shard; of a reduce-scatter, its own.
double relative_error(Engine& engine, World& world, const Case& line, const std::byte* output) {
  int64_t begin = 0;
  int64_t end = line.count();
  int64_t input_shift = 0;
  int first_sender = 0;
  int senders = line.ranks;
  if (line.collective == Collective::kAllReduce) {
    begin = line.count() * line.rank / line.ranks;
    end = line.count() * (line.rank + 1) / line.ranks;
  } else if (line.collective == Collective::kReduceScatter) {
    input_shift = line.rank * line.count();
  } else {
    first_sender = (line.rank + 1) % line.ranks;
    senders = 1;
    output += first_sender * line.shard_bytes();
  }
  const double weight = line.op == Op::kMean ? 1.0 / senders : 1;
  const size_t width = size_of(line.dtype);
  std::vector<float> actual(kChunkEntries);
  double error_squares = 0;
  double exact_squares = 0;
  for (int64_t first = begin; first < end; first += kChunkEntries) {
    const int64_t run = std::min(kChunkEntries, end - first);
    cpu::convert_kernels().load(download(engine, output + first * width, run * width).data(),
                                line.dtype, run, 0, actual.data());
    for (int64_t i = 0; i < run; ++i) {
      double exact = 0;
      for (int sender = first_sender; sender < first_sender + senders; ++sender) {
        exact += weight * input_value(sender, input_shift + first + i);
      }
      error_squares += (actual[i] - exact) * (actual[i] - exact);
      exact_squares += exact * exact;
    }
  }
  error_squares = world.sum(error_squares);
  exact_squares = world.sum(exact_squares);
  return error_squares == 0 ? 0 : std::sqrt(error_squares / exact_squares);
}

}  // namespace atomo::perf
