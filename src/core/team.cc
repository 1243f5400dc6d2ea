#include "core/team.h"

#include <pthread.h>

#include <memory>
#include <utility>

#include "core/text.h"

namespace atomo {
namespace {

// The teams that have helpers. It is never destroyed, since a team may be static.
struct Staffed {
  std::mutex mutex;
  std::vector<Team*> teams;
};

Staffed& staffed() {
  static auto* const all = new Staffed;
  return *all;
}

}  // namespace

void Team::resize(int threads) {
  constexpr int kMaxThreads = 4096;
  if (threads < 1 || threads > kMaxThreads) {
    refuse("the number of threads must be from 1 to ", kMaxThreads, ", not ", threads);
  }
  if (std::ssize(helpers_) == threads - 1) return;
  if (std::ssize(helpers_) >= threads) stop();
  if (threads == 1) return;

  // In a forked child the helpers are gone, and joining or waking them would never end. So there
  // each team starts again without them.
  [[maybe_unused]] static const int registered =
      pthread_atfork([] { staffed().mutex.lock(); }, [] { staffed().mutex.unlock(); },
                     [] {
                       for (Team* team : staffed().teams) {
                         for (std::thread& helper : team->helpers_) std::construct_at(&helper);
                         team->helpers_.clear();
                         std::construct_at(&team->mutex_);
                         std::construct_at(&team->started_);
                         std::construct_at(&team->finished_);
                         team->busy_ = 0;
                       }
                       staffed().teams.clear();
                       staffed().mutex.unlock();
                     });
  try {
    const std::lock_guard lock(staffed().mutex);
    staffed().teams.reserve(staffed().teams.size() + 1);
    while (std::ssize(helpers_) < threads - 1) {
      helpers_.emplace_back(&Team::help, this, generation_);
      if (helpers_.size() == 1) staffed().teams.push_back(this);
    }
  } catch (const std::exception&) {
    // No more threads can start for now. Fewer give the same results.
  }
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
  if (helpers_.empty()) return;
  const std::lock_guard no_fork(staffed().mutex);
  std::erase(staffed().teams, this);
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
