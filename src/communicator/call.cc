#include "communicator/call.h"

#include "collective/agreement.h"
#include "transport/poll_backoff.h"

namespace atomo::detail {

void Call::begin(uint64_t number) {
  number_ = number;
  error_ = nullptr;
  busy_ = true;
}

void Call::run(Reducer& reducer, Engine& engine, std::atomic<bool>& failed) noexcept {
  try {
    task_.run(reducer, engine);
    if (fence_) fence_->place();
  } catch (const Disagreement&) {
    unreported_ = true;
    error_ = std::current_exception();
  } catch (const CommunicationError&) {
    failed = true;
    error_ = std::current_exception();
  } catch (...) {
    error_ = std::current_exception();
  }
  this_job::wait_for_earlier(this_job::Milestone::kDone);
  busy_ = false;
  busy_.notify_all();
}

void Call::rethrow() {
  unreported_ = false;
  if (error_) std::rethrow_exception(error_);
}

bool Call::finished() {
  owner_.require_this_process("this request");
  if (busy_) return false;
  rethrow();
  if (fence_ && !fence_->passed()) return false;
  if (const std::shared_ptr<const Calls> all = all_.lock()) {
    for (const std::shared_ptr<Call>& call : *all) {
      if (call.use_count() == 1 && call->number_ < number_ && call->has_unreported_error())
        call->rethrow();
    }
  }
  return true;
}

void Call::wait() {
  for (const PollBackoff backoff(PollBackoff::Timeout::max()); !finished();) {
    busy_ ? busy_.wait(true) : backoff.pause();
  }
}

void Call::retire() noexcept {
  all_.reset();
  try {
    wait();
  } catch (...) {
    error_ = std::current_exception();
  }
  fence_.reset();
}

}  // namespace atomo::detail
