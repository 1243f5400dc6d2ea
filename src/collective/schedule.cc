#include "collective/schedule.h"

#include <algorithm>
#include <array>
#include <map>
#include <stdexcept>

namespace atomo {
namespace {

// So many rounds start a stage before the earliest of them must finish it.
constexpr int kLookahead = 4;
constexpr int kMostStages = 3;
constexpr int kLanes = (kMostStages - 1) * kLookahead + 1;
static_assert(kLanes < Transport::kChannels, "The link keeps the last channel for itself.");

// Calls `emit` on runs of pieces of about `round_bytes`. A run ends where its layer does, or after
// a multiple of `group` of that layer's pieces.
template <class Emit>
void for_each_run(std::span<const Route> routes, Exchange exchange, size_t round_bytes,
                  size_t group, const Emit& emit) {
  std::vector<Piece> run;
  size_t num_bytes = 0;
  for (const Route& route : routes) {
    if (route.exchange != exchange) continue;
    for (size_t taken = 1; taken <= route.pieces.size(); ++taken) {
      run.push_back(route.pieces[taken - 1]);
      num_bytes += run.back().dense_bytes();
      const bool may_end = taken % group == 0 || taken == route.pieces.size();
      if (may_end && num_bytes >= round_bytes) {
        emit(std::exchange(run, {}));
        num_bytes = 0;
      }
    }
  }
  if (!run.empty()) emit(std::move(run));
}

size_t layer_bytes(const Route& route) {
  size_t total = 0;
  for (const Piece& piece : route.pieces) total += piece.dense_bytes();
  return total;
}

// Each piece goes to the rank with least to do in its round, and then in the whole schedule. But an
// owner keeps state for a piece with feedback, so there the choice must not depend on the bucket.
void add_scatter_rounds(const RoundContext& context, std::span<const Route> routes,
                        Schedule& schedule) {
  const auto ranks = static_cast<size_t>(context.link.size());
  std::vector<size_t> total_load(ranks);
  std::map<uint32_t, uint32_t> first_owners;
  for (const Route& route : routes) {
    if (!route.pieces.empty()) first_owners[route.pieces.front().parameter] = route.first_owner;
  }
  const auto add = [&](const std::vector<Piece>& run) {
    OwnedPieces owned = {std::vector<std::vector<Piece>>(ranks), Reply::kCoded};
    std::vector<std::pair<size_t, size_t>> load(ranks);
    for (size_t rank = 0; rank < ranks; ++rank) load[rank].second = total_load[rank];
    for (const Piece& piece : run) {
      const size_t owner = piece.has_feedback()
                               ? (first_owners[piece.parameter] + piece.index) % ranks
                               : std::min_element(load.begin(), load.end()) - load.begin();
      owned.by_owner[owner].push_back(piece);
      load[owner].first += piece.planned_bytes();
      total_load[owner] += piece.planned_bytes();
    }
    schedule.push_back(make_scatter_round(context, owned));
  };
  for_each_run(routes, Exchange::kScatter, context.link.engine().round_bytes(), ranks, add);
}

void add_shard_rounds(const RoundContext& context, std::span<Route> routes, size_t shard_bytes,
                      Schedule& schedule) {
  const auto ranks = static_cast<size_t>(context.link.size());
  for (Route& route : routes) {
    const size_t gap = shard_bytes - layer_bytes(route) / ranks;
    for (size_t i = 0; i < route.pieces.size(); ++i) {
      route.pieces[i].offset += static_cast<ptrdiff_t>(i % ranks * gap);
    }
  }
  const auto add = [&](const std::vector<Piece>& run) {
    OwnedPieces owned = {std::vector<std::vector<Piece>>(ranks), Reply::kNone,
                         -context.link.rank() * static_cast<ptrdiff_t>(shard_bytes)};
    for (size_t i = 0; i < run.size(); ++i) owned.by_owner[i % ranks].push_back(run[i]);
    schedule.push_back(make_scatter_round(context, owned));
  };
  for_each_run(routes, Exchange::kScatter, ranks * context.link.engine().round_bytes(), ranks, add);
}

void add_rounds(const RoundContext& context, Collective collective, std::span<const Route> routes,
                Schedule& schedule) {
  const size_t round_bytes = context.link.engine().round_bytes();
  for_each_run(routes, Exchange::kAllGather, round_bytes, 1, [&](std::vector<Piece> run) {
    const size_t apart = collective == Collective::kAllGather ? layer_bytes(routes.front()) : 0;
    schedule.push_back(make_all_gather_round(context, std::move(run), apart));
  });
  add_scatter_rounds(context, routes, schedule);
  for_each_run(routes, Exchange::kServer, round_bytes, 1, [&](std::vector<Piece> run) {
    const bool dedicated = collective == Collective::kCollect;
    OwnedPieces owned = {std::vector<std::vector<Piece>>(context.link.size()),
                         dedicated ? Reply::kNone : Reply::kDense, 0, dedicated ? 1 : 0};
    owned.by_owner[0] = std::move(run);
    schedule.push_back(make_scatter_round(context, owned));
  });
}

std::vector<Piece> of_every_shard(const Route& route, int ranks) {
  const auto stride = static_cast<ptrdiff_t>(layer_bytes(route));
  std::vector<Piece> all;
  for (const Piece& piece : route.pieces) {
    for (int owner = 0; owner < ranks; ++owner) {
      all.push_back(piece);
      all.back().offset += owner * stride;
      all.back().index += owner * route.pieces.size();
    }
  }
  return all;
}

}  // namespace

const char* name_of(Collective collective) {
  constexpr std::array kNames = {"all-reduce", "all-gather", "reduce-scatter",
                                 "reduce to the server"};
  return kNames.at(static_cast<size_t>(collective));
}

Route route_for(Collective collective, const Method& method, DType dtype, const Shape& shape,
                int ranks) {
  if (collective == Collective::kAllReduce) return route_all_reduce(method, dtype, shape, ranks);
  // What is gathered is a value, and not one of a series of steps whose errors could cancel.
  Route route = route_once(
      collective == Collective::kAllGather ? method.without_feedback() : method, dtype, shape);
  if (collective == Collective::kReduceScatter) {
    route.exchange = Exchange::kScatter;
    route.pieces = of_every_shard(route, ranks);
  }
  if (collective == Collective::kCollect) route.exchange = Exchange::kServer;
  return route;
}

Schedule make_schedule(const RoundContext& context, Collective collective,
                       std::vector<Route> routes, size_t shard_bytes) {
  // Pieces with feedback are coded from their residuals' memory, in rounds of their own.
  const auto others = std::stable_partition(routes.begin(), routes.end(), [](const Route& route) {
    return route.method.options().feedback;
  });
  Schedule schedule;
  for (const std::span<Route> alike :
       {std::span(routes.begin(), others), std::span(others, routes.end())}) {
    if (collective == Collective::kReduceScatter) {
      add_shard_rounds(context, alike, shard_bytes, schedule);
    } else {
      add_rounds(context, collective, alike, schedule);
    }
  }
  return schedule;
}

Pipeline::Pipeline(Link& link) : link_(link) {
  for (std::vector<Lane>& lanes : lanes_) {
    for (int channel = 0; channel < kLanes; ++channel) lanes.push_back(link.make_lane(channel));
  }
}

void Pipeline::run(const Schedule& schedule, const Step& step) {
  int stages = 0;
  for (const auto& round : schedule) stages = std::max(stages, round->stages());
  if (stages > kMostStages) throw std::logic_error("a round has more stages than there are lanes");
  std::vector<Lane>& lanes = lanes_[link_.engine().stream_in_use()];
  const int span = (stages - 1) * kLookahead;
  const int64_t rounds = std::ssize(schedule);
  for (int64_t tick = 0; tick < rounds + span; ++tick) {
    for (int stage = 0; stage < stages; ++stage) {
      const int64_t index = tick - int64_t{stage} * kLookahead;
      if (index < 0 || index >= rounds || stage >= schedule[index]->stages()) continue;
      schedule[index]->advance(stage, step, lanes[index % (span + 1)]);
    }
  }
}

}  // namespace atomo
