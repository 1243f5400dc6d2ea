// Usage: perf_gpu_on_host all_reduce|all_gather|reduce_scatter FLAGS...
#include "perf/sweep.h"

int main(int argc, char** argv) {
  using atomo::Collective;
  const std::string_view name = argc > 1 ? argv[1] : "";
  if (name != "all_reduce" && name != "all_gather" && name != "reduce_scatter") return 2;
  const Collective collective = name == "all_reduce"   ? Collective::kAllReduce
                                : name == "all_gather" ? Collective::kAllGather
                                                       : Collective::kReduceScatter;
  return atomo::perf::sweep(collective, {nullptr, atomo::perf::make_cuda_device}, argc - 1,
                            argv + 1);
}
