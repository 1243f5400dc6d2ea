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
                int ranks);

/// Groups the routes' pieces into rounds. Their offsets have been moved to their layers' places. In
/// a reduce-scatter's input, each rank's shards of all the layers take `shard_bytes`.
Schedule make_schedule(const RoundContext& context, Collective collective,
                       std::vector<Route> routes, size_t shard_bytes);

/// Runs schedules with several rounds in flight, so that coding hides behind the wire. The order of
/// operations depends on the schedule alone, so it is the same on every rank.
class Pipeline {
 public:
  explicit Pipeline(Link& link);

  void run(const Schedule& schedule, const Step& step);

 private:
  Link& link_;
  std::array<std::vector<Lane>, Engine::kMostStreams> lanes_;  ///< Each stream has its own buffers.
};

}  // namespace atomo
