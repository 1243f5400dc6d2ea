#include "torch/ctrl_c.h"

#include <pybind11/pybind11.h>

#include <atomic>
#include <cerrno>
#include <csignal>

namespace atomo::adapter::ctrl_c {
namespace {

std::atomic<void (*)(int)> pythons_handler = nullptr;
std::atomic<void (*)()> listener = nullptr;
std::atomic<bool> arrived = false;
std::atomic<bool> unseen = false;

void handle(int number) {
  const int before = errno;
  pythons_handler.load()(number);
  arrived = true;
  listener.load()();
  errno = before;
}

int note_seen(void* /*argument*/) {
  unseen = false;
  return 0;
}

}  // namespace

void listen(void (*notify)()) {
  const pybind11::gil_scoped_acquire gil;
  const auto signals = pybind11::module_::import("signal");
  if (!signals.attr("getsignal")(SIGINT).is(signals.attr("default_int_handler"))) return;
  struct sigaction action = {};
  sigaction(SIGINT, nullptr, &action);
  const auto present = action.sa_handler;
  if ((action.sa_flags & SA_SIGINFO) != 0 || present == SIG_DFL || present == SIG_IGN) return;
  // Any other is ours, or another library's that may lead to ours.
  if (pythons_handler != nullptr && present != pythons_handler) return;
  pythons_handler = present;
  listener = notify;
  action.sa_handler = handle;
  sigaction(SIGINT, &action, nullptr);
}

bool is_pending() {
  if (!arrived.exchange(false)) return unseen;
  // The main thread runs pending calls where it runs signal handlers.
  unseen = true;
  if (Py_IsInitialized() == 0 || Py_AddPendingCall(note_seen, nullptr) != 0) unseen = false;
  return true;
}

}  // namespace atomo::adapter::ctrl_c
