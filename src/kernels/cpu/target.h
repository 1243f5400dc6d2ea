#pragma once

#include <string_view>

namespace atomo::cpu {

/// Holds all kernels to the vector target of this name, such as "AVX2". An empty name changes
/// nothing. Throws InvalidArgument if the build or the processor lacks the target.
void hold_vector_target(std::string_view name);

/// Passes ATOMO_VECTOR_TARGET to `hold_vector_target`, until that has succeeded once.
void apply_vector_target_setting();

/// Returns the name of the target whose kernels are in use.
const char* vector_target();

}  // namespace atomo::cpu
