#pragma once

#include <chrono>
#include <memory>
#include <vector>

#include "transport/transport.h"

namespace atomo {

/// Ranks that are threads of one process, over host memory. Element r is rank r's end.
std::vector<std::unique_ptr<Transport>> make_local_transports(
    int size, std::chrono::milliseconds timeout = std::chrono::minutes(30));

}  // namespace atomo
