#include "collective/route.h"

#include <algorithm>

namespace atomo {
namespace {

// A long layer is cut so that its first part is on the wire while the rest is being coded.
constexpr int64_t kGatherPieceEntries = 1 << 19;
// A scatter moves one piece for each rank at a time. Those pieces have kScatterSliceEntries
// together, but at least kShortestSlicedPiece each.
constexpr int64_t kScatterSliceEntries = 1 << 20;
constexpr int64_t kShortestSlicedPiece = 1 << 14;

bool cuts_freely(const MethodOptions& options) {
  return ask_method(options, [&](auto own) { return own.cuts_freely(options); });
}

int64_t scatter_piece_count(const MethodOptions& options, const Shape& shape, int64_t ranks) {
  const int64_t most =
      ask_method(options, [&](auto own) { return own.most_scatter_pieces(options, shape); });
  const int64_t slice = std::max(kScatterSliceEntries, ranks * kShortestSlicedPiece);
  const int64_t slices = cuts_freely(options) ? ceil_div(count_entries(shape), slice) : 1;
  return std::clamp<int64_t>(most, 1, ranks * slices);
}

// Each cost is the bytes that a rank receives, without the common factor (ranks - 1) / ranks.
double ring_cost(DType dtype, const Shape& shape) {
  return 2 * static_cast<double>(count_bytes(dtype, shape));
}
double all_gather_cost(const std::vector<Piece>& pieces, int ranks) {
  return ranks * static_cast<double>(planned_bytes(pieces));
}
double mean_scatter_cost(const std::vector<Piece>& pieces) {
  return 2 * static_cast<double>(planned_bytes(pieces));
}
double worst_scatter_cost(const std::vector<Piece>& pieces, int ranks) {
  const auto own =
      static_cast<double>(ceil_div<size_t>(pieces.size(), ranks) * pieces[0].planned_bytes());
  return ((ranks - 2) * own + static_cast<double>(planned_bytes(pieces))) * ranks / (ranks - 1);
}

}  // namespace

// A model repeats its blocks, so a plain remainder would give its large layers to a few owners.
// Multiples of the golden ratio spread evenly at any period.
void Route::deal(uint32_t number, int senders) {
  first_owner = number;
  if (exchange != Exchange::kScatter || !method.options().feedback) return;
  constexpr uint32_t kGoldenFraction = 0x9E3779B9U;
  const uint32_t fraction = number * kGoldenFraction;
  first_owner = number * senders + static_cast<uint32_t>(uint64_t{fraction} * senders >> 32);
}

Route route_once(const Method& asked, DType dtype, const Shape& shape, int shares) {
  const Method method = method_for_layer(asked, shape);
  const MethodOptions& options = method.options();
  const int64_t longest = std::max(kGatherPieceEntries / shares, kShortestSlicedPiece);
  const int64_t count = cuts_freely(options) ? ceil_div(count_entries(shape), longest) : 1;
  Route route = {method, Exchange::kAllGather, cut_layer(options, dtype, shape, count)};
  if (!is_exact(method) && planned_bytes(route.pieces) >= count_bytes(dtype, shape)) {
    return route_once(method.exact(), dtype, shape, shares);
  }
  return route;
}

Route route_all_reduce(const Method& method, DType dtype, const Shape& shape, int ranks,
                       int shares) {
  Route gathered = route_once(method, dtype, shape, shares);
  const Exchange asked = gathered.method.options().exchange;
  if (asked == Exchange::kServer) gathered.exchange = Exchange::kServer;
  const bool automatic = asked == Exchange::kAuto && ranks > 2;
  if (gathered.pieces.empty() || (!automatic && asked != Exchange::kScatter)) return gathered;

  const Method twice = is_exact(gathered.method) ? gathered.method
                                                 : method_for_layer(method, shape, Codings::kTwice);
  const MethodOptions& options = twice.options();
  int64_t count = scatter_piece_count(options, shape, int64_t{ranks} * shares);
  Route scattered = {twice, Exchange::kScatter, cut_layer(options, dtype, shape, count)};
  if (is_exact(twice)) return scattered;

  // A layer with few pieces loads their owners. Where that passes a dense ring, cut it finer.
  const double ring = ring_cost(dtype, shape);
  const auto beats_ring = [&] {
    return ranks == 1 || worst_scatter_cost(scattered.pieces, ranks) <= ring;
  };
  while (!beats_ring() && count < ranks) {
    count = std::min<int64_t>(2 * count, ranks);
    scattered.pieces = cut_layer(options, dtype, shape, count);
  }
  const double gather = all_gather_cost(gathered.pieces, ranks);
  const bool prefers_gather = ask_method(options, [](auto own) { return own.kPrefersGather; });
  if (automatic && gather <= ring &&
      (prefers_gather || !beats_ring() || gather <= mean_scatter_cost(scattered.pieces))) {
    return gathered;
  }
  return beats_ring() ? scattered : route_all_reduce(method.exact(), dtype, shape, ranks, shares);
}

}  // namespace atomo
