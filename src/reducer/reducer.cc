#include "reducer/reducer.h"

#include "collective/agreement.h"
#include "core/text.h"

namespace atomo {

struct Reducer::Plan {
  struct Member {
    Slot slot;
    Ledger::Mark mark;  // When the schedule was built.
    uint64_t dense_bytes;
  };

  Collective collective;
  Intent intent;
  std::vector<Member> members;
  Schedule schedule;
  uint64_t steps_taken = 0;  // By every member since its mark, under this plan or another.
};

Reducer::Reducer(Ledger& ledger, std::shared_ptr<Engine> engine,
                 std::shared_ptr<Transport> transport, ReducerOptions options)
    : ledger_(ledger),
      engine_(std::move(engine)),
      transport_(std::move(transport)),
      options_(options),
      link_(*engine_, *transport_),
      pipeline_(link_),
      broadcast_lane_(link_.make_lane(0)) {}

Reducer::~Reducer() = default;

void Reducer::all_reduce(std::span<const Slot> slots, const std::byte* input, std::byte* output,
                         const Combine& combine) {
  run(Collective::kAllReduce, slots, {input, output, options_.seed, 0, combine});
}

void Reducer::reduce_scatter(uint32_t parameter, const std::byte* input, std::byte* output,
                             const Combine& combine) {
  const Slot slot = {parameter, 0};
  run(Collective::kReduceScatter, {&slot, 1}, {input, output, options_.seed, 0, combine});
}

void Reducer::all_gather(uint32_t parameter, const std::byte* input, std::byte* output) {
  const Slot slot = {parameter, 0};
  run(Collective::kAllGather, {&slot, 1}, {input, output, options_.seed, 0, Combine::mean(1)});
}

void Reducer::collect(std::span<const Slot> slots, std::byte* data) {
  if (size() < 2) refuse("a dedicated server needs 2 ranks or more, and there is ", size());
  run(Collective::kCollect, slots, {data, data, options_.seed, 0, Combine::mean(size() - 1)});
}

void Reducer::broadcast(std::byte* data, size_t num_bytes) {
  attempt("broadcast", [&] {
    if (options_.compare_every_call) require_same_size(link_, "bytes to broadcast", num_bytes);
    for (int peer = 1; rank() == 0 && peer < size(); ++peer) {
      broadcast_lane_.sends[peer] = {data, num_bytes};
    }
    if (rank() != 0) broadcast_lane_.receives[0] = {data, num_bytes};
    link_.start_exchange(broadcast_lane_);
    link_.wait(broadcast_lane_);
  });
}

void Reducer::run(Collective collective, std::span<const Slot> slots, Step step) {
  if (slots.empty()) return;
  attempt(name_of(collective), [&] {
    Plan& plan = plan_for(collective, slots, step.combine);
    step.steps_taken = plan.steps_taken;
    pipeline_.run(plan.schedule, step);
    count(plan);
  });
}

void Reducer::attempt(const char* name, FunctionRef<void()> action) {
  if (!failure_.empty()) {
    throw CommunicationError("Atomo cannot use this group after an earlier failure: " + failure_);
  }
  const Clock::time_point start = Clock::now();
  try {
    action();
  } catch (const Disagreement&) {
    throw;
  } catch (const std::exception& error) {
    // The ranks are out of step now, and transfers may still point into the lanes.
    transport_->abandon();
    failure_ = concat("Atomo's ", name, " failed on rank ", rank(), ": ", error.what());
    throw CommunicationError(failure_);
  }
  Totals totals = link_.take_totals();
  totals.compute_seconds =
      std::chrono::duration<double>(start - idle_since_.value_or(start)).count();
  ledger_.count(totals);
  idle_since_ = Clock::now();
}

Reducer::Plan& Reducer::plan_for(Collective collective, std::span<const Slot> slots,
                                 const Combine& combine) {
  plans_.resize(ledger_.size());
  const Operation operation = {collective, combine.saturate};
  std::shared_ptr<Plan> plan = plans_.at(slots.front().parameter)[operation];
  // `known` is what all ranks see alike. Offsets and step counts may change on one rank alone, so
  // they call for a new schedule but no new comparison, which the others would not join.
  bool known = plan && plan->members.size() == slots.size();
  bool current = known;
  for (size_t i = 0; known && i < slots.size(); ++i) {
    const Plan::Member& member = plan->members[i];
    const Ledger::Mark mark = ledger_.mark(slots[i].parameter);
    if (i == 0) plan->steps_taken = mark.step - member.mark.step;
    known = member.slot.parameter == slots[i].parameter && member.mark.revision == mark.revision;
    current &=
        known && member.slot == slots[i] && member.mark.step + plan->steps_taken == mark.step;
  }

  if (!known) {
    std::string text =
        concat("operation: ", name_of(collective), combine.saturate ? " (mean)" : " (sum)", "\n");
    for (const Slot& slot : slots) {
      const ParameterSpec spec = ledger_.spec(slot.parameter);
      text += concat("tensor: ", name_of(spec.dtype), " ", spell(spec.shape), " by ",
                     spec.method.str(), "\n");
    }
    plan = std::make_shared<Plan>(Plan{collective, Intent(std::move(text)), {}, {}});
  }
  if (!known || options_.compare_every_call) plan->intent.require_agreement(link_);
  if (!current) {
    for (const Slot& slot : slots) plans_.at(slot.parameter)[operation] = plan;
    build(*plan, slots);
  }
  return *plan;
}

void Reducer::build(Plan& plan, std::span<const Slot> slots) {
  const int shards = plan.collective == Collective::kReduceScatter ? size() : 1;
  std::vector<Route> routes;
  plan.members.clear();
  plan.steps_taken = 0;
  for (const Slot& slot : slots) {
    const ParameterSpec spec = ledger_.spec(slot.parameter);
    const Ledger::Mark mark = ledger_.mark(slot.parameter);
    Route& route = routes.emplace_back(
        route_for(plan.collective, spec.method, spec.dtype, spec.shape, size()));
    for (Piece& piece : route.pieces) {
      piece.offset += slot.offset;
      piece.parameter = slot.parameter;
      piece.first_step = mark.step;
    }
    ledger_.note_route(slot.parameter, route.method, route.exchange);
    plan.members.push_back({slot, mark, count_bytes(spec.dtype, spec.shape) * shards});
  }
  plan.schedule = make_schedule(link_, plan.collective, routes);
}

void Reducer::count(const Plan& plan) {
  payload_bytes_.resize(plans_.size());
  for (const auto& round : plan.schedule) {
    for (size_t i = 0; i < round->pieces().size(); ++i) {
      payload_bytes_[round->pieces()[i].parameter] += round->payload_bytes()[i];
    }
  }
  for (const Plan::Member& member : plan.members) {
    ledger_.count_step(member.slot.parameter, member.dense_bytes,
                       std::exchange(payload_bytes_[member.slot.parameter], 0));
  }
}

}  // namespace atomo
