#pragma once

#include <cstdint>
#include <mutex>
#include <string>
#include <vector>

#include "atomo/method.h"
#include "atomo/stats.h"

namespace atomo {

struct ParameterSpec {
  std::string name;
  Shape shape;
  DType dtype = DType::kFloat32;
  Method method;

  bool operator==(const ParameterSpec&) const = default;
};

/// All that outlives a step, kept by parameter because buckets come and go. Any thread may use it.
class Ledger {
 public:
  struct Mark {
    uint64_t revision;  ///< Changes with the spec.
    uint64_t step;      ///< Selects the random words of the parameter's next step.
  };

  /// Returns the parameter's number, which counts from 0 and keys its random words.
  uint32_t add(ParameterSpec spec);
  /// The step count and the statistics carry on.
  void replace(uint32_t parameter, ParameterSpec spec);
  ParameterSpec spec(uint32_t parameter) const;
  Mark mark(uint32_t parameter) const;
  void set_step(uint32_t parameter, uint64_t step);
  uint32_t size() const;

  void note_route(uint32_t parameter, const Method& method, Exchange exchange);
  void count_step(uint32_t parameter, uint64_t dense_bytes, uint64_t payload_bytes);
  void count(const Totals& totals);
  /// Layers are in the order of their numbers.
  Stats stats() const;

 private:
  struct Account {
    ParameterSpec spec;
    Mark mark = {0, 0};
    LayerStats stats;
  };

  mutable std::mutex mutex_;
  std::vector<Account> accounts_;
  Totals totals_;
};

}  // namespace atomo
