#pragma once

#include <algorithm>
#include <condition_variable>
#include <cstdint>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>

namespace atomo::shim {

/// The work of one stream. A mark is a number of items, counted from the first.
class Queue {
 public:
  Queue() = default;
  Queue(const Queue&) = delete;
  Queue& operator=(const Queue&) = delete;
  ~Queue() { close(); }

  void push(std::function<void()> work) {
    const std::lock_guard lock(mutex_);
    items_.push_back(std::move(work));
    ++pushed_;
  }

  uint64_t end() {
    const std::lock_guard lock(mutex_);
    return pushed_;
  }

  /// Runs the items before `mark`, or waits for the thread that is running them.
  void finish(uint64_t mark) {
    std::unique_lock lock(mutex_);
    finish(mark, lock);
  }

  /// Whether the items before `mark` have run. If not, they start to.
  bool poll(uint64_t mark) {
    const std::lock_guard lock(mutex_);
    if (done_ >= mark) return true;
    demanded_ = std::max(demanded_, mark);
    if (!helper_.joinable()) helper_ = std::thread([this] { help(); });
    changed_.notify_all();
    return false;
  }

  /// Finishes everything, and ends the helper.
  void close() {
    std::unique_lock lock(mutex_);
    finish(pushed_, lock);
    closed_ = true;
    changed_.notify_all();
    lock.unlock();
    if (helper_.joinable()) helper_.join();
  }

 private:
  void finish(uint64_t mark, std::unique_lock<std::mutex>& lock) {
    while (done_ < mark) {
      if (busy_) {
        changed_.wait(lock);
        continue;
      }
      std::function<void()> work = std::move(items_.front());
      items_.pop_front();
      busy_ = true;
      lock.unlock();
      work();
      work = nullptr;
      lock.lock();
      busy_ = false;
      ++done_;
      changed_.notify_all();
    }
  }

  void help() {
    std::unique_lock lock(mutex_);
    while (!closed_) {
      finish(demanded_, lock);
      changed_.wait(lock, [&] { return closed_ || done_ < demanded_; });
    }
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<std::function<void()>> items_;
  uint64_t pushed_ = 0;
  uint64_t demanded_ = 0;
  uint64_t done_ = 0;
  bool busy_ = false;
  bool closed_ = false;
  std::thread helper_;
};

}  // namespace atomo::shim
