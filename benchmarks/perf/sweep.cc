#include "perf/sweep.h"

#include <numeric>

#include "perf/report.h"

namespace atomo::perf {
namespace {

class Sweep {
 public:
  Sweep(Collective collective, const Build& build, std::span<char*> arguments)
      : collective_(collective), build_(build), arguments_(arguments) {}

  int run() {
    launch_ = read_launch(build_.join_over_mpi != nullptr);
    if (launch_.launcher == Launcher::kMpi) world_ = build_.join_over_mpi(launch_);
    const auto parse = [&] { options_ = parse_options(arguments_); };
    world_ ? world_->fail_together(parse) : parse();
    if (options_.help) {
      if (rank() == 0) std::fputs(usage(), stdout);
      return 0;
    }
    if (!world_) world_ = join_over_sockets(launch_, options_);
    prepare();
    measure_all();
    const bool passed = report_->close();
    device_.reset();
    // A rank that left earlier would look like a failure to its peers and to its launcher.
    world_->barrier();
    return passed ? 0 : 1;
  }

  // Every rank speaks, since a launcher may stop the others as soon as the first has failed. Only
  // MPI_Finalize holds them back, so that rank 0 can speak for all when they refuse to start.
  int fail(const std::exception& error, int status) {
    const bool orderly = status == 2 && !report_;
    if (!orderly || launch_.launcher != Launcher::kMpi || rank() == 0) {
      const bool several = world_ ? world_->size() > 1 : launch_.size > 1;
      const std::string speaker = several && !orderly ? concat("rank ", rank(), ": ") : "";
      std::fprintf(stderr, "%s: %s%s\n", arguments_[0], speaker.c_str(), error.what());
    }
    if (report_) report_->close_after_failure(error.what());
    if (world_ && (!orderly || launch_.launcher != Launcher::kMpi)) world_->abort(status);
    return status;
  }

 private:
  int rank() const { return world_ ? world_->rank() : launch_.rank; }

  void prepare() {
    if (collective_ == Collective::kAllGather) options_.ops = {Op::kSum};
    options_.on_host |= build_.make_cuda_device == nullptr;
    require_same_options();
    if (options_.on_host && options_.null_stream) {
      refuse("-y (--stream_null) is '1'; only 0 is valid, since host memory has no streams");
    }
    group_ = world_->split(options_.split.colour(world_->rank()));
    find_hosts();
    // In a part of the world, the seed 0 stands for one that the check could not replay.
    if (options_.communicator.seed == 0 && group_.size() < world_->size())
      options_.communicator.seed = 1;
    device_ = options_.on_host ? world_->make_host_device(options_, group_)
                               : build_.make_cuda_device(options_, *world_, group_);
    world_->fail_together([&] {
      for (const DType dtype : options_.dtypes) {
        if (options_.baseline) device_->require_plain(line_for(dtype, Op::kSum, largest_size()));
      }
    });
    report_.emplace(options_, arguments_, launch_.launcher, *world_, group_, device_->facts());
    if (largest_size() < options_.max_bytes) report_->note_memory_limit(largest_size());
    report_->print_heading();
  }

  // ATOMO_HOSTS goes by the world's ranks, and the communicator wants a list for its own group.
  void find_hosts() {
    const char* setting = std::getenv("ATOMO_HOSTS");
    const std::vector<std::string> all = world_->all_gather_bytes(
        host_report(setting != nullptr ? setting : "", world_->rank(), world_->size()));
    const Hosts of_world(all);
    std::vector<std::string> reports;
    std::string list;
    for (const int member : group_.members) {
      reports.push_back(all[member]);
      list += concat(list.empty() ? "" : ",", of_world.of(member));
    }
    hosts_ = Hosts(reports);
    options_.communicator.hosts = hosts_.is_off() ? "off" : list;
  }

  // Ranks with different sizes or counts would wait for each other's calls until the timeout.
  void require_same_options() {
    const std::vector<std::string> all = world_->all_gather_bytes(shared_flags(options_));
    for (size_t other = 1; other < all.size(); ++other) {
      if (all[other] == all[0]) continue;
      refuse("the ranks' flags differ; rank 0 has ", all[0], " and rank ", other, " has ",
             all[other]);
    }
  }

  // The input and the output take half of a GPU's memory at the most. The rest is for the payloads,
  // the check's replay and NCCL.
  int64_t largest_size() const {
    return std::min(options_.max_bytes, device_->facts().memory_bytes.value_or(INT64_MAX) / 4);
  }

  Case line_for(DType dtype, Op op, int64_t num_bytes) const {
    const auto width = static_cast<int64_t>(size_of(dtype));
    int64_t count = num_bytes / width;
    if (collective_ != Collective::kAllReduce) {
      // As in nccl-tests, a shard is a whole number of 16-byte words.
      count = num_bytes / group_.size() / 16 * 16 / width;
    }
    const int64_t columns = std::gcd(count, options_.columns);
    return {collective_, dtype, op, {count / columns, columns}, group_.rank, group_.size(), hosts_};
  }

  int64_t size_after(int64_t size) const {
    return options_.step_factor > 1 ? std::max<int64_t>(size * options_.step_factor, 1)
                                    : size + options_.step_bytes;
  }

  void measure_all() {
    const int64_t last = largest_size();
    const int64_t first = std::min(options_.min_bytes, last);
    const int64_t idle_bytes = device_->used_bytes();
    for (const DType dtype : options_.dtypes) {
      for (const Op op : options_.ops) {
        for (int64_t cycle = 0; options_.cycles == 0 || cycle < options_.cycles; ++cycle) {
          for (int64_t size = first; size <= last; size = size_after(size)) {
            const Case line = line_for(dtype, op, size);
            Result result = measure(*device_, *world_, group_, options_, line);
            result.used_bytes -= idle_bytes;
            report_->add(line, result);
          }
        }
      }
    }
  }

  Collective collective_;
  Build build_;
  std::span<char*> arguments_;
  Launch launch_;
  Options options_;
  std::unique_ptr<World> world_;
  Group group_;
  Hosts hosts_ = 1;
  std::unique_ptr<Device> device_;
  std::optional<Report> report_;
};

}  // namespace

int sweep(Collective collective, const Build& build, int argc, char** argv) {
  // This outlives the handlers, because a device's destructor may wait for peers that have failed.
  Sweep program(collective, build, std::span(argv, argc));
  try {
    return program.run();
  } catch (const InvalidArgument& error) {
    return program.fail(error, 2);
  } catch (const std::exception& error) {
    return program.fail(error, 3);
  }
}

}  // namespace atomo::perf
