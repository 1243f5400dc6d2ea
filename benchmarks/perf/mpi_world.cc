// No call here checks MPI's result, since the default error handler ends the job on any failure.
#include <mpi.h>

#include <climits>
#include <numeric>

#include "perf/host_device.h"
#include "perf/world.h"

namespace atomo::perf {
namespace {

template <class T>
void divide(void* data, int count, int divisor) {
  for (T& value : std::span(static_cast<T*>(data), count)) value /= static_cast<T>(divisor);
}

class MpiDevice final : public HostDevice {
 public:
  MpiDevice(const Options& options, const Group& group) : HostDevice("mpi") {
    // MPI refuses a negative colour, which a mask can give, so the first member names the group.
    MPI_Comm_split(MPI_COMM_WORLD, group.members.front(), group.rank, &comm_);
    communicator_.emplace(comm_, options.method, options.communicator);
    finish_setup();
  }
  ~MpiDevice() override {
    communicator_.reset();
    MPI_Comm_free(&comm_);
  }

  Communicator& communicator() override { return *communicator_; }

  void require_plain(const Case& line) const override {
    if (size_of(line.dtype) == 2 && line.collective != Collective::kAllGather) {
      refuse("--baseline cannot take -d ", type_name(line.dtype),
             ", which MPI cannot sum; valid: float, double");
    }
    if (line.count() > INT_MAX) {
      refuse("--baseline cannot take a count of ", line.count(), "; MPI's most is ", INT_MAX);
    }
  }

  void start_plain(const Case& line, const Tensor& input, const Tensor& output) override {
    const auto count = static_cast<int>(line.count());
    const bool wide = line.dtype == DType::kFloat64;
    MPI_Datatype type = size_of(line.dtype) == 2 ? MPI_UINT16_T : wide ? MPI_DOUBLE : MPI_FLOAT;
    if (line.collective == Collective::kAllGather) {
      MPI_Allgather(input.data, count, type, output.data, count, type, comm_);
      return;
    }
    const auto reduce =
        line.collective == Collective::kAllReduce ? MPI_Allreduce : MPI_Reduce_scatter_block;
    reduce(input.data, output.data, count, type, MPI_SUM, comm_);
    if (line.op == Op::kSum) return;
    (wide ? divide<double> : divide<float>)(output.data, count, line.ranks);
  }

 private:
  MPI_Comm comm_ = MPI_COMM_NULL;
  std::optional<Communicator> communicator_;
};

class MpiWorld final : public World {
 public:
  MpiWorld() {
    int level = 0;
    MPI_Init_thread(nullptr, nullptr, MPI_THREAD_FUNNELED, &level);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank_);
    MPI_Comm_size(MPI_COMM_WORLD, &size_);
    MPI_Comm host = MPI_COMM_NULL;
    MPI_Comm_split_type(MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &host);
    MPI_Comm_rank(host, &local_rank_);
    MPI_Comm_free(&host);
  }
  ~MpiWorld() override { MPI_Finalize(); }

  int rank() const override { return rank_; }
  int size() const override { return size_; }
  int local_rank() const override { return local_rank_; }

  [[noreturn]] void abort(int status) const override {
    if (size_ > 1) MPI_Abort(MPI_COMM_WORLD, status);
    std::_Exit(status);
  }

  void barrier() override { MPI_Barrier(MPI_COMM_WORLD); }

  std::vector<std::string> all_gather_bytes(const std::string& own) override {
    const auto length = static_cast<int>(own.size());
    std::vector<int> lengths(size_);
    std::vector<int> offsets(size_ + 1);
    MPI_Allgather(&length, 1, MPI_INT, lengths.data(), 1, MPI_INT, MPI_COMM_WORLD);
    std::partial_sum(lengths.begin(), lengths.end(), offsets.begin() + 1);
    std::string joined(offsets.back(), '\0');
    MPI_Allgatherv(own.data(), length, MPI_BYTE, joined.data(), lengths.data(), offsets.data(),
                   MPI_BYTE, MPI_COMM_WORLD);
    std::vector<std::string> all(size_);
    for (int rank = 0; rank < size_; ++rank) all[rank].assign(joined, offsets[rank], lengths[rank]);
    return all;
  }

  std::unique_ptr<Device> make_host_device(const Options& options, const Group& group) override {
    return std::make_unique<MpiDevice>(options, group);
  }

 private:
  int rank_ = 0;
  int size_ = 1;
  int local_rank_ = 0;
};

}  // namespace

std::unique_ptr<World> join_over_mpi(const Launch& launch) {
  auto world = std::make_unique<MpiWorld>();
  // An MPI library that does not recognise the launcher makes each process a job of its own.
  if (world->size() == 1 && launch.size > 1) {
    refuse(
        "the launcher has started ", launch.size, " or more processes, and MPI sees only this ",
        "one; use the mpirun of the MPI that this was built with, or srun --mpi=none, or torchrun");
  }
  return world;
}

}  // namespace atomo::perf
