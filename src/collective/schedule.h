#pragma once

#include <array>
#include <memory>
#include <span>
#include <vector>

#include "collective/round.h"
#include "collective/route.h"

namespace atomo {

using Schedule = std::vector<std::unique_ptr<Round>>;

enum class Collective {
  kAllReduce,
  kAllGather,      ///< The output holds every rank's copy of one layer, end to end.
  kReduceScatter,  ///< The input holds a shard of each layer for every rank.
  kCollect,        ///< Rank 0, a dedicated server, gets the sum over the other ranks.
};

const char* name_of(Collective collective);

/// A reduce-scatter's route has the pieces of every rank's shard, as if the shards lay end to end:
/// all ranks' first pieces, then their second ones, and so on.
Route route_for(Collective collective, const Method& method, DType dtype, const Shape& shape,
                const Hosts& hosts);

/// Returns whether this rank codes a route's piece, and so keeps its residual. With two levels, one
/// rank of each host does.
bool codes_piece(const Link& link, Collective collective, const Route& route, size_t index);

/// Returns whether the route's payloads are of hosts' sums. A server, and a gather of values, take
/// every rank's own.
bool has_two_levels(const Hosts& hosts, Collective collective, const Route& route);

/// Groups the routes' pieces into rounds. Their offsets have been moved to their layers' places. In
/// a reduce-scatter's input, each rank's shards of all the layers take `shard_bytes`.
Schedule make_schedule(const RoundContext& context, Collective collective,
                       std::vector<Route> routes, size_t shard_bytes);

/// Returns how many of a schedule's rounds to keep on the slow link at a time.
int depth_for(const Link& link, size_t payload_bytes, size_t rounds);

/// Runs schedules with several rounds in flight, so that coding hides behind the wire. The order of
/// operations depends on the schedule alone, so it is the same on every rank.
class Pipeline {
 public:
  explicit Pipeline(Link& link) : link_(link) {}

  void run(const Schedule& schedule, int depth, const Step& step);

 private:
  /// Calls that overlap, and those on different streams, have one of these each.
  struct Lanes {
    std::vector<Lane> lanes;
    bool in_use = false;
  };

  Link& link_;
  std::array<Lanes, Tracks::kCount> sets_;
  /// A call needs these only until it has sent all, and the next one waits for that.
  std::array<Lane::Dense, Engine::kMostStreams> dense_;
};

}  // namespace atomo
