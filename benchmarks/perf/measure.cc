#include "perf/measure.h"

#include <mpi.h>

#include <chrono>

#include "core/function_ref.h"
#include "core/text.h"
#include "perf/check.h"

namespace atomo::perf {
namespace {

using Clock = std::chrono::steady_clock;

double seconds_since(Clock::time_point start) {
  return std::chrono::duration<double>(Clock::now() - start).count();
}

double over_ranks(double own, Average average, int ranks) {
  if (average == Average::kRankZero) return own;
  MPI_Op op = average == Average::kMean ? MPI_SUM : average == Average::kLeast ? MPI_MIN : MPI_MAX;
  MPI_Allreduce(MPI_IN_PLACE, &own, 1, MPI_DOUBLE, op, MPI_COMM_WORLD);
  return average == Average::kMean ? own / ranks : own;
}

class Bench {
 public:
  Bench(Device& device, const Options& options, const Case& line)
      : device_(device), options_(options), line_(line), engine_(device.engine()) {
    const size_t shift = options.misalignment * size_of(line.dtype);
    source_ = kept_.emplace_back(engine_.allocate(shift + input_bytes() + 1)).get() + shift;
    target_ = kept_.emplace_back(engine_.allocate(shift + line.num_bytes() + 1)).get() + shift;
    fill_input(engine_, line.dtype, line.rank, 0, line.count() * line.input_shards(), source_);
  }

  Result run() {
    Result result;
    aim(false);
    result.out_of_place = time([&] { start(); });
    const Stats after = device_.communicator().stats();
    const auto calls = options_.iterations * options_.calls_an_iteration;
    result.per_call.wire_bytes = (after.wire_bytes - before_.wire_bytes) / calls;
    result.per_call.encode_seconds = (after.encode_seconds - before_.encode_seconds) / calls;
    result.per_call.exchange_seconds = (after.exchange_seconds - before_.exchange_seconds) / calls;
    result.per_call.decode_seconds = (after.decode_seconds - before_.decode_seconds) / calls;
    if (after.payload_bytes > before_.payload_bytes) {
      result.ratio = static_cast<double>(after.dense_bytes - before_.dense_bytes) /
                     static_cast<double>(after.payload_bytes - before_.payload_bytes);
    }
    result.out_of_place.wrong = check();
    if (options_.checks > 0) result.relative_error = relative_error(engine_, line_, target_);

    if (options_.baseline) {
      result.plain = time([&] { device_.start_plain(line_, source_, target_); });
      if (options_.checks > 0) check_plain();
    }
    aim(true);
    result.in_place = time([&] { start(); });
    result.in_place.wrong = check();
    return result;
  }

 private:
  bool is_auto() const { return options_.method.options().family == Family::kAuto; }
  size_t input_bytes() const { return line_.shard_bytes() * line_.input_shards(); }

  void aim(bool in_place) {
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
    Communicator& communicator = device_.communicator();
    if (line_.collective == Collective::kAllReduce) {
      request_ = communicator.start_all_reduce(input_, output_, line_.op);
    } else if (line_.collective == Collective::kAllGather) {
      request_ = communicator.start_all_gather(input_, output_);
    } else {
      request_ = communicator.start_reduce_scatter(input_, output_, line_.op);
    }
  }

  void finish() {
    request_.wait();
    device_.synchronise();
  }

  // Summing a sum again and again would end in infinities, which take no time to code.
  void restore_input() {
    if (!in_place_) return;
    engine_.copy(static_cast<std::byte*>(input_.data), source_, input_bytes(),
                 Engine::Direction::kWithin);
    device_.synchronise();
  }

  // So that an entry that a call leaves alone does not pass with an earlier call's value.
  void spoil_output() {
    fill_input(engine_, line_.dtype, -1, 0, line_.count() * line_.output_shards(),
               static_cast<std::byte*>(output_.data));
  }

  Timing time(FunctionRef<void()> call) {
    // `auto` settles on a single tensor in its fifth call.
    for (int64_t i = 0; i <= std::max<int64_t>(options_.warmups, is_auto() ? 5 : 0); ++i) {
      restore_input();
      call();
      finish();
    }
    before_ = device_.communicator().stats();
    const Blocking blocking = options_.blocking;
    const bool apart = in_place_ || options_.per_iteration || blocking == Blocking::kEachIteration;
    const auto calls = static_cast<double>(options_.calls_an_iteration);
    Timing timing;
    for (int64_t iteration = 0; iteration < options_.iterations; ++iteration) {
      restore_input();
      if (apart || iteration == 0) MPI_Barrier(MPI_COMM_WORLD);
      const Clock::time_point begun = Clock::now();
      for (int64_t i = 0; i < options_.calls_an_iteration; ++i) {
        call();
        if (blocking == Blocking::kEachCall || blocking == Blocking::kEachCallWithBarrier) finish();
        if (blocking == Blocking::kEachCallWithBarrier) MPI_Barrier(MPI_COMM_WORLD);
      }
      timing.host_seconds += seconds_since(begun) / calls;
      if (apart || iteration + 1 == options_.iterations) finish();
      const double seconds = seconds_since(begun) / calls;
      timing.seconds += seconds;
      if (options_.per_iteration) timing.iterations.push_back(seconds);
    }
    for (double* total : {&timing.seconds, &timing.host_seconds}) {
      *total = over_ranks(*total / options_.iterations, options_.average, line_.ranks);
    }
    for (double& seconds : timing.iterations) {
      seconds = over_ranks(seconds, Average::kMost, line_.ranks);
    }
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
      const std::vector<LayerStats> later = device_.communicator().stats().layers;
      uint32_t parameter = 0;
      while (later.at(parameter).steps == earlier.at(parameter).steps) ++parameter;
      wrong =
          count_wrong(engine_, line_, is_auto() ? Method(later[parameter].method) : options_.method,
                      {options_.communicator.seed, parameter, earlier[parameter].steps},
                      static_cast<const std::byte*>(output_.data));
    }
    return wrong;
  }

  void check_plain() {
    spoil_output();
    device_.start_plain(line_, source_, target_);
    finish();
    const double error = relative_error(engine_, line_, target_);
    if (!(error <= (size_of(line_.dtype) == 2 ? 0.1 : 1e-4))) {
      throw CommunicationError(concat("the plain collective has a relative error of ", error));
    }
  }

  Device& device_;
  const Options& options_;
  const Case& line_;
  Engine& engine_;
  std::vector<std::shared_ptr<std::byte>> kept_;
  std::byte* source_ = nullptr;
  std::byte* target_ = nullptr;
  bool in_place_ = false;
  Tensor input_;
  Tensor output_;
  Request request_;
  Stats before_;  // At the start of the last timing.
};

}  // namespace

Result measure(Device& device, const Options& options, const Case& line) {
  return Bench(device, options, line).run();
}

}  // namespace atomo::perf
