#pragma once

#include <charconv>
#include <climits>
#include <cstdlib>
#include <optional>
#include <string>

#include "core/text.h"

namespace atomo::perf {

/// A variable that is empty counts as one that is not set.
inline std::string variable(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

/// Throws InvalidArgument if the variable is set to anything but a number in the range.
inline std::optional<int> integer_variable(const char* name, int least, int most = INT_MAX) {
  const std::string text = variable(name);
  if (text.empty()) return std::nullopt;
  int value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
  if (error != std::errc() || *end != '\0' || value < least || value > most) {
    refuse(name, " is ", quote(text), "; valid: a whole number from ", least, " to ", most);
  }
  return value;
}

}  // namespace atomo::perf
