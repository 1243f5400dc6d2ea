#include "communicator/task.h"

#include <algorithm>
#include <tuple>

#include "core/address.h"
#include "core/text.h"

namespace atomo::detail {
namespace {

constexpr size_t kMostLists = 256;

uintptr_t address(const void* pointer) { return reinterpret_cast<uintptr_t>(pointer); }

const char* name_of(Kind kind) {
  switch (kind) {
    case Kind::kAllReduce:
      return name_of(Collective::kAllReduce);
    case Kind::kAllGather:
      return name_of(Collective::kAllGather);
    case Kind::kReduceScatter:
      return name_of(Collective::kReduceScatter);
    case Kind::kReduceToServer:
      return name_of(Collective::kCollect);
    case Kind::kBroadcast:
      break;
  }
  return "broadcast";
}

std::string describe(std::span<const int64_t> outline) {
  std::string text;
  int layer = 0;
  for (; !outline.empty(); outline = outline.subspan(2 + outline[1])) {
    const std::span<const int64_t> sizes = outline.subspan(2, outline[1]);
    text += concat("layer ", layer++, ": ", name_of(static_cast<DType>(outline[0])), " ",
                   spell(Shape(sizes.begin(), sizes.end())), "\n");
  }
  return text;
}

// Returns the tensor whose shape the method sees, which is a shard where there are shards.
const Tensor& coded_tensor(const Arguments& call, size_t layer) {
  return call.kind == Kind::kReduceScatter ? call.outputs[layer] : call.inputs[layer];
}

}  // namespace

void Planner::check(const Arguments& call) {
  if (call.op != Op::kSum && call.op != Op::kMean) {
    refuse("unknown operation ", static_cast<int>(call.op), "; valid: Op::kSum, Op::kMean");
  }
  if (call.inputs.size() != call.outputs.size()) {
    refuse("there are ", call.inputs.size(), " inputs and ", call.outputs.size(),
           " outputs; each input needs one output");
  }
  const size_t input_shards = call.kind == Kind::kReduceScatter ? ranks_ : 1;
  const size_t output_shards = call.kind == Kind::kAllGather ? ranks_ : 1;
  extents_.clear();
  for (size_t layer = 0; layer < call.inputs.size(); ++layer) {
    const Tensor& input = call.inputs[layer];
    const Tensor& output = call.outputs[layer];
    const size_t input_bytes = checked_bytes(input, "input ", layer);
    const size_t output_bytes = checked_bytes(output, "output ", layer);
    if (input.dtype != output.dtype || input_bytes * output_shards != output_bytes * input_shards) {
      refuse("input ", layer, " is ", name_of(input.dtype), " ", spell(input.shape),
             " and its output ", name_of(output.dtype), " ", spell(output.shape),
             "; they need one dtype, and entries in the ratio ", input_shards, ":", output_shards);
    }
    if (input_bytes == 0) continue;
    const Extent read = {address(input.data), address(input.data) + input_bytes, layer, false};
    const Extent written = {address(output.data), address(output.data) + output_bytes, layer, true};
    const auto& [shard, whole] =
        input_bytes < output_bytes ? std::tie(read, written) : std::tie(written, read);
    if (shard.begin >= whole.begin && shard.end <= whole.end &&
        (shard.begin - whole.begin) % (shard.end - shard.begin) == 0) {
      extents_.push_back({whole.begin, whole.end, layer, true});  // The call works in place.
    } else {
      extents_.insert(extents_.end(), {read, written});
    }
  }

  std::sort(extents_.begin(), extents_.end(),
            [](const Extent& a, const Extent& b) { return a.begin < b.begin; });
  Extent furthest = {};
  Extent furthest_written = {};
  for (const Extent& extent : extents_) {
    const Extent& rival = extent.written ? furthest : furthest_written;
    if (extent.begin < rival.end) {
      refuse(rival.written ? "output " : "input ", rival.layer, " overlaps ",
             extent.written ? "output " : "input ", extent.layer,
             "; an output lies apart from every other tensor, or in place on its own input");
    }
    if (extent.end > furthest.end) furthest = extent;
    if (extent.written) furthest_written = extent;
  }
}

// The reducer keeps one plan for each parameter and operation. So each list numbers its tensors
// apart, or lists that start alike and take turns would keep evicting each other's plans. Saved
// states hold these keys, so the hash must not change.
uint64_t Planner::hash_of(const Arguments& call, const Method& method) const {
  uint64_t key = 0;
  const auto mix = [&](auto value) {
    key = (key + static_cast<uint64_t>(value) + 1) * 0x9e3779b97f4a7c15U;
    key ^= key >> 32;
  };
  for (const char letter : key_) mix(letter);
  if (call.is_list) {
    for (const char letter : method.str()) mix(letter);
    for (size_t layer = 0; layer < call.inputs.size(); ++layer) {
      const Tensor& tensor = coded_tensor(call, layer);
      mix(tensor.dtype);
      mix(tensor.shape.size());
      for (const int64_t size : tensor.shape) mix(size);
    }
  }
  return key;
}

void Planner::carry_over(std::vector<Method> earlier, const Method& present) {
  earlier_ = std::move(earlier);
  successor_ = present;
  for (const auto& [key, unnamed] : unnamed_by_list_) awaiting_use_.insert(key);
}

std::span<const Method> Planner::predecessors() const {
  return std::span(earlier_).first(method_ == successor_ ? earlier_.size() : 0);
}

UnnamedTensors& Planner::unnamed_for(const Arguments& call) {
  const uint64_t key = hash_of(call, method_);
  awaiting_use_.erase(key);
  for (auto& [known, unnamed] : unnamed_by_list_) {
    if (known == key) return unnamed;
  }
  for (const Method& method : predecessors()) {
    const uint64_t saved_key = hash_of(call, method);
    if (awaiting_use_.erase(saved_key) == 0) continue;
    auto& [known, unnamed] =
        *std::ranges::find(unnamed_by_list_, saved_key, &Lists::value_type::first);
    known = key;
    return unnamed;
  }
  // Past the limit, lists share numbers. Those with residuals must not.
  if (unnamed_by_list_.size() >= kMostLists && !method_.options().feedback) {
    return unnamed_by_list_[key % kMostLists].second;
  }
  return unnamed_by_list_.emplace_back(key, UnnamedTensors(table_)).second;
}

void Planner::plan(const Arguments& call, Task& task) {
  check(call);
  task.kind = call.kind;
  task.begins_step = std::exchange(step_ended_, false);
  task.combine = call.op == Op::kMean ? Combine::mean(ranks_) : Combine::sum();
  task.items.clear();
  task.slots.clear();
  task.origin = {};
  task.outline.clear();
  task.overdue.clear();
  for (size_t layer = 0; layer < call.inputs.size(); ++layer) {
    const Tensor& output = call.outputs[layer];
    task.items.push_back({static_cast<const std::byte*>(call.inputs[layer].data),
                          static_cast<std::byte*>(output.data),
                          count_bytes(output.dtype, output.shape),
                          count_bytes(output.dtype, call.inputs[layer].shape)});
    if (task.origin.output_bytes == 0) task.origin = task.items.back();
    const Tensor& coded = coded_tensor(call, layer);
    task.outline.insert(task.outline.end(),
                        {static_cast<int64_t>(coded.dtype), std::ssize(coded.shape)});
    task.outline.insert(task.outline.end(), coded.shape.begin(), coded.shape.end());
  }
  if (call.kind == Kind::kBroadcast) return;

  UnnamedTensors& unnamed = unnamed_for(call);
  const Role role = call.is_list ? Role::kListed : key_.empty() ? Role::kUnnamed : Role::kKeyed;
  for (size_t layer = 0; layer < call.inputs.size(); ++layer) {
    const Tensor& tensor = coded_tensor(call, layer);
    const Task::Item& item = task.items[layer];
    const uint32_t number =
        unnamed.number(layer, method_, tensor.dtype, tensor.shape, role, predecessors());
    if (!key_.empty()) table_.note_key(number);
    task.slots.push_back(
        {number, item.output_bytes == 0 ? 0 : distance(task.origin.output, item.output)});
  }
  if (method_.options().feedback && role != Role::kUnnamed && call.kind != Kind::kAllGather &&
      !task.slots.empty()) {
    turns_.take(key_, role, task.slots, task.overdue);
  }
}

bool Task::may_overlap() const {
  if (kind == Kind::kAllReduce) return !items.empty();
  return items.size() == 1 && (kind == Kind::kAllGather || kind == Kind::kReduceScatter);
}

bool Task::shares_memory_with(const Task& other) const {
  const auto writes_into = [](const Item& writer, const std::byte* data, size_t num_bytes) {
    return address(writer.output) < address(data) + num_bytes &&
           address(data) < address(writer.output) + writer.output_bytes;
  };
  return std::ranges::any_of(items, [&](const Item& own) {
    return std::ranges::any_of(other.items, [&](const Item& theirs) {
      return writes_into(own, theirs.output, theirs.output_bytes) ||
             writes_into(own, theirs.input, theirs.input_bytes) ||
             writes_into(theirs, own.input, own.input_bytes);
    });
  });
}

void Task::run(Reducer& reducer, Engine& engine) const {
  if (begins_step) reducer.end_step();
  for (const uint32_t number : overdue) reducer.forget(number);
  // The reducer compares only what it gets in one call, and of a broadcast only the size.
  const bool at_once = kind == Kind::kAllReduce || kind == Kind::kReduceToServer;
  if (items.empty() || kind == Kind::kBroadcast || (items.size() > 1 && !at_once)) {
    reducer.compare(name_of(kind), outline, [&] { return describe(outline); });
  }
  if (kind == Kind::kReduceToServer) return reducer.collect(slots, origin.output);
  if (kind == Kind::kAllReduce) {
    // The reducer wants inputs and outputs laid out alike. Where they are not, it works in place.
    const bool alike = std::all_of(items.begin(), items.end(), [&](const Item& item) {
      return item.output_bytes == 0 ||
             distance(item.input, item.output) == distance(origin.input, origin.output);
    });
    for (const Item& item : items) {
      if (alike || item.input == item.output || item.output_bytes == 0) continue;
      engine.copy(item.output, item.input, item.output_bytes, Engine::Direction::kWithin);
    }
    return reducer.all_reduce(slots, alike ? origin.input : origin.output, origin.output, combine);
  }
  for (size_t layer = 0; layer < items.size(); ++layer) {
    const Item& item = items[layer];
    if (kind == Kind::kBroadcast) {
      reducer.broadcast(item.output, item.output_bytes);
    } else if (kind == Kind::kAllGather) {
      reducer.all_gather(slots[layer].parameter, item.input, item.output);
    } else {
      reducer.reduce_scatter(slots[layer].parameter, item.input, item.output, combine);
    }
  }
}

}  // namespace atomo::detail
