#include "core/thread_pool.h"

#include <pthread.h>

#include <memory>
#include <utility>

#include "core/text.h"

namespace atomo {
namespace {

// This lists the pools that have helper threads. It is never destroyed, since a pool may be static.
struct RunningPools {
  std::mutex mutex;
  std::vector<ThreadPool*> pools;
};

RunningPools& running_pools() {
  static auto* const all = new RunningPools;
  return *all;
}

}  // namespace

void ThreadPool::resize(int threads) {
  constexpr int kMaxThreads = 4096;
  if (threads < 1 || threads > kMaxThreads) {
    refuse("the number of threads must be from 1 to ", kMaxThreads, ", not ", threads);
  }
  if (std::ssize(helpers_) == threads - 1) return;
  if (std::ssize(helpers_) >= threads) stop();
  if (threads == 1) return;

  // In a forked child the helpers are gone, and joining or waking them would never end. So there
  // each pool starts again without them.
  [[maybe_unused]] static const int registered =
      pthread_atfork([] { running_pools().mutex.lock(); }, [] { running_pools().mutex.unlock(); },
                     [] {
                       for (ThreadPool* pool : running_pools().pools) {
                         for (std::thread& helper : pool->helpers_) std::construct_at(&helper);
                         pool->helpers_.clear();
                         std::construct_at(&pool->mutex_);
                         std::construct_at(&pool->started_);
                         std::construct_at(&pool->finished_);
                         pool->busy_ = 0;
                       }
                       running_pools().pools.clear();
                       running_pools().mutex.unlock();
                     });
  try {
    const std::lock_guard lock(running_pools().mutex);
    running_pools().pools.reserve(running_pools().pools.size() + 1);
    while (std::ssize(helpers_) < threads - 1) {
      helpers_.emplace_back(&ThreadPool::help, this, generation_);
      if (helpers_.size() == 1) running_pools().pools.push_back(this);
    }
  } catch (const std::exception&) {
    // No more threads can start for now. Fewer give the same results.
  }
}

void ThreadPool::run(int64_t count, Task task) {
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

void ThreadPool::help(uint64_t generation) {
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

void ThreadPool::work(const Task& task, Arena& arena) {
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

void ThreadPool::stop() {
  if (helpers_.empty()) return;
  const std::lock_guard no_fork(running_pools().mutex);
  std::erase(running_pools().pools, this);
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
