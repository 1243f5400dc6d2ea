// Python handles a signal only once its main thread runs again, which is never while that waits in
// DDP for a silent peer. This tells another thread at once, and leaves Python's handling as it is.
#pragma once

namespace atomo::adapter::ctrl_c {

/// From now on, Ctrl-C calls `notify`, which must be safe in a signal handler. A script that has a
/// handler of its own, or sets one later, may mean to finish its step, and so is left alone.
void listen(void (*notify)());

/// Whether a Ctrl-C has come that the main thread has yet to see, or had yet to at the last call.
/// One thread calls this, without the GIL.
bool is_pending();

}  // namespace atomo::adapter::ctrl_c
