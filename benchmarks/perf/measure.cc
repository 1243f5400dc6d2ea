#include "perf/measure.h"

#include <algorithm>
#include <chrono>

#include "core/text.h"
#include "perf/check.h"
#include "perf/stopwatch.h"

namespace atomo::perf {
namespace {

using Clock = std::chrono::steady_clock;

double seconds_since(Clock::time_point start) {
  return std::chrono::duration<double>(Clock::now() - start).count();
}

double average_over_ranks(World& world, double own, Average average) {
  if (average == Average::kMean) return world.sum(own) / world.size();
  const std::vector<double> all = world.all_gather(own);
  if (average == Average::kRankZero) return all.front();
  return average == Average::kLeast ? std::ranges::min(all) : std::ranges::max(all);
}

class Benchmark {
 public:
  Benchmark(Device& device, World& world, const Group& group, const Options& options,
            const Case& line)
      : device_(device),
        world_(world),
        group_(group),
        options_(options),
        line_(line),
        engine_(device.engine()) {
    const size_t shift = options.misalignment * size_of(line.dtype);
    source_ = buffers_.emplace_back(engine_.allocate(shift + input_bytes() + 1)).get() + shift;
    target_ = buffers_.emplace_back(engine_.allocate(shift + line.num_bytes() + 1)).get() + shift;
    fill_input(engine_, line.dtype, line.rank, 0, line.count() * line.input_shards(), source_);
  }

  Result run() {
    Result result;
    place_tensors(false);
    result.out_of_place = time([&] { start(); });
    const Stats after = device_.communicator().stats();
    const Stats& before = stats_before_timing_;
    const auto calls = options_.iterations * options_.calls_per_iteration;
    result.per_call.wire_bytes = (after.wire_bytes - before.wire_bytes) / calls;
    result.per_call.encode_seconds = (after.encode_seconds - before.encode_seconds) / calls;
    result.per_call.exchange_seconds = (after.exchange_seconds - before.exchange_seconds) / calls;
    result.per_call.decode_seconds = (after.decode_seconds - before.decode_seconds) / calls;
    if (after.payload_bytes > before.payload_bytes) {
      result.ratio = static_cast<double>(after.dense_bytes - before.dense_bytes) /
                     static_cast<double>(after.payload_bytes - before.payload_bytes);
    }
    result.tensor_bytes = static_cast<int64_t>(input_bytes()) + line_.num_bytes();
    result.used_bytes = device_.used_bytes();
    result.out_of_place.wrong = check();
    if (options_.checks > 0) {
      result.relative_error = relative_error(engine_, world_, line_, target_);
    }

    if (options_.baseline) {
      result.plain = time([&] { start_plain(); });
      if (options_.checks > 0) check_plain();
    }
    place_tensors(true);
    result.in_place = time([&] { start(); });
    result.in_place.wrong = check();
    return result;
  }

 private:
  bool is_auto() const { return options_.method.options().family == Family::kAuto; }
  size_t input_bytes() const { return line_.shard_bytes() * line_.input_shards(); }

  void place_tensors(bool in_place) {
    in_place_ = in_place;
    const auto tensor = [&](std::byte* whole, int shards) {
      Tensor made = {whole, line_.dtype, line_.shape};
      made.shape[0] *= shards;
      const bool is_shard = line_.collective != Collective::kAllReduce && shards == 1;
      if (in_place && is_shard) made.data = whole + line_.rank * line_.shard_bytes();
      return made;
    };
    input_ = tensor(in_place ? target_ : source_, line_.input_shards());
    output_ = tensor(target_, line_.output_shards());
  }

  void start() {
    device_.run_with_timeout("the start of a collective", [&] {
      request_ = start_collective(device_.communicator(), line_, input_, output_);
    });
  }

  void start_plain() {
    device_.run_with_timeout("the start of a plain collective",
                             [&] { device_.start_plain(line_, input_, output_); });
  }

  void finish() {
    device_.run_with_timeout("the wait for a collective", [&] {
      request_.wait();
      device_.synchronise();
    });
  }

  // Summing a sum again and again would end in infinities, which take no time to code. The copy
  // runs after the last call, since a GPU has both on one stream and a host's calls are blocking.
  void restore_input() {
    if (!in_place_) return;
    engine_.copy(static_cast<std::byte*>(input_.data), source_, input_bytes(),
                 Engine::Direction::kWithin);
  }

  // An entry that a call leaves alone must not pass the check with an earlier call's value.
  void spoil_output() {
    fill_input(engine_, line_.dtype, -1, 0, line_.count() * line_.output_shards(),
               static_cast<std::byte*>(output_.data));
  }

  void warm_up(FunctionRef<void()> call) {
    // The first call makes the plan, and `auto` settles on a single tensor in its fifth.
    for (int64_t i = 0; i <= std::max<int64_t>(options_.warmups, is_auto() ? 5 : 0); ++i) {
      restore_input();
      call();
      finish();
    }
  }

  Timing time(FunctionRef<void()> call) {
    warm_up(call);
    stats_before_timing_ = device_.communicator().stats();
    Timing timing;
    // Behind a collective that is stuck, even a copy or an event blocks once the queue is full.
    device_.run_with_timeout("a timed iteration", [&] { timing = time_iterations(call); });
    return timing;
  }

  // Calls follow each other with no wait and no barrier, unless -z asks for them. The copies that
  // restore an in-place input lie between the calls, so they are timed too and taken off.
  Timing time_iterations(FunctionRef<void()> call) {
    const Blocking blocking = options_.blocking;
    const int64_t calls = options_.calls_per_iteration;
    Stopwatch iteration_watch(engine_);
    Stopwatch copy_watch(engine_);
    Timing timing;
    double barrier_seconds = 0;
    world_.barrier();
    const Clock::time_point begun = Clock::now();
    for (int64_t iteration = 0; iteration < options_.iterations; ++iteration) {
      if (options_.per_iteration) iteration_watch.start();
      for (int64_t i = 0; i < calls; ++i) {
        if (in_place_) {
          const Clock::time_point copy_begun = Clock::now();
          copy_watch.start();
          restore_input();
          copy_watch.stop();
          timing.host_seconds -= seconds_since(copy_begun);
        }
        call();
        if (blocking == Blocking::kEachCall || blocking == Blocking::kEachCallWithBarrier) finish();
        if (blocking == Blocking::kEachCallWithBarrier) world_.barrier();
      }
      if (options_.per_iteration) iteration_watch.stop();
      if (blocking != Blocking::kEachIteration) continue;
      finish();
      const Clock::time_point barrier_begun = Clock::now();
      world_.barrier();
      barrier_seconds += seconds_since(barrier_begun);
    }
    timing.host_seconds += seconds_since(begun) - barrier_seconds;
    finish();
    timing.seconds = seconds_since(begun) - barrier_seconds;

    std::vector<double> iterations = iteration_watch.spans();
    const std::vector<double>& copies = copy_watch.spans();
    for (size_t i = 0; i < copies.size(); ++i) {
      timing.seconds -= copies[i];
      if (options_.per_iteration) iterations[i / calls] -= copies[i];
    }
    for (double* total : {&timing.seconds, &timing.host_seconds}) {
      *total = average_over_ranks(world_, *total / (options_.iterations * calls), options_.average);
    }
    for (double& seconds : iterations) seconds /= calls;
    if (options_.per_iteration) timing.iterations = world_.all_gather_lists(iterations);
    return timing;
  }

  std::optional<int64_t> check() {
    std::optional<int64_t> wrong;
    for (int64_t i = 0; i < options_.checks && wrong.value_or(0) == 0; ++i) {
      spoil_output();
      restore_input();
      const std::vector<LayerStats> earlier = device_.communicator().stats().layers;
      start();
      finish();
      // The parameter that has taken a step is the one that stands for this tensor.
      const std::vector<LayerStats> later = device_.communicator().stats().layers;
      uint32_t parameter = 0;
      while (later.at(parameter).steps == earlier.at(parameter).steps) ++parameter;
      wrong = count_wrong(engine_, world_, group_, line_,
                          is_auto() ? Method(later[parameter].method) : options_.method,
                          {options_.communicator.seed, parameter, earlier[parameter].steps},
                          static_cast<const std::byte*>(output_.data));
    }
    return wrong;
  }

  void check_plain() {
    spoil_output();
    start_plain();
    finish();
    const double error = relative_error(engine_, world_, line_, target_);
    if (!(error <= (size_of(line_.dtype) == 2 ? 0.1 : 1e-4))) {
      throw CommunicationError(concat("the plain collective has a relative error of ", error));
    }
  }

  Device& device_;
  World& world_;
  const Group& group_;
  const Options& options_;
  const Case& line_;
  Engine& engine_;
  std::vector<std::shared_ptr<std::byte>> buffers_;
  std::byte* source_ = nullptr;
  std::byte* target_ = nullptr;
  bool in_place_ = false;
  Tensor input_;
  Tensor output_;
  Request request_;
  Stats stats_before_timing_;
};

}  // namespace

Result measure(Device& device, World& world, const Group& group, const Options& options,
               const Case& line) {
  return Benchmark(device, world, group, options, line).run();
}

}  // namespace atomo::perf
