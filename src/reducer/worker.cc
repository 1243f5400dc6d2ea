#include "reducer/worker.h"

#include <unistd.h>

#include <condition_variable>
#include <mutex>
#include <vector>

namespace atomo {

struct Worker::Queue {
  void serve() {
    std::vector<Job> taken;
    std::unique_lock lock(mutex);
    for (;;) {
      posted.wait(lock, [&] { return stopping || !jobs.empty(); });
      if (jobs.empty()) return;
      taken.swap(jobs);  // Both keep their capacity.
      busy = true;
      lock.unlock();
      for (Job& job : taken) {
        job();
        job = nullptr;
      }
      taken.clear();
      lock.lock();
      busy = false;
      idle.notify_all();
    }
  }

  void drain() {
    // A job that waited for itself, or a forked child for its parent's thread, would wait for ever.
    if (process != getpid() || thread == std::this_thread::get_id()) return;
    std::unique_lock lock(mutex);
    idle.wait(lock, [&] { return jobs.empty() && !busy; });
  }

  std::mutex mutex;
  std::condition_variable posted;
  std::condition_variable idle;
  std::vector<Job> jobs;
  bool busy = false;
  bool stopping = false;
  pid_t process = getpid();
  std::thread::id thread;

  static inline std::mutex registry_mutex;
  static inline std::vector<std::weak_ptr<Queue>> registry;
};

Worker::Worker()
    : queue_(std::make_shared<Queue>()), thread_([queue = queue_] { queue->serve(); }) {
  queue_->thread = thread_.get_id();
  const std::lock_guard lock(Queue::registry_mutex);
  std::erase_if(Queue::registry, [](const auto& queue) { return queue.expired(); });
  Queue::registry.push_back(queue_);
}

Worker::~Worker() {
  if (queue_->process != getpid()) {
    thread_.detach();
    return;
  }
  {
    const std::lock_guard lock(queue_->mutex);
    queue_->stopping = true;
  }
  queue_->posted.notify_one();
  if (queue_->thread == std::this_thread::get_id()) {
    thread_.detach();
  } else {
    thread_.join();
  }
}

void Worker::post(Job job) {
  {
    const std::lock_guard lock(queue_->mutex);
    queue_->jobs.push_back(std::move(job));
  }
  queue_->posted.notify_one();
}

void Worker::drain() { queue_->drain(); }

void Worker::drain_all() {
  std::unique_lock lock(Queue::registry_mutex);
  const std::vector<std::weak_ptr<Queue>> queues = Queue::registry;
  lock.unlock();
  for (const auto& weak : queues) {
    if (const std::shared_ptr<Queue> queue = weak.lock()) queue->drain();
  }
}

}  // namespace atomo
