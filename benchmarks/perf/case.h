#pragma once

#include "atomo/atomo.h"
#include "collective/schedule.h"

namespace atomo::perf {

/// One line of the table, as one rank sees it.
struct Case {
  Collective collective;
  DType dtype;
  Op op;
  Shape shape;  ///< This is the tensor's shape or, where there are shards, that of one shard.
  int rank;     ///< This and `ranks` count within the group.
  int ranks;
  Hosts hosts = 1;

  int64_t count() const { return count_entries(shape); }
  int64_t shard_bytes() const { return count() * static_cast<int64_t>(size_of(dtype)); }
  int input_shards() const { return collective == Collective::kReduceScatter ? ranks : 1; }
  int output_shards() const { return collective == Collective::kAllGather ? ranks : 1; }
  /// These are the bytes of the larger buffer, which nccl-tests calls the size.
  int64_t num_bytes() const { return shard_bytes() * input_shards() * output_shards(); }

  /// Both bandwidths are in GB/s, and count the dense bytes.
  double algorithm_bandwidth(double seconds) const { return 1e-9 * num_bytes() / seconds; }
  double bus_bandwidth(double seconds) const {
    const int passes = collective == Collective::kAllReduce ? 2 : 1;
    return algorithm_bandwidth(seconds) * passes * (ranks - 1) / ranks;
  }
};

}  // namespace atomo::perf
