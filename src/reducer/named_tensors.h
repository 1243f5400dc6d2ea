#pragma once

#include <map>
#include <optional>
#include <set>
#include <span>
#include <string>

#include "reducer/reducer.h"

namespace atomo {

/// Gives parameters' numbers to tensors that a caller names from call to call. A new name takes the
/// lowest free number, so ranks that make the same calls agree on the numbers. These are all of the
/// table's rows.
class NamedTensors {
 public:
  struct Item {
    Declaration tensor;
    ptrdiff_t offset;  ///< This counts bytes from the call's `base`.
  };

  NamedTensors(ParameterTable& table, Method method) : table_(table), method_(std::move(method)) {}

  /// Reduces the tensors in place, as one step. A name that comes with another shape or dtype than
  /// before starts afresh. If the ranks disagree, every name keeps its state.
  void all_reduce(Reducer& reducer, std::span<const Item> items, std::byte* base,
                  const Combine& combine);
  /// `reducer` is null if none has run yet. Returns whether the name was known.
  bool forget(Reducer* reducer, const std::string& name);
  /// Adds the next row of a saved table. An empty name stands for a free number.
  void restore(const Declaration& tensor);

 private:
  struct Known {
    uint32_t number;
    Shape shape;
    DType dtype;
    std::optional<bool> was_mean = {};
  };

  /// A sum and a mean have a residual each, and a name keeps one, which moves between them.
  void follow_operation(Reducer& reducer, Known& known, bool is_mean);
  uint32_t take_number(const Declaration& tensor);

  ParameterTable& table_;
  Method method_;
  std::map<std::string, Known> known_;
  std::set<uint32_t> free_;
};

}  // namespace atomo
