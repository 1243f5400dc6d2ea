#include "collective/schedule.h"

#include <algorithm>
#include <array>

namespace atomo {
namespace {

// Rounds that start their stage before the earliest of them must finish it.
constexpr int kLookahead = 4;
constexpr int kMostStages = 3;
constexpr int kLanes = (kMostStages - 1) * kLookahead + 1;
static_assert(kLanes < Transport::kChannels, "The link keeps the last channel for itself.");

// Calls `emit` on runs of pieces of about a round's size. A run ends where its layer does, or after
// a multiple of `group` of that layer's pieces.
template <class Emit>
void for_each_run(Link& link, std::span<const Route> routes, Exchange exchange, size_t group,
                  const Emit& emit) {
  std::vector<Piece> run;
  size_t num_bytes = 0;
  for (const Route& route : routes) {
    if (route.exchange != exchange) continue;
    for (size_t taken = 1; taken <= route.pieces.size(); ++taken) {
      run.push_back(route.pieces[taken - 1]);
      num_bytes += run.back().dense_bytes();
      const bool may_end = taken % group == 0 || taken == route.pieces.size();
      if (may_end && num_bytes >= link.engine().round_bytes()) {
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

// Each piece goes to the rank with least to do in its round, and then in the whole schedule.
void add_scatter_rounds(Link& link, std::span<const Route> routes, Schedule& schedule) {
  const auto ranks = static_cast<size_t>(link.size());
  std::vector<size_t> total_load(ranks);
  for_each_run(link, routes, Exchange::kScatter, ranks, [&](const std::vector<Piece>& run) {
    OwnedPieces owned = {std::vector<std::vector<Piece>>(ranks), Reply::kCoded};
    std::vector<std::pair<size_t, size_t>> load(ranks);
    for (size_t rank = 0; rank < ranks; ++rank) load[rank].second = total_load[rank];
    for (const Piece& piece : run) {
      const auto owner = std::min_element(load.begin(), load.end()) - load.begin();
      owned.by_owner[owner].push_back(piece);
      load[owner].first += piece.planned_bytes();
      total_load[owner] += piece.planned_bytes();
    }
    schedule.push_back(make_scatter_round(link, owned));
  });
}

// The route is that of rank 0's shard.
void add_shard_rounds(Link& link, const Route& route, Schedule& schedule) {
  const auto stride = static_cast<ptrdiff_t>(layer_bytes(route));
  for_each_run(link, {&route, 1}, route.exchange, 1, [&](const std::vector<Piece>& run) {
    OwnedPieces owned = {std::vector(link.size(), run), Reply::kNone, -link.rank() * stride};
    for (int owner = 0; owner < link.size(); ++owner) {
      for (Piece& piece : owned.by_owner[owner]) {
        piece.offset += owner * stride;
        piece.index += owner * route.pieces.size();
      }
    }
    schedule.push_back(make_scatter_round(link, owned));
  });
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
  Route route = route_once(method, dtype, shape);
  if (collective == Collective::kReduceScatter) route.exchange = Exchange::kScatter;
  if (collective == Collective::kCollect) route.exchange = Exchange::kServer;
  return route;
}

Schedule make_schedule(Link& link, Collective collective, std::span<const Route> routes) {
  Schedule schedule;
  if (collective == Collective::kReduceScatter) {
    add_shard_rounds(link, routes.front(), schedule);
    return schedule;
  }
  const size_t bytes_apart = collective == Collective::kAllGather ? layer_bytes(routes.front()) : 0;
  for_each_run(link, routes, Exchange::kAllGather, 1, [&](std::vector<Piece> run) {
    schedule.push_back(make_all_gather_round(link, std::move(run), bytes_apart));
  });
  add_scatter_rounds(link, routes, schedule);
  for_each_run(link, routes, Exchange::kServer, 1, [&](std::vector<Piece> run) {
    const bool dedicated = collective == Collective::kCollect;
    OwnedPieces owned = {std::vector<std::vector<Piece>>(link.size()),
                         dedicated ? Reply::kNone : Reply::kDense, 0, dedicated ? 1 : 0};
    owned.by_owner[0] = std::move(run);
    schedule.push_back(make_scatter_round(link, owned));
  });
  return schedule;
}

Pipeline::Pipeline(const Link& link) {
  for (int channel = 0; channel < kLanes; ++channel) lanes_.push_back(link.make_lane(channel));
}

void Pipeline::run(const Schedule& schedule, const Step& step) {
  int stages = 0;
  for (const auto& round : schedule) stages = std::max(stages, round->stages());
  const int span = (stages - 1) * kLookahead;
  const int64_t rounds = std::ssize(schedule);
  for (int64_t tick = 0; tick < rounds + span; ++tick) {
    for (int stage = 0; stage < stages; ++stage) {
      const int64_t index = tick - int64_t{stage} * kLookahead;
      if (index < 0 || index >= rounds || stage >= schedule[index]->stages()) continue;
      schedule[index]->advance(stage, step, lanes_[index % (span + 1)]);
    }
  }
}

}  // namespace atomo
