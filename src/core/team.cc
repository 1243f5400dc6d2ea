#include "core/team.h"

#include <utility>

#include "core/text.h"

namespace atomo {

void Team::resize(int threads) {
  constexpr int kMaxThreads = 4096;
  if (threads < 1 || threads > kMaxThreads) {
    refuse("the number of threads must be from 1 to ", kMaxThreads, ", not ", threads);
  }
  if (std::ssize(helpers_) == threads - 1) return;
  stop();
  for (int i = 1; i < threads; ++i) helpers_.emplace_back(&Team::help, this, generation_);
}

void Team::run(int64_t count, Task task) {
  const bool shared = count > 1 && !helpers_.empty();
  {
    const std::lock_guard lock(mutex_);
    task_ = shared ? &task : nullptr;
    count_ = count;
    next_ = 0;
    ++generation_;
  }
  if (shared) started_.notify_all();
  work(task, arena_);
  std::unique_lock lock(mutex_);
  task_ = nullptr;
  finished_.wait(lock, [&] { return busy_ == 0; });
  if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
}

void Team::help(uint64_t generation) {
  Arena arena;
  std::unique_lock lock(mutex_);
  for (;;) {
    started_.wait(lock,
                  [&] { return stopping_ || (task_ != nullptr && generation_ != generation); });
    if (stopping_) return;
    generation = generation_;
    const Task& task = *task_;
    ++busy_;
    lock.unlock();
    work(task, arena);
    lock.lock();
    if (--busy_ == 0) finished_.notify_one();
  }
}

void Team::work(const Task& task, Arena& arena) {
  try {
    for (int64_t index = next_++; index < count_; index = next_++) {
      const Arena::Frame frame(arena);
      task(index, arena);
    }
  } catch (...) {
    const std::lock_guard lock(mutex_);
    error_ = std::current_exception();
  }
}

void Team::stop() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  started_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
  helpers_.clear();
  stopping_ = false;
}

}  // namespace atomo
