// These functions build error messages.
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
  out.exceptions(std::ios::badbit);  // Otherwise a failed allocation would only cut the text short.
  (out << ... << parts);
  return out.str();
}

template <class... Parts>
[[noreturn]] void refuse(const Parts&... parts) {
  throw InvalidArgument(concat(parts...));
}

/// Returns `text` in quotes, cut short, and in printable ASCII whatever it holds.
std::string quote(std::string_view text);
/// Returns the shortest spelling that reads back as the same double.
std::string spell(double value);
std::string spell(const Shape& shape);
/// Returns "a, b, c", and suggests the choice that `given` may be a typo for.
std::string list_choices(const std::vector<std::string_view>& choices, std::string_view given);

}  // namespace atomo
