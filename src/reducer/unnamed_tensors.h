#pragma once

#include <cstdint>
#include <vector>

#include "reducer/parameter_table.h"

namespace atomo {

/// Gives a parameter's number to tensors that have no identity, as in a bare all-reduce. Tensors
/// that look alike and stand at the same place in a call share one, and so share a cached plan;
/// each use still draws new random words.
///
/// A caller whose shapes never repeat reuses the oldest numbers, so memory stays bounded.
class UnnamedTensors {
 public:
  explicit UnnamedTensors(ParameterTable& table) : table_(table) {}

  /// `place` is the tensor's index in its call. Allocates only for a tensor that is new there.
  uint32_t number(size_t place, const Method& method, DType dtype, const Shape& shape);

 private:
  struct Entry {
    ParameterSpec spec;
    uint32_t number;
    uint64_t last_use;
  };

  ParameterTable& table_;
  std::vector<std::vector<Entry>> by_place_;
  uint64_t uses_ = 0;
};

}  // namespace atomo
