#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "reducer/parameter_table.h"

namespace atomo {

/// Gives a parameter's number to tensors that have no names, as in a bare all-reduce. Tensors that
/// look alike and stand at the same place in a call share one, and so share a cached plan; each use
/// still draws new random words.
///
/// A caller whose shapes never repeat reuses the oldest numbers, so memory stays bounded.
class UnnamedTensors {
 public:
  /// Holds what a checkpoint stores of one number.
  struct Use {
    uint64_t place;
    uint32_t number;
    uint64_t last_use;
  };

  explicit UnnamedTensors(ParameterTable& table) : table_(table) {}

  /// `place` is the tensor's index in its call. This allocates only for a tensor that is new there.
  /// A new one takes over a restored number that was saved under one of the `earlier` methods.
  uint32_t number(size_t place, const Method& asked, DType dtype, const Shape& shape,
                  Role role = Role::kKeyed, std::span<const Method> earlier = {});

  std::vector<Use> save() const;
  /// The table already has the number's row.
  void restore(const Use& use);

 private:
  struct Entry {
    ParameterSpec spec;
    uint32_t number;
    uint64_t last_use;
    // The last call that led here is remembered, since working out its method allocates.
    Method asked = spec.method;
    Role role = Role::kKeyed;
    bool awaits_use = false;  // It has been restored, and no call has led here since.
  };

  std::vector<Entry>& entries_at(size_t place);
  Entry& entry_for(std::vector<Entry>& entries, const ParameterSpec& spec, Role role,
                   std::span<const Method> earlier);

  ParameterTable& table_;
  std::vector<std::vector<Entry>> by_place_;
  uint64_t uses_ = 0;
};

}  // namespace atomo
