// The command line of the perf programs, which is that of nccl-tests and a little more.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "atomo/atomo.h"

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
  int64_t calls_an_iteration = 1;
  int64_t warmups = 1;
  int64_t cycles = 1;  ///< 0 is for ever.
  int64_t checks = 1;
  int64_t misalignment = 0;  ///< In entries.
  std::vector<DType> dtypes = {DType::kFloat32};
  std::vector<Op> ops = {Op::kSum};
  Average average = Average::kMean;
  Blocking blocking = Blocking::kNever;
  bool host_time = false;
  bool timestamps = false;
  bool per_iteration = false;
  int64_t skipped_iterations = 0;
  std::string json_path;
  std::optional<double> least_bandwidth;

  Method method;
  CommunicatorOptions communicator;
  int64_t columns = 1024;
  bool baseline = false;
  bool help = false;
};

/// Throws InvalidArgument.
Options parse_options(int argc, char** argv);
const char* usage();

/// As nccl-tests spells them.
const char* type_name(DType dtype);
const char* op_name(Op op);

}  // namespace atomo::perf
