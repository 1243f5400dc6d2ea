#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "atomo/tensor.h"

namespace atomo {

/// Sums over all steps, on one rank.
struct Totals {
  uint64_t dense_bytes = 0;    ///< The gradients, as given.
  uint64_t payload_bytes = 0;  ///< The same gradients, coded.
  uint64_t wire_bytes = 0;     ///< Received from other ranks.
  double compute_seconds = 0;  ///< Between one call and the next: what the caller did meanwhile.
  double encode_seconds = 0;
  double exchange_seconds = 0;  ///< Time on the link that coding did not hide.
  double decode_seconds = 0;
  /// This rank's whole host received so many bytes from other hosts. It is 0 on one host.
  uint64_t host_bytes = 0;
  /// A dense ring would have brought so many to the host.
  uint64_t ring_bytes = 0;

  Totals& operator+=(const Totals& other) {
    dense_bytes += other.dense_bytes;
    payload_bytes += other.payload_bytes;
    wire_bytes += other.wire_bytes;
    compute_seconds += other.compute_seconds;
    encode_seconds += other.encode_seconds;
    exchange_seconds += other.exchange_seconds;
    decode_seconds += other.decode_seconds;
    host_bytes += other.host_bytes;
    ring_bytes += other.ring_bytes;
    return *this;
  }
};

struct LayerStats {
  std::string name;
  Shape shape;
  DType dtype = DType::kFloat32;
  std::string method;    ///< `dense` where the layer travels exact.
  std::string exchange;  ///< The one in use, where the method leaves the choice open.
  uint64_t steps = 0;
  uint64_t dense_bytes = 0;    ///< Over all steps.
  uint64_t payload_bytes = 0;  ///< Over all steps.
  double ratio = 1;            ///< Dense bytes over payload bytes, in its last step.
  /// This rank's squared coding error over its gradient's squared norm, where that is sampled.
  std::optional<double> variance;
};

struct Stats : Totals {
  uint64_t steps = 0;  ///< The most that any layer has taken.
  std::vector<LayerStats> layers;
};

}  // namespace atomo
