#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>
#include <vector>

namespace atomo {

/// The values are stored in payloads, and never change.
enum class DType : uint8_t { kFloat32 = 0, kFloat16 = 1, kBFloat16 = 2, kFloat64 = 3 };

size_t size_of(DType dtype);
std::string_view name_of(DType dtype);

/// Sizes, outermost first. Tensors are contiguous and row-major.
using Shape = std::vector<int64_t>;

inline constexpr size_t kMaxDimensions = 64;
inline constexpr int64_t kMaxEntries = int64_t{1} << 40;

/// Both throw InvalidArgument for a negative size, or a shape past the limits above.
int64_t count_entries(const Shape& shape);
uint64_t count_bytes(DType dtype, const Shape& shape);

/// Memory that the caller owns.
struct Tensor {
  void* data = nullptr;
  DType dtype = DType::kFloat32;
  Shape shape;
};

}  // namespace atomo
