#pragma once

#include <array>
#include <string_view>

#include "atomo/method.h"

namespace atomo {

/// These names are in the order of Exchange's values.
inline constexpr std::array<std::string_view, 4> kExchangeNames = {"auto", "allgather", "scatter",
                                                                   "server"};

inline std::string_view name_of(Exchange exchange) {
  return kExchangeNames[static_cast<size_t>(exchange)];
}

}  // namespace atomo
