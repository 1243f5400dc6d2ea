#include "perf/sweep.h"

#include <mpi.h>

#include <numeric>

#include "perf/report.h"

namespace atomo::perf {
namespace {

Case make_case(Collective collective, const Options& options, const Communicator& communicator,
               DType dtype, Op op, int64_t num_bytes) {
  const auto width = static_cast<int64_t>(size_of(dtype));
  int64_t count = num_bytes / width;
  if (collective != Collective::kAllReduce) {
    // As in nccl-tests, a shard is a whole number of 16-byte words.
    count = num_bytes / communicator.size() / 16 * 16 / width;
  }
  const int64_t columns = std::gcd(count, options.columns);
  return {collective,         dtype, op, {count / columns, columns}, communicator.rank(),
          communicator.size()};
}

int64_t next_size(int64_t size, const Options& options) {
  return options.step_factor > 1 ? std::max<int64_t>(size * options.step_factor, 1)
                                 : size + options.step_bytes;
}

bool run(Collective collective, Options options, std::span<char*> arguments) {
  if (collective == Collective::kAllGather) options.ops = {Op::kSum};
  const std::unique_ptr<Device> device = make_device(options);
  const auto line_for = [&](DType dtype, Op op, int64_t size) {
    return make_case(collective, options, device->communicator(), dtype, op, size);
  };
  for (const DType dtype : options.dtypes) {
    if (options.baseline) device->require_plain(line_for(dtype, Op::kSum, options.max_bytes));
  }
  Report report(options, arguments, device->facts());
  for (const DType dtype : options.dtypes) {
    for (const Op op : options.ops) {
      for (int64_t cycle = 0; options.cycles == 0 || cycle < options.cycles; ++cycle) {
        for (int64_t size = options.min_bytes; size <= options.max_bytes;
             size = next_size(size, options)) {
          const Case line = line_for(dtype, op, size);
          report.add(line, measure(*device, options, line));
        }
      }
    }
  }
  return report.close();
}

}  // namespace

int sweep(Collective collective, int argc, char** argv) {
  int level = 0;
  int rank = 0;
  MPI_Init_thread(&argc, &argv, MPI_THREAD_FUNNELED, &level);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  int status = 0;
  try {
    const Options options = parse_options(argc, argv);
    if (options.help && rank == 0) std::fputs(usage(), stdout);
    if (!options.help && !run(collective, options, std::span(argv, argc))) status = 1;
  } catch (const InvalidArgument& error) {
    // All ranks have the same flags, and so all get here.
    if (rank == 0) std::fprintf(stderr, "%s: %s\n", argv[0], error.what());
    status = 2;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s: %s\n", argv[0], error.what());
    MPI_Abort(MPI_COMM_WORLD, 3);
  }
  MPI_Finalize();
  return status;
}

}  // namespace atomo::perf
