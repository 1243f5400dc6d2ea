#pragma once

#include <string_view>

namespace atomo {

/// The build and the Python package read the version from this line.
inline constexpr std::string_view kVersion = "0.1.0";

}  // namespace atomo
