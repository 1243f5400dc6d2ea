// Helpers for error messages.
#pragma once

#include <sstream>
#include <string>
#include <string_view>
#include <vector>

#include "atomo/error.h"
#include "atomo/tensor.h"

namespace atomo {

template <class... Parts>
std::string concat(const Parts&... parts) {
  std::ostringstream out;
  out.exceptions(std::ios::badbit);  // Else a failed allocation would only cut the text short.
  (out << ... << parts);
  return out.str();
}

template <class... Parts>
[[noreturn]] void refuse(const Parts&... parts) {
  throw InvalidArgument(concat(parts...));
}

/// In quotes, cut short, and in printable ASCII whatever `text` holds.
std::string quote(std::string_view text);
/// The shortest spelling that reads back as the same double.
std::string spell(double value);
std::string spell(const Shape& shape);
/// "a, b, c", and then which of them `given` may be a slip for.
std::string list_choices(const std::vector<std::string_view>& choices, std::string_view given);

}  // namespace atomo
