// The command line of the perf programs, which is that of nccl-tests and a little more.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "atomo/atomo.h"
#include "perf/split.h"

namespace atomo::perf {

/// The values are those of `-a` and of `-z`.
enum class Average { kRankZero, kMean, kLeast, kMost };
enum class Blocking { kNever, kEachCallWithBarrier, kEachCall, kEachIteration };

struct Options {
  int64_t min_bytes = int64_t{32} << 20;
  int64_t max_bytes = int64_t{32} << 20;
  int64_t step_bytes = int64_t{1} << 20;
  int64_t step_factor = 1;
  int64_t iterations = 20;
  int64_t calls_per_iteration = 1;
  int64_t warmups = 1;
  int64_t cycles = 1;  ///< A count of 0 repeats the sweep for ever.
  int64_t checks = 1;
  int64_t misalignment = 0;  ///< This counts entries.
  std::vector<DType> dtypes = {DType::kFloat32};
  std::vector<Op> ops = {Op::kSum};
  Average average = Average::kMean;
  Blocking blocking = Blocking::kNever;
  bool host_time = false;
  bool timestamps = false;
  bool per_iteration = false;
  int64_t skipped_iterations = 0;
  std::string json_path;
  bool parallel_init = false;  ///< With one thread in each process, this changes nothing.
  bool null_stream = false;
  bool memory_report = false;
  /// The ranks have this long to find each other. `-T` sets it along with the communicator's.
  std::chrono::milliseconds start_timeout = std::chrono::minutes(2);

  // These come from nccl-tests' variables.
  std::optional<double> least_bandwidth;
  std::optional<int> device;
  Split split;

  Method method;
  CommunicatorOptions communicator;
  int64_t columns = 1024;
  bool baseline = false;
  bool on_host = false;
  std::optional<int> port;
  bool help = false;
};

/// Throws InvalidArgument.
Options parse_options(std::span<char*> arguments);
/// Spells out the flags that must be the same on all ranks.
std::string shared_flags(const Options& options);
const char* usage();

/// These two use nccl-tests' spelling.
const char* type_name(DType dtype);
const char* op_name(Op op);

}  // namespace atomo::perf
