#include "communicator/call.h"

#include "collective/agreement.h"
#include "transport/patience.h"

namespace atomo::detail {

void Call::begin() {
  error_ = nullptr;
  busy_ = true;
}

void Call::run(Reducer& reducer, Engine& engine, std::atomic<bool>& failed) noexcept {
  try {
    task_.run(reducer, engine);
    if (fence_) fence_->place();
  } catch (const Disagreement&) {
    error_ = std::current_exception();
  } catch (const CommunicationError&) {
    failed = true;
    error_ = std::current_exception();
  } catch (...) {
    error_ = std::current_exception();
  }
  busy_ = false;
  busy_.notify_all();
}

void Call::rethrow() const {
  if (error_) std::rethrow_exception(error_);
}

bool Call::finished() {
  if (busy_) return false;
  rethrow();
  return !fence_ || fence_->passed();
}

void Call::wait() {
  busy_.wait(true);
  for (const Patience patience(Patience::Timeout::max()); !finished();) patience.pause();
}

void Call::retire() noexcept {
  try {
    wait();
  } catch (...) {
    error_ = std::current_exception();
  }
  fence_.reset();
}

}  // namespace atomo::detail
