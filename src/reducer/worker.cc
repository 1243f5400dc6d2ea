#include "reducer/worker.h"

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include "core/process.h"

namespace atomo {
namespace {

// Counts the unfinished jobs of all workers.
struct Backlog {
  std::atomic<int> jobs = 0;
};

thread_local bool is_worker = false;

}  // namespace

struct Worker::Queue {
  void serve() {
    is_worker = true;
    std::unique_lock lock(mutex);
    for (;;) {
      posted.wait(lock, [&] { return stopping || !jobs.empty(); });
      if (jobs.empty()) return;
      busy = true;
      run_all(lock);
      busy = false;
      idle.notify_all();
    }
  }

  // A job may enter this again, through ~Worker.
  void run_all(std::unique_lock<std::mutex>& lock) {
    while (next < taken.size() || !jobs.empty()) {
      if (next == taken.size()) {
        taken.clear();
        taken.swap(jobs);  // Both keep their capacity.
        next = 0;
      }
      Job job = std::exchange(taken[next++], nullptr);
      lock.unlock();
      job();
      job = nullptr;
      if (--backlog.jobs == 0) backlog.jobs.notify_all();
      lock.lock();
    }
  }

  bool is_own_thread() const { return thread.get_id() == std::this_thread::get_id(); }

  OwnerProcess owner;
  Backlog& backlog = of_this_process<Backlog>();
  std::mutex mutex;
  std::condition_variable posted;
  std::condition_variable idle;
  std::vector<Job> jobs;
  std::vector<Job> taken;
  size_t next = 0;  // This indexes `taken`.
  bool busy = false;
  bool stopping = false;
  std::thread thread;
};

// The thread shares the queue, so a forked child never destroys that.
Worker::Worker() : queue_(std::make_shared<Queue>()) {
  queue_->thread = std::thread([queue = queue_] { queue->serve(); });
}

Worker::~Worker() {
  if (!queue_->owner.is_this_process()) return;
  std::unique_lock lock(queue_->mutex);
  queue_->stopping = true;
  // A job destroys its own worker when a callback lets go of a model. The jobs behind it refer to
  // what is about to go, so they run now.
  if (queue_->is_own_thread()) {
    queue_->run_all(lock);
    queue_->thread.detach();
    return;
  }
  lock.unlock();
  queue_->posted.notify_one();
  queue_->thread.join();
}

void Worker::post(Job job) {
  {
    const std::lock_guard lock(queue_->mutex);
    queue_->jobs.push_back(std::move(job));
    ++queue_->backlog.jobs;
  }
  queue_->posted.notify_one();
}

void Worker::drain() {
  // A job that waited for itself, or a forked child for its parent's thread, would wait for ever.
  if (!queue_->owner.is_this_process() || queue_->is_own_thread()) return;
  std::unique_lock lock(queue_->mutex);
  queue_->idle.wait(lock, [&] { return queue_->jobs.empty() && !queue_->busy; });
}

void Worker::drain_all() {
  if (is_worker) return;
  const std::atomic<int>& jobs = of_this_process<Backlog>().jobs;
  for (int left = jobs; left != 0; left = jobs) jobs.wait(left);
}

bool Worker::all_idle() { return of_this_process<Backlog>().jobs == 0; }

}  // namespace atomo
