#include "atomo/tensor.h"

#include <array>

#include "core/text.h"

namespace atomo {
namespace {

struct DTypeFacts {
  std::string_view name;
  size_t size;
};

const DTypeFacts& facts(DType dtype) {
  static constexpr std::array<DTypeFacts, 4> kFacts = {
      {{"float32", 4}, {"float16", 2}, {"bfloat16", 2}, {"float64", 8}}};
  const auto code = static_cast<size_t>(dtype);
  if (code >= kFacts.size()) {
    refuse("unknown dtype ", code, "; valid: 0 (float32), 1 (float16), 2 (bfloat16), 3 (float64)");
  }
  return kFacts[code];
}

}  // namespace

size_t size_of(DType dtype) { return facts(dtype).size; }

std::string_view name_of(DType dtype) { return facts(dtype).name; }

uint64_t count_bytes(DType dtype, const Shape& shape) {
  return count_entries(shape) * size_of(dtype);
}

int64_t count_entries(const Shape& shape) {
  if (shape.size() > kMaxDimensions) {
    refuse("a shape has ", shape.size(), " dimensions; at most ", kMaxDimensions, " are valid");
  }
  int64_t product = 1;
  bool empty = false;
  for (const int64_t size : shape) {
    if (size < 0) refuse("shape ", spell(shape), " has a negative size; sizes are 0 or more");
    if (size > kMaxEntries / product) {
      refuse("shape ", spell(shape), " is too large; at most ", kMaxEntries, " entries are valid");
    }
    empty |= size == 0;
    product *= size == 0 ? 1 : size;
  }
  return empty ? 0 : product;
}

}  // namespace atomo
