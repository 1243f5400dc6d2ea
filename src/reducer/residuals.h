#pragma once

#include <map>
#include <memory>
#include <span>

#include "codec/residual.h"
#include "reducer/parameter_table.h"

namespace atomo {

/// The residuals of one reducer. They belong to parameters, so they outlive plans and buckets.
class Residuals {
 public:
  Residuals(ParameterTable& table, Engine& engine) : table_(table), engine_(engine) {}

  /// Gives a parameter's pieces their residual, if `feedback`. `use` tells apart the operations
  /// that one parameter's number may serve.
  void attach(uint32_t parameter, int use, bool feedback, std::span<Piece> pieces);
  /// Null if the parameter has none.
  std::shared_ptr<const SavedResidual> save(uint32_t parameter) const;

 private:
  struct Entry {
    uint64_t revision;
    std::unique_ptr<Residual> residual;
  };

  ParameterTable& table_;
  Engine& engine_;
  std::map<std::pair<uint32_t, int>, Entry> entries_;
};

}  // namespace atomo
