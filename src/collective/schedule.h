#pragma once

#include <memory>
#include <span>
#include <vector>

#include "collective/round.h"
#include "collective/route.h"

namespace atomo {

using Schedule = std::vector<std::unique_ptr<Round>>;

enum class Collective {
  kAllReduce,
  kAllGather,      ///< One layer. The output holds every rank's, end to end.
  kReduceScatter,  ///< One layer. The input holds one for every rank, end to end.
  kCollect,        ///< The sum over ranks 1 and up, to rank 0 alone: a dedicated server.
};

const char* name_of(Collective collective);

Route route_for(Collective collective, const Method& method, DType dtype, const Shape& shape,
                int ranks);

/// Groups the routes' pieces, whose offsets are set, into rounds.
Schedule make_schedule(Link& link, Collective collective, std::span<const Route> routes);

/// Runs schedules with several rounds in flight, so that coding hides behind the wire. The order of
/// operations depends on the schedule alone, so it is the same on every rank.
class Pipeline {
 public:
  explicit Pipeline(const Link& link);

  void run(const Schedule& schedule, const Step& step);

 private:
  std::vector<Lane> lanes_;
};

}  // namespace atomo
