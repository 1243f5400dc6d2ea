// atomo.exact(). The flag is part of PyTorch's thread-local state, which autograd hands to the
// threads that run a backward pass, and which other threads of the process do not see.
#pragma once

namespace atomo::adapter {

bool is_exact();
/// Returns the value before.
bool set_exact(bool exact);

}  // namespace atomo::adapter
