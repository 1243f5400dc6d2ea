#include "collective/broadcast.h"

#include <algorithm>

#include "core/portable.h"

namespace atomo {
namespace {

// Below this, a hop's latency counts for more than its bytes.
constexpr size_t kShortestChunkBytes = size_t{16} << 10;
// The last rank starts a chunk late for each hop, which then adds under an eighth to the time.
constexpr size_t kChunksForEachHop = 8;

void move_and_clear(Link& link, Lane& lane) {
  link.start_exchange(lane);
  link.wait(lane);
  lane.clear_slices();
}

void send_to_each(Link& link, Lane& lane, Slice bytes) {
  if (link.rank() == 0) {
    std::fill(lane.sends.begin() + 1, lane.sends.end(), bytes);
  } else {
    lane.receives[0] = bytes;
  }
  move_and_clear(link, lane);
}

}  // namespace

void broadcast_from_first(Link& link, Lane& lane, Slice bytes) {
  const int rank = link.rank();
  const int hops = link.size() - 1;
  if (hops < 2 || bytes.num_bytes <= kShortestChunkBytes) return send_to_each(link, lane, bytes);

  const size_t chunk_bytes =
      std::max(kShortestChunkBytes, ceil_div(bytes.num_bytes, kChunksForEachHop * hops));
  const auto chunks = static_cast<int64_t>(ceil_div(bytes.num_bytes, chunk_bytes));
  const auto chunk = [&](int64_t index) -> Slice {
    if (index < 0 || index >= chunks) return {};
    const size_t first = index * chunk_bytes;
    return {bytes.data + first, std::min(chunk_bytes, bytes.num_bytes - first)};
  };
  // In each round, a rank passes on the chunk that it received in the last.
  for (int64_t round = 0; round < chunks + hops - 1; ++round) {
    if (rank < hops) lane.sends[rank + 1] = chunk(round - rank);
    if (rank > 0) lane.receives[rank - 1] = chunk(round - rank + 1);
    move_and_clear(link, lane);
  }
}

}  // namespace atomo
