#include "collective/schedule.h"

#include <algorithm>
#include <array>
#include <map>

#include "collective/two_level.h"

namespace atomo {
namespace {

// So many rounds are on the slow link at a time. Few keep a round in cache until it is decoded.
constexpr int kLeastDepth = 4;
constexpr int kMostDepth = 29;
// This fills 1 Gbit/s over a round trip of 60 ms.
constexpr size_t kBytesOnALongLink = size_t{8} << 20;

// Returns how many ticks after its first a round takes each stage. A round starts with every tick,
// and a hop within a host gets one.
constexpr std::array<int, 6> ticks_of(int stages, int depth) {
  if (stages <= 3) return {0, depth, 2 * depth};
  if (stages <= 5) return {0, 1, 1, 1 + depth, 2 + depth};
  return {0, 1, 1, 1 + depth, 1 + 2 * depth, 2 + 2 * depth};
}
static_assert(ticks_of(6, kMostDepth).back() + 1 < Transport::kChannels,
              "The link keeps the last channel for itself.");

// Returns the order of the stages within a tick. With two levels, a round is summed before the next
// one's entries come into the same buffer, and is coded while they come.
constexpr std::array<int, 6> order_of(int stages) {
  if (stages <= 3) return {0, 1, 2};
  return {1, 0, 2, 3, 4, 5};
}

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

Summer summer_of(Collective collective, const Route& route) {
  if (collective == Collective::kReduceScatter) return Summer::kOneRank;
  return route.exchange == Exchange::kScatter ? Summer::kOneHost : Summer::kEveryHost;
}

// A round ends where its layer does, or once every coder and every target has had a piece of it.
void add_two_level_rounds(const RoundContext& context, Collective collective, Summer summer,
                          std::span<const Route> routes, size_t shard_bytes, Schedule& schedule) {
  const Hosts& hosts = context.link.hosts();
  const size_t group = summer == Summer::kOneRank   ? hosts.ranks()
                       : summer == Summer::kOneHost ? hosts.count() * hosts.shares()
                                                    : hosts.shares();
  const ptrdiff_t shift = -context.link.rank() * static_cast<ptrdiff_t>(shard_bytes);
  const auto add = [&](std::vector<AssignedPiece> pieces) {
    schedule.push_back(make_two_level_round(context, summer, std::move(pieces), shift));
  };
  std::vector<AssignedPiece> run;
  size_t num_bytes = 0;
  for (const Route& route : routes) {
    if (!has_two_levels(hosts, collective, route) || summer_of(collective, route) != summer)
      continue;
    for (size_t taken = 1; taken <= route.pieces.size(); ++taken) {
      const AssignedPiece one = assign(hosts, summer, route, taken - 1);
      if (is_summed_in_parts(context.link, one.piece)) {
        add({one});
        continue;
      }
      run.push_back(one);
      num_bytes += one.piece.dense_bytes();
      const bool may_end = taken % group == 0 || taken == route.pieces.size();
      if (may_end && num_bytes >= context.link.engine().round_bytes()) {
        add(std::exchange(run, {}));
        num_bytes = 0;
      }
    }
  }
  if (!run.empty()) add(std::move(run));
}

// Moves each shard's pieces to where that rank's part of the input lies.
void spread_shards(std::span<Route> routes, size_t ranks, size_t shard_bytes) {
  for (Route& route : routes) {
    const size_t gap = shard_bytes - layer_bytes(route) / ranks;
    for (size_t i = 0; i < route.pieces.size(); ++i) {
      route.pieces[i].offset += static_cast<ptrdiff_t>(i % ranks * gap);
    }
  }
}

void add_shard_rounds(const RoundContext& context, std::span<const Route> routes,
                      size_t shard_bytes, Schedule& schedule) {
  const auto ranks = static_cast<size_t>(context.link.size());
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
                const Hosts& hosts) {
  const int ranks = hosts.ranks();
  const bool has_server = method.options().exchange == Exchange::kServer;
  if (collective == Collective::kAllReduce) {
    if (has_server) return route_all_reduce(method, dtype, shape, ranks);
    Route route = route_all_reduce(method, dtype, shape, hosts.senders(), hosts.shares());
    // Gathering an exact layer among more than two hosts would move more than a ring does.
    if (hosts.count() == 1 || hosts.is_off() || !is_exact(route.method)) return route;
    return route_all_reduce(Method("dense"), dtype, shape, hosts.senders(), hosts.shares());
  }
  // What is gathered is a value, and not one of a series of steps whose errors could cancel.
  Route route =
      route_once(collective == Collective::kAllGather ? method.without_feedback() : method, dtype,
                 shape, collective == Collective::kReduceScatter ? hosts.shares() : 1);
  if (collective == Collective::kReduceScatter) {
    route.exchange = Exchange::kScatter;
    route.pieces = of_every_shard(route, ranks);
  }
  if (collective == Collective::kCollect) route.exchange = Exchange::kServer;
  return route;
}

bool has_two_levels(const Hosts& hosts, Collective collective, const Route& route) {
  return hosts.has_two_levels() && collective != Collective::kAllGather &&
         route.exchange != Exchange::kServer;
}

bool codes_piece(const Link& link, Collective collective, const Route& route, size_t index) {
  const Hosts& hosts = link.hosts();
  if (!has_two_levels(hosts, collective, route)) return true;
  const int share = assign(hosts, summer_of(collective, route), route, index).share;
  return hosts.coder(hosts.of(link.rank()), share) == link.rank();
}

Schedule make_schedule(const RoundContext& context, Collective collective,
                       std::vector<Route> routes, size_t shard_bytes) {
  // Pieces with feedback are coded from their residuals' memory, in rounds of their own.
  const auto plain = std::stable_partition(routes.begin(), routes.end(), [](const Route& route) {
    return route.method.options().feedback;
  });
  Schedule schedule;
  for (const std::span<Route> alike :
       {std::span(routes.begin(), plain), std::span(plain, routes.end())}) {
    if (collective == Collective::kReduceScatter)
      spread_shards(alike, context.link.size(), shard_bytes);
    for (const Summer summer : {Summer::kEveryHost, Summer::kOneHost, Summer::kOneRank}) {
      add_two_level_rounds(context, collective, summer, alike, shard_bytes, schedule);
    }
    const std::span<Route> others = std::ranges::stable_partition(alike, [&](const Route& route) {
      return has_two_levels(context.link.hosts(), collective, route);
    });
    if (collective == Collective::kReduceScatter) {
      add_shard_rounds(context, others, shard_bytes, schedule);
    } else {
      add_rounds(context, collective, others, schedule);
    }
  }
  return schedule;
}

int depth_for(const Link& link, size_t payload_bytes, size_t rounds) {
  if (!link.is_long() || payload_bytes == 0) return kLeastDepth;
  return static_cast<int>(
      std::clamp<size_t>(kBytesOnALongLink * rounds / payload_bytes, kLeastDepth, kMostDepth));
}

void Pipeline::run(const Schedule& schedule, int depth, const Step& step) {
  int stages = 1;
  for (const auto& round : schedule) stages = std::max(stages, round->stages());
  const std::array ticks = ticks_of(stages, depth);
  const int span = ticks.at(stages - 1);
  const std::array order = order_of(stages);
  const int in_use = span + 1;
  const int stream = link_.engine().stream_in_use();
  Lanes& set = *std::ranges::find(std::span(sets_).subspan(stream), false, &Lanes::in_use);
  std::vector<Lane>& lanes = set.lanes;
  for (auto channel = static_cast<int>(lanes.size()); channel < in_use; ++channel) {
    lanes.push_back(link_.make_lane(channel));
    lanes.back().dense = &dense_.at(stream);
  }
  set.in_use = true;  // A failure leaves it so, and nothing runs after one.
  const int64_t rounds = std::ssize(schedule);
  const int sending_stage = stages <= 3 ? 0 : 2;
  for (int64_t tick = 0; tick < rounds + span; ++tick) {
    for (const int stage : std::span(order).first(stages)) {
      const int64_t index = tick - ticks[stage];
      if (index < 0 || index >= rounds) continue;
      Round& round = *schedule[index];
      if (stage < round.stages()) round.advance(stage, step, lanes[index % in_use]);
      if (step.may_overlap && index == rounds - 1 && stage == sending_stage) {
        this_job::reach(this_job::Milestone::kSent);
      }
    }
  }
  set.in_use = false;
}

}  // namespace atomo
