#pragma once

#include <map>
#include <memory>
#include <span>

#include "codec/residual.h"
#include "reducer/parameter_table.h"

namespace atomo {

/// Holds the residuals of one reducer. They belong to parameters, and outlive plans and buckets.
class Residuals {
 public:
  /// This is a parameter's number and a use, which tells apart the operations that it may serve.
  using Key = std::pair<uint32_t, int>;
  using Saved = std::map<Key, std::shared_ptr<const SavedResidual>>;

  Residuals(ParameterTable& table, Engine& engine) : table_(table), engine_(engine) {}

  /// Returns the residual that has been restored since the last call, if any, in the dtype that the
  /// parameter needs.
  std::shared_ptr<const SavedResidual> take_restored(Key key);
  /// Gives a parameter's pieces their residual, if `feedback`. They code a sum of gradients times
  /// `weight`, a power of two. Saved residuals are in a gradient's own units, whatever it is.
  /// `coded_piece` is the index of one that this rank codes, if there is any.
  void attach(Key key, bool feedback, std::span<Piece> pieces, float weight, size_t coded_piece,
              std::shared_ptr<const SavedResidual> restored);
  void forget(uint32_t parameter);
  /// Returns the residual of a parameter that serves one operation, or null if it has none.
  std::shared_ptr<const SavedResidual> save(uint32_t parameter) const;
  Saved save_all() const;
  /// Each residual is taken up when its pieces are next attached.
  void restore_all(Saved saved) { restored_ = std::move(saved); }

 private:
  struct Entry {
    uint64_t revision;
    std::unique_ptr<Residual> residual;
    float weight;
    size_t coded_piece;

    std::shared_ptr<const SavedResidual> save() const;
  };

  ParameterTable& table_;
  Engine& engine_;
  std::map<Key, Entry> entries_;
  Saved restored_;
};

}  // namespace atomo
