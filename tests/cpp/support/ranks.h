// What a program that links atomo_collective_suite defines.
#pragma once

#include <functional>
#include <memory>

#include "core/engine.h"
#include "transport/transport.h"

namespace atomo::test {

using RankBody = std::function<void(std::shared_ptr<Engine>, std::shared_ptr<Transport>)>;

/// Runs `body` on each rank of a new group of `count`, and returns when this process's ranks have
/// finished. Ranks may be threads or processes, so a body shares no memory with its peers. It does
/// not ASSERT either, which would leave them waiting.
void on_ranks(int count, RankBody body);

struct RankTraits {
  int max_ranks;  ///< Tests that need more are skipped. The suite goes up to 7.
  int trials;     ///< Steps in each statistical test, 24 or more. The thresholds follow from it.
  bool large;     ///< Whether tensors of millions of entries are affordable.
  bool float64;
  bool tracks = false;  ///< Whether the transport has tracks, and any thread may use it.
};

RankTraits test_rank_traits();

}  // namespace atomo::test
