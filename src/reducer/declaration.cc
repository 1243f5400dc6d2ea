#include "reducer/declaration.h"

namespace atomo {

Method method_for(Role role, const Shape& shape, const Method& asked) {
  constexpr int64_t kLongestBias = 1 << 16;
  const bool is_vector = shape.size() < 2;
  switch (role) {
    case Role::kParameter:
      return is_vector ? asked.for_vectors() : asked;
    case Role::kNormWeight:
      return asked.for_vectors();
    case Role::kListed:
      return is_vector && count_entries(shape) <= kLongestBias ? asked.for_vectors() : asked;
    case Role::kKeyed:
      return asked;
    case Role::kUnnamed:
      return asked.without_feedback();
    case Role::kExact:
      break;
  }
  return asked.exact();
}

ParameterSpec specify(Declaration tensor, const Method& asked, uint64_t warmup_steps) {
  Method method = method_for(tensor.role, tensor.shape, asked);
  return {std::move(tensor.name), std::move(tensor.shape), tensor.dtype, std::move(method),
          warmup_steps};
}

}  // namespace atomo
