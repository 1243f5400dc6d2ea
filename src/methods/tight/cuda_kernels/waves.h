// A wave is the chunks that are in the scratch memory together: either whole pieces, or one chunk
// of a large piece. One launch of a kernel covers a wave, and one call of a library a run of it.
#pragma once

#include <algorithm>
#include <tuple>
#include <vector>

#include "methods/tight/cuda_kernels/chunk.h"

namespace atomo::cuda {

/// Chunks that agree in this have short factors of one shape.
inline auto basis_shape(const Chunk& chunk) { return std::tuple(chunk.side(), chunk.layout.rank); }

/// Chunks that agree in this have products of one shape.
inline auto product_shape(const Chunk& chunk) {
  return std::tuple(basis_shape(chunk), chunk.lines(), chunk.layout.is_wide());
}

/// Returns a chunk for each whole piece, in an order that brings equal shapes together.
inline std::vector<Chunk> sort_by_shape(const std::vector<Placed<TightLayout>>& pieces) {
  std::vector<Chunk> chunks;
  chunks.reserve(pieces.size());
  for (const auto& [location, layout] : pieces) {
    chunks.push_back({location, layout, 0, 0, static_cast<int>(layout.long_side())});
  }
  std::stable_sort(chunks.begin(), chunks.end(), [](const Chunk& a, const Chunk& b) {
    return product_shape(a) < product_shape(b);
  });
  for (int piece = 0; piece < std::ssize(chunks); ++piece) chunks[piece].piece = piece;
  return chunks;
}

/// A wave has at most `most_entries`, unless it is a single band.
inline std::vector<std::vector<Chunk>> cut_into_waves(const std::vector<Chunk>& pieces,
                                                      int64_t most_entries) {
  std::vector<std::vector<Chunk>> waves;
  int64_t room = 0;
  for (const Chunk& whole : pieces) {
    const int64_t area = int64_t{whole.lines()} * whole.side();
    if (area <= most_entries) {
      if (area > room) {
        waves.emplace_back();
        room = most_entries;
      }
      waves.back().push_back(whole);
      room -= area;
      continue;
    }
    const int64_t bands = whole.bands();
    const int64_t most_bands = std::max<int64_t>(1, most_entries / whole.side() / Chunk::kBand);
    const int lines = static_cast<int>(ceil_div(bands, ceil_div(bands, most_bands))) * Chunk::kBand;
    for (Chunk chunk = whole; chunk.first < whole.count; chunk.first += lines) {
      chunk.count = std::min(lines, whole.count - chunk.first);
      waves.push_back({chunk});
    }
    room = 0;
  }
  return waves;
}

/// Calls `body(first, count)` on each run of jobs whose chunks have one `shape`.
template <class Job, class ShapeOf, class Body>
void for_each_run(const std::vector<Job>& jobs, const ShapeOf& shape, const Body& body) {
  for (auto first = jobs.begin(); first != jobs.end();) {
    const auto end = std::find_if(
        first, jobs.end(), [&](const Job& job) { return shape(job.chunk) != shape(first->chunk); });
    body(*first, static_cast<int>(end - first));
    first = end;
  }
}

}  // namespace atomo::cuda
