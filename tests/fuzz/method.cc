// Any text is a method that can be planned, or is refused in words that can be followed.
#include "atomo/method.h"

#include <algorithm>

#include "atomo/error.h"
#include "core/piece.h"
#include "target.h"

namespace atomo::fuzz {
namespace {

void check_refusal(std::string_view message) {
  require(message.starts_with("bad method '") && message.size() < 2500, "a short refusal");
  require(std::all_of(message.begin(), message.end(), [](char c) { return c >= ' ' && c <= '~'; }),
          "a refusal is in printable ASCII");
}

void check_accepted(const Method& method) {
  const Method again(method.str());
  require(again == method && again.str() == method.str(), "the canonical spelling parses back");
  require(!method.without_feedback().options().feedback, "feedback can be turned off");
  require(method.for_vectors().options().exchange == method.options().exchange,
          "vectors take the same exchange");
  for (const Shape& shape : {Shape{1}, {6, 5, 3, 3}, {300, 200}, {3, kMaxPieceEntries + 1}}) {
    const std::vector<Piece> pieces =
        cut_layer(method_for_layer(method, shape).options(), DType::kFloat16, shape, 2);
    int64_t entries = 0;
    for (const Piece& piece : pieces) entries += piece.entries;
    require(entries == count_entries(shape), "the pieces cover a layer");
    require(planned_bytes(pieces) <= 8 * entries + 256 * pieces.size(),
            "no option makes a payload much larger than its layer");
  }
}

}  // namespace
}  // namespace atomo::fuzz

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  atomo::Method method("dense");
  try {
    method = atomo::Method({reinterpret_cast<const char*>(data), size});
  } catch (const atomo::InvalidArgument& error) {
    atomo::fuzz::check_refusal(error.what());
    return 0;
  }
  atomo::fuzz::check_accepted(method);
  return 0;
}
