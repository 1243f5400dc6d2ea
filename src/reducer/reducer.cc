#include "reducer/reducer.h"

#include <algorithm>

#include "collective/agreement.h"
#include "collective/broadcast.h"
#include "core/text.h"

namespace atomo {
namespace {

using this_job::Milestone;

constexpr uint64_t kStepsBetweenSamples = 64;

// Returns the parts of a mean that show whether all of it is finite. Most methods flag a whole
// piece, which then decodes to NaN throughout.
std::vector<Piece> overflow_probes(const Route& route) {
  std::vector<Piece> pieces = without_feedback(route.pieces);
  if (!non_finite_flags_piece(route.method)) return pieces;
  for (Piece& piece : pieces) piece.entries = 1;
  return pieces;
}

}  // namespace

struct Reducer::Plan {
  struct Member {
    Slot slot;
    ParameterTable::Status status;  // This dates from when the schedule was built.
    uint64_t dense_bytes;
  };

  Collective collective;
  CallSignature signature;
  size_t shard_bytes = 0;
  std::vector<Member> members = {};
  std::vector<Route> routes = {};
  Schedule schedule = {};
  // A round serves one call at a time, so calls that overlap with the first take one of these.
  std::vector<Schedule> spare_schedules = {};
  int calls_in_flight = 0;
  bool warms_up = false;
  // This looks for an overflow in the output, if one would have to undo a residual.
  std::unique_ptr<ResidualOps> of_output = {};
  int depth = 0;
  int stream = 0;  // The schedule's kernels run on this stream of the engine.
  uint64_t uses = 0;
};

Reducer::Reducer(ParameterTable& table, std::shared_ptr<Engine> engine,
                 std::shared_ptr<Transport> transport, ReducerOptions options)
    : table_(table),
      engine_(std::move(engine)),
      transport_(std::move(transport)),
      options_(std::move(options)),
      link_(*engine_, *transport_, options_.tracer),
      pipeline_(link_),
      residuals_(table, *engine_),
      feedback_step_(*engine_, options_.loss_scale),
      tuner_(table, link_),
      broadcast_lane_(link_.make_lane(0)),
      gather_lane_(link_.make_lane(0)),
      probe_lane_(link_.make_lane(0)) {}

Reducer::~Reducer() = default;

void Reducer::all_reduce(std::span<const Slot> slots, const std::byte* input, std::byte* output,
                         const Combine& combine) {
  run(Collective::kAllReduce, slots, {input, output, options_.seed, 0, combine});
}

void Reducer::reduce_scatter(uint32_t parameter, const std::byte* input, std::byte* output,
                             const Combine& combine) {
  const Slot slot = {parameter, 0};
  reduce_scatter({&slot, 1}, table_.dense_bytes(parameter), input, output, combine);
}

void Reducer::reduce_scatter(std::span<const Slot> slots, size_t shard_bytes,
                             const std::byte* input, std::byte* output, const Combine& combine) {
  run(Collective::kReduceScatter, slots, {input, output, options_.seed, 0, combine}, shard_bytes);
}

void Reducer::all_gather(uint32_t parameter, const std::byte* input, std::byte* output) {
  const Slot slot = {parameter, 0};
  run(Collective::kAllGather, {&slot, 1}, {input, output, options_.seed, 0, Combine::mean(1)});
}

void Reducer::gather_bytes(Slice own, FunctionRef<std::byte*(int, size_t)> place) {
  attempt("sparse all-reduce", [&] {
    std::ranges::fill(gather_lane_.sends, own);
    link_.share_sizes(gather_lane_);
    for (int peer = 0; peer < size(); ++peer) {
      Slice& slice = gather_lane_.receives[peer];
      slice.data = place(peer, slice.num_bytes);
    }
    link_.start_exchange(gather_lane_);
    link_.wait(gather_lane_);
  });
}

void Reducer::gather_equal(Slice own, std::byte* all) {
  attempt("all-gather", [&] {
    std::ranges::fill(gather_lane_.sends, own);
    for (int peer = 0; peer < size(); ++peer) {
      gather_lane_.receives[peer] = {all + peer * own.num_bytes, own.num_bytes};
    }
    link_.start_exchange(gather_lane_);
    link_.wait(gather_lane_);
  });
}

void Reducer::collect(std::span<const Slot> slots, std::byte* data) {
  if (size() < 2) refuse("a dedicated server needs 2 ranks or more, and there is ", size());
  run(Collective::kCollect, slots, {data, data, options_.seed, 0, Combine::mean(size() - 1)});
}

void Reducer::broadcast(std::byte* data, size_t num_bytes) {
  const auto size = static_cast<int64_t>(num_bytes);
  compare("broadcast", {&size, 1}, [&] { return concat("bytes to broadcast: ", size, "\n"); });
  attempt("broadcast", [&] { broadcast_from_first(link_, broadcast_lane_, {data, num_bytes}); });
}

void Reducer::compare(const char* operation, std::span<const int64_t> facts,
                      FunctionRef<std::string()> describe) {
  if (!options_.compare_every_call) return;
  attempt(operation, [&] { require_same_facts(link_, operation, facts, describe); });
}

void Reducer::forget(uint32_t parameter) {
  this_job::wait_for_earlier(Milestone::kDone);
  if (!failure_.empty()) return;  // Transfers and kernels may still refer to its memory.
  read_errors();
  if (feedback_steps_.may_hold(parameter)) {
    feedback_step_.end_step();
  } else {
    engine_->join_streams();  // Another stream may still use its memory.
  }
  tuner_.forget(parameter);
  if (parameter < plans_.size()) plans_[parameter].clear();
  residuals_.forget(parameter);
}

void Reducer::read_times() {
  link_.flush_times();
  table_.count(link_.take_totals());
}

void Reducer::read_errors() {
  if (unread_.empty()) return;
  engine_->join_streams();
  errors_.resize(plans_.size());
  for (const std::shared_ptr<Plan>& plan : unread_) {
    for (const auto& round : plan->schedule) {
      auto piece = round->pieces().begin();
      for (const CodingError& error : round->errors()) errors_[piece++->parameter] += error;
    }
    for (const Plan::Member& member : plan->members) {
      table_.note_error(member.slot.parameter, std::exchange(errors_[member.slot.parameter], {}));
    }
  }
  unread_.clear();
}

std::shared_ptr<const SavedResidual> Reducer::save_residual(uint32_t parameter) {
  this_job::wait_for_earlier(Milestone::kDone);
  // A step that failed half way stays pending, and so does not count.
  if (failure_.empty()) feedback_step_.end_step();
  return residuals_.save(parameter);
}

Residuals::Saved Reducer::save_residuals() {
  if (failure_.empty()) feedback_step_.end_step();
  return residuals_.save_all();
}

void Reducer::run(Collective collective, std::span<const Slot> slots, Step step,
                  size_t shard_bytes) {
  if (slots.empty()) return;
  attempt(name_of(collective), [&] {
    const Operation operation = {collective, step.combine.saturate};
    const bool compared = line_up(operation, slots, shard_bytes);
    // The tuner may talk to the other ranks, and change the methods that they then compare.
    const bool tuning = !options_.sends_exact && tuner_.has_work(slots);
    if (tuning) wait_for_earlier(Milestone::kDone);
    if (tuning && options_.compare_every_call) {
      CallSignature(describe(operation, slots) + "auto: measuring\n").require_agreement(link_);
    }
    if (tuning) {
      engine_->join_streams();  // It times the buckets one after another.
      join_step(slots);
    }
    auto [plan, current] = find_plan(operation, slots, shard_bytes);
    const bool is_new = !plan;
    if (is_new)
      plan = std::make_shared<Plan>(Plan{collective, CallSignature(describe(operation, slots))});
    if (!compared && (is_new || options_.compare_every_call))
      plan->signature.require_agreement(link_);
    if (!tuning) join_step(slots);
    if (!current) {
      wait_for_earlier(Milestone::kDone);
      engine_->join_streams();  // The other stream may still use a residual that is replaced here.
      // So may the open step, if a gradient's number has gone to a tensor that is not one.
      const auto is_in_step = [&](Slot slot) { return feedback_steps_.may_hold(slot.parameter); };
      if (!holds_a_gradient(slots) && std::ranges::any_of(slots, is_in_step)) {
        feedback_step_.end_step();
      }
      for (const Slot& slot : slots) plans_.at(slot.parameter)[operation] = plan;
      std::erase_if(unread_, [](const auto& unread) { return unread.use_count() == 1; });
      plan->shard_bytes = shard_bytes;
      build(*plan, slots, step.combine);
    }
    step.measure = options_.measure_variance && plan->uses++ % kStepsBetweenSamples == 0;
    const std::shared_ptr<std::byte> copy = carry_.empty() ? nullptr : apply_carry(*plan, step);
    tuner_.begin(collective, slots, step.input + rank() * shard_bytes);
    step.may_overlap =
        link_.has_tracks() && current && !plan->warms_up && !tuning && !tuner_.is_timing();
    if (collective == Collective::kReduceScatter && lies_in_a_later_shard(step, shard_bytes)) {
      execute_apart(*plan, step);
    } else {
      execute(*plan, step);
    }
    if (step.measure && std::find(unread_.begin(), unread_.end(), plan) == unread_.end()) {
      unread_.push_back(plan);
    }
  });
}

bool Reducer::line_up(Operation operation, std::span<const Slot> slots, size_t shard_bytes) {
  const bool begins_step = std::exchange(step_ended_, false);
  // Calls that overlap change no method, so a known bucket's signature is already final. The tuner
  // is left out, since its next move depends on the calls before this one.
  std::shared_ptr<Plan> early;
  if (options_.compare_every_call && link_.has_tracks() && !has_auto_ && !tuner_.has_work(slots)) {
    const auto [plan, current] = find_plan(operation, slots, shard_bytes);
    if (current && !plan->warms_up) early = plan;
  }
  std::exception_ptr disagreement;
  if (early) {
    this_job::reach(Milestone::kOpen);
    try {
      early->signature.require_agreement(link_);
    } catch (const Disagreement&) {
      disagreement = std::current_exception();
    }
  }
  wait_for_earlier(Milestone::kSent);
  if (begins_step) feedback_steps_.end();
  if (disagreement) std::rethrow_exception(disagreement);
  return early != nullptr;
}

void Reducer::execute(Plan& plan, Step step) {
  if (step.measure) wait_for_earlier(Milestone::kDone);  // Errors are read from the first schedule.
  const Plan::Member& first = plan.members.front();
  step.steps_taken = table_.status(first.slot.parameter).step +
                     calls_in_flight_[first.slot.parameter] - first.status.step;

  const bool takes_spare = plan.calls_in_flight > 0;
  Schedule spare;
  if (takes_spare && plan.spare_schedules.empty()) {
    spare = schedule_for(plan);
  } else if (takes_spare) {
    spare = std::move(plan.spare_schedules.back());
    plan.spare_schedules.pop_back();
  }
  const Schedule& schedule = takes_spare ? spare : plan.schedule;
  const auto count_in_flight = [&](int change) {
    plan.calls_in_flight += change;
    for (const Plan::Member& member : plan.members)
      calls_in_flight_[member.slot.parameter] += change;
  };
  count_in_flight(1);
  pipeline_.run(schedule, plan.depth, step);
  tuner_.end();
  if (plan.of_output) plan.of_output->watch(step.output, feedback_step_.overflow());
  wait_for_earlier(Milestone::kDone);
  count_in_flight(-1);
  count(plan, schedule);
  if (takes_spare) plan.spare_schedules.push_back(std::move(spare));
}

// Between hosts, a rank's result may be ready before it has read the later ranks' shards.
bool Reducer::lies_in_a_later_shard(const Step& step, size_t shard_bytes) const {
  const auto offset =
      reinterpret_cast<uintptr_t>(step.output) - reinterpret_cast<uintptr_t>(step.input);
  return offset > rank() * shard_bytes && offset < link_.size() * shard_bytes;
}

void Reducer::execute_apart(Plan& plan, Step step) {
  wait_for_earlier(Milestone::kDone);  // They may use the same buffer.
  engine_->join_streams();
  std::byte* output = std::exchange(step.output, output_apart_.reserve(*engine_, plan.shard_bytes));
  execute(plan, step);
  engine_->copy(output, step.output, plan.shard_bytes, Engine::Direction::kWithin);
}

void Reducer::wait_for_earlier(Milestone milestone) {
  link_.wait_for_earlier_calls(milestone);
  if (!failure_.empty()) throw CommunicationError(failure_);
}

void Reducer::join_step(std::span<const Slot> slots) {
  if (holds_a_gradient(slots) && feedback_steps_.join(slots, table_.size())) {
    if (table_.has_feedback()) wait_for_earlier(Milestone::kDone);  // They may yet overflow.
    feedback_step_.end_step();
  }
  if (tuner_steps_.join(slots, table_.size())) tuner_.end_step();
  if (!options_.sends_exact) tuner_.open(slots);
}

bool Reducer::holds_a_gradient(std::span<const Slot> slots) const {
  return std::any_of(slots.begin(), slots.end(),
                     [&](const Slot& slot) { return table_.status(slot.parameter).is_gradient; });
}

void Reducer::find_hosts() {
  if (options_.host_report.empty()) return;
  try {
    link_.find_hosts(options_.host_report);
  } catch (const InvalidArgument& error) {
    throw_together(link_, error.what());
  }
  options_.host_report.clear();
  const Hosts& hosts = link_.hosts();
  table_.note_link({hosts.count(), hosts.has_two_levels(), options_.times_link ? time_link() : 0});
}

// A step's own transfers cannot show the link's speed: coding hides a part of them, and the rest
// includes round trips and the wait for the slowest rank.
double Reducer::time_link() {
  constexpr uint64_t kFewestBytes = 1 << 20;
  const uint64_t most_bytes = engine_->queues_work() ? 16 << 20 : 4 << 20;
  uint64_t lossy_bytes = 0;
  for (uint32_t parameter = 0; parameter < table_.size() && !options_.sends_exact; ++parameter) {
    if (!is_exact(table_.spec(parameter).method)) lossy_bytes += table_.dense_bytes(parameter);
  }
  lossy_bytes = std::ranges::min(link_.gather_number(lossy_bytes));
  if (lossy_bytes < kFewestBytes) return 0;
  const double seconds = seconds_a_byte(link_, probe_lane_, std::min(lossy_bytes, most_bytes));
  probe_lane_ = {};
  link_.flush_times();
  link_.take_totals();  // These bytes and seconds are no part of a gradient's cost.
  return seconds;
}

void Reducer::attempt(const char* name, FunctionRef<void()> action) {
  if (!failure_.empty()) {
    throw CommunicationError("Atomo cannot use this group after an earlier failure: " + failure_);
  }
  // A call that begins while another is in flight finds no idle time before it.
  const std::optional<Clock::time_point> idle_since = std::exchange(idle_since_, std::nullopt);
  const Clock::time_point start = Clock::now();
  const uint64_t number = ++calls_;
  try {
    find_hosts();
    link_.begin_call();
    action();
  } catch (const Disagreement&) {
    throw;
  } catch (const std::exception& error) {
    wait_for_earlier(Milestone::kDone);  // They may still succeed.
    // The ranks are out of step now, and transfers may still point into the lanes.
    transport_->abandon();
    failure_ = "out of memory";  // It fits in the string itself, should the next line throw.
    failure_ = concat("Atomo's ", name, " failed on rank ", rank(), ": ", error.what());
    throw CommunicationError(failure_);
  }
  Totals totals = link_.take_totals();
  totals.compute_seconds =
      std::chrono::duration<double>(start - idle_since.value_or(start)).count();
  table_.count(totals);
  if (number == calls_) idle_since_ = Clock::now();
}

std::string Reducer::describe(Operation operation, std::span<const Slot> slots) const {
  std::string text =
      concat("operation: ", name_of(operation.first), operation.second ? " (mean)\n" : " (sum)\n");
  if (options_.sends_exact) text += "within a host: exact\n";
  std::string names;
  std::string numbers;  // A parameter's number selects the ranks that code and sum its pieces.
  for (const Slot& slot : slots) {
    const ParameterSpec spec = table_.in_force(slot.parameter);
    const Method declared = table_.spec(slot.parameter).method;
    text += concat("tensor: ", name_of(spec.dtype), " ", spell(spec.shape), " by ", declared.str());
    if (spec.warmup_steps > 0) {
      text += concat(" after ", spec.warmup_steps, " warm-up steps");
    } else if (spec.method != declared) {
      text += concat(", which is now ", spec.method.str());
    }
    text += "\n";
    if (options_.compare_names) names += "a gradient for: " + spec.name + "\n";
    if (!spec.unnamed && (options_.compare_names || link_.hosts().has_two_levels())) {
      numbers += concat("a tensor in slot ", slot.parameter, "\n");
    }
  }
  return text + names + numbers;
}

std::pair<std::shared_ptr<Reducer::Plan>, bool> Reducer::find_plan(Operation operation,
                                                                   std::span<const Slot> slots,
                                                                   size_t shard_bytes) {
  plans_.resize(table_.size());
  calls_in_flight_.resize(plans_.size());
  const std::shared_ptr<Plan>& plan = plans_.at(slots.front().parameter)[operation];
  // All ranks see alike whether there is a plan. Offsets and step counts may change on one rank
  // alone, so they call for a new schedule but no new comparison, which the others would not join.
  if (!plan || plan->members.size() != slots.size()) return {};
  bool current = plan->shard_bytes == shard_bytes && plan->stream == engine_->stream_in_use();
  uint64_t steps_taken = 0;
  for (size_t i = 0; i < slots.size(); ++i) {
    const Plan::Member& member = plan->members[i];
    const ParameterTable::Status status = table_.status(slots[i].parameter);
    if (member.slot.parameter != slots[i].parameter || member.status.revision != status.revision)
      return {};
    // A call in flight will count a step of this parameter before this call does.
    const uint64_t step = status.step + calls_in_flight_[slots[i].parameter];
    if (i == 0) steps_taken = step - member.status.step;
    current &=
        member.slot == slots[i] && !status.restored && member.status.step + steps_taken == step;
  }
  return {plan, current};
}

Schedule Reducer::schedule_for(const Plan& plan) {
  return make_schedule({link_, feedback_step_, options_.measure_variance}, plan.collective,
                       plan.routes, plan.shard_bytes);
}

void Reducer::build(Plan& plan, std::span<const Slot> slots, const Combine& combine) {
  const int shards = plan.collective == Collective::kReduceScatter ? size() : 1;
  std::vector<Route>& routes = plan.routes;
  std::vector<Piece> outputs;
  size_t payload_bytes = 0;
  plan.members.clear();
  routes.clear();
  plan.spare_schedules.clear();
  plan.warms_up = false;
  plan.uses = 0;
  plan.stream = engine_->stream_in_use();
  for (const Slot& slot : slots) {
    const ParameterSpec spec = table_.in_force(slot.parameter);
    const ParameterTable::Status status = table_.status(slot.parameter);
    plan.warms_up |= spec.warmup_steps > 0;
    has_auto_ |= is_auto(table_.spec(slot.parameter).method);
    Route& route = routes.emplace_back(
        route_for(plan.collective, options_.sends_exact ? spec.method.exact() : spec.method,
                  spec.dtype, spec.shape, link_.hosts()));
    route.deal(spec.unnamed ? static_cast<uint32_t>(routes.size() - 1) : slot.parameter,
               link_.hosts().senders());
    attach_residual(plan, slot, combine, route);
    const bool is_mean = plan.collective == Collective::kAllReduce && combine.saturate;
    for (Piece& piece :
         is_mean ? overflow_probes(route) : cut_layer({}, spec.dtype, spec.shape, 1)) {
      piece.offset += slot.offset;
      outputs.push_back(piece);
    }
    for (Piece& piece : route.pieces) {
      piece.offset += slot.offset;
      piece.parameter = slot.parameter;
      piece.first_step = status.step;
    }
    payload_bytes += planned_bytes(route.pieces);
    table_.note_route(slot.parameter, route.method, route.exchange);
    plan.members.push_back({slot, status, count_bytes(spec.dtype, spec.shape) * shards});
  }
  plan.schedule = schedule_for(plan);
  plan.depth = depth_for(link_, payload_bytes, plan.schedule.size());
  if (table_.has_feedback() && holds_a_gradient(slots) &&
      plan.collective != Collective::kAllGather) {
    plan.of_output = engine_->prepare_residual_ops(std::move(outputs));
  }
}

void Reducer::attach_residual(const Plan& plan, const Slot& slot, const Combine& combine,
                              Route& route) {
  const Residuals::Key key = {slot.parameter,
                              2 * static_cast<int>(plan.collective) + (combine.saturate ? 1 : 0)};
  std::shared_ptr<const SavedResidual> restored = residuals_.take_restored(key);
  const bool feedback = route.method.options().feedback;
  const bool two_levels = has_two_levels(link_.hosts(), plan.collective, route);
  std::vector<Piece> of_others;
  size_t entries = 0;
  size_t coded_piece = 0;
  for (size_t i = 0; i < route.pieces.size(); ++i) {
    entries += route.pieces[i].entries;
    if (feedback && codes_piece(link_, plan.collective, route, i)) {
      coded_piece = i;
    } else {
      of_others.push_back(route.pieces[i]);
    }
  }
  // A residual of another size or dtype is from another layout, and starts at zero.
  if (restored && !of_others.empty() && restored->dtype == residual_type(of_others[0].dtype) &&
      restored->values.size() == entries * size_of(restored->dtype)) {
    carry_.add(*restored, of_others, slot.offset, table_.dense_bytes(slot.parameter),
               plan.shard_bytes);
    auto kept = std::make_shared<SavedResidual>(*restored);
    for (const Piece& piece : of_others) {
      const size_t width = size_of(kept->dtype);
      std::fill_n(&kept->values[piece.offset / size_of(piece.dtype) * width], piece.entries * width,
                  std::byte{0});
    }
    restored = std::move(kept);
  }
  const double weight = two_levels && combine.saturate ? link_.hosts().weight_within_host() : 1;
  residuals_.attach(key, feedback, route.pieces, static_cast<float>(weight), coded_piece,
                    std::move(restored));
  for (Piece& piece : route.pieces) {
    piece.feedback.safe_magnitude = combine.saturate ? 0 : safe_in_a_sum(piece.dtype, size());
  }
}

std::shared_ptr<std::byte> Reducer::apply_carry(const Plan& plan, Step& step) {
  std::shared_ptr<std::byte> copy;
  std::byte* input = step.output;
  if (plan.collective == Collective::kReduceScatter) {
    copy = engine_->allocate(size() * plan.shard_bytes);
    input = copy.get();
    engine_->copy(input, step.input, size() * plan.shard_bytes, Engine::Direction::kWithin);
  } else if (step.input != step.output) {
    for (const auto& [slot, status, num_bytes] : plan.members) {
      engine_->copy(input + slot.offset, step.input + slot.offset, num_bytes,
                    Engine::Direction::kWithin);
    }
  }
  carry_.apply(*engine_, options_.loss_scale, input);
  step.input = input;
  return copy;
}

void Reducer::count(const Plan& plan, const Schedule& schedule) {
  payload_bytes_.resize(plans_.size());
  for (const auto& round : schedule) round->count_payloads(payload_bytes_);
  if (link_.hosts().count() > 1) {
    uint64_t dense_bytes = 0;
    for (const Plan::Member& member : plan.members) dense_bytes += member.dense_bytes;
    const uint64_t laps = plan.collective == Collective::kAllGather       ? size()
                          : plan.collective == Collective::kReduceScatter ? 1
                                                                          : 2;
    table_.count({.ring_bytes = laps * dense_bytes * (size() - 1) / size()});
  }
  for (const Plan::Member& member : plan.members) {
    table_.count_step(member.slot.parameter, member.dense_bytes,
                      std::exchange(payload_bytes_[member.slot.parameter], 0));
  }
}

}  // namespace atomo
