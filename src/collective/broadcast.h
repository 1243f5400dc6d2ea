#pragma once

#include "collective/link.h"

namespace atomo {

/// Copies rank 0's bytes to the others. They pass down a chain of the ranks in chunks, so that the
/// time is about that of one copy over one link, however many ranks there are.
void broadcast_from_first(Link& link, Lane& lane, Slice bytes);

}  // namespace atomo
