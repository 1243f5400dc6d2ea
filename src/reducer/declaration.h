// Every front end describes its tensors by a Declaration, and only this file decides from that what
// travels exact and what gets error feedback.
#pragma once

#include <cstdint>
#include <string>

#include "atomo/method.h"
#include "atomo/tensor.h"

namespace atomo {

/// Says what a front end knows about a tensor.
enum class Role {
  kParameter,   ///< It is a parameter's gradient, and a bias if it has fewer than two dimensions.
  kNormWeight,  ///< It is the gradient of a norm's parameter, and counts as a bias at any shape.
  kListed,      ///< It is one of a list. A short vector is a bias, and a long one a flat bucket.
  kKeyed,       ///< It comes alone, under a name, and is coded as asked.
  kUnnamed,     ///< Nothing would identify it in the next step, so it gets no feedback.
  kExact,       ///< It is no dense gradient, as a model's buffer or a sparse tensor is not.
};

struct Declaration {
  std::string name;
  Shape shape;
  DType dtype = DType::kFloat32;
  Role role = Role::kParameter;
};

/// Describes a tensor to the reducer. The number under which it is added selects its random words.
struct ParameterSpec {
  std::string name;
  Shape shape;
  DType dtype = DType::kFloat32;
  Method method;
  uint64_t warmup_steps = 0;  ///< So many of its first steps travel exact.
  /// UnnamedTensors numbered it by its look. It may be no gradient, and once the ranks have
  /// disagreed on a call, they may know it by different numbers.
  bool unnamed = false;

  bool operator==(const ParameterSpec&) const = default;
};

/// Returns the method by which a tensor travels, when the user has asked for `asked`.
Method method_for(Role role, const Shape& shape, const Method& asked);

ParameterSpec specify(Declaration tensor, const Method& asked, uint64_t warmup_steps = 0);

}  // namespace atomo
