// A lossy result is still determined: by the inputs, the seed and the step. Any rank can compute
// any rank's input, so it can replay the coding with no link at all, and demand the very same bits.
#pragma once

#include "core/engine.h"
#include "perf/world.h"

namespace atomo::perf {

/// Writes `count` entries of a rank's input, from entry `first` on, to the engine's memory.
void fill_input(Engine& engine, DType dtype, int rank, int64_t first, int64_t count, std::byte* to);

/// These three select the random words of a call.
struct RandomKey {
  uint64_t seed;
  uint32_t parameter;
  uint64_t step;
};

// All ranks of the world call these together, and get the same answer.

/// Counts the entries of all ranks' outputs that differ from the replay.
int64_t count_wrong(Engine& engine, World& world, const Group& group, const Case& line,
                    const Method& method, const RandomKey& key, const std::byte* output);
/// Returns the norm of the difference from the exact result, over the norm of that result.
double relative_error(Engine& engine, World& world, const Case& line, const std::byte* output);

}  // namespace atomo::perf
