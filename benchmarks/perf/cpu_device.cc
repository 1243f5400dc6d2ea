#include <mpi.h>

#include <climits>

#include "codec/cpu_engine.h"
#include "core/text.h"
#include "kernels/cpu/convert.h"
#include "perf/device.h"

namespace atomo::perf {
namespace {

template <class T>
void divide(std::byte* data, int count, int divisor) {
  for (T& value : std::span(reinterpret_cast<T*>(data), count)) value /= static_cast<T>(divisor);
}

class CpuDevice final : public Device {
 public:
  explicit CpuDevice(const Options& options)
      : communicator_(MPI_COMM_WORLD, options.method, options.communicator) {}

  Facts facts() const override { return {0, "0000:00:00", concat("CPU ", cpu::vector_target())}; }
  Engine& engine() override { return engine_; }
  Communicator& communicator() override { return communicator_; }

  void require_plain(const Case& line) const override {
    if (size_of(line.dtype) == 2 && line.collective != Collective::kAllGather) {
      refuse("--baseline cannot take -d ", type_name(line.dtype),
             ", which MPI cannot sum; valid: float, double");
    }
    if (line.count() > INT_MAX) {
      refuse("--baseline cannot take a count of ", line.count(), "; MPI's most is ", INT_MAX);
    }
  }

  // The world's error handler ends the job on any failure.
  void start_plain(const Case& line, const std::byte* input, std::byte* output) override {
    const auto count = static_cast<int>(line.count());
    const bool wide = line.dtype == DType::kFloat64;
    MPI_Datatype type = size_of(line.dtype) == 2 ? MPI_UINT16_T : wide ? MPI_DOUBLE : MPI_FLOAT;
    if (line.collective == Collective::kAllGather) {
      MPI_Allgather(input, count, type, output, count, type, MPI_COMM_WORLD);
      return;
    }
    const auto reduce =
        line.collective == Collective::kAllReduce ? MPI_Allreduce : MPI_Reduce_scatter_block;
    reduce(input, output, count, type, MPI_SUM, MPI_COMM_WORLD);
    if (line.op == Op::kMean) (wide ? divide<double> : divide<float>)(output, count, line.ranks);
  }

  void synchronise() override {}

 private:
  CpuEngine engine_;
  Communicator communicator_;
};

}  // namespace

std::unique_ptr<Device> make_device(const Options& options) {
  return std::make_unique<CpuDevice>(options);
}

}  // namespace atomo::perf
