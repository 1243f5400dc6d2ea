#include "core/worker.h"

#include <algorithm>
#include <array>
#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include "core/process.h"

namespace atomo {
namespace {

using Lock = std::unique_lock<std::mutex>;
using this_job::Milestone;

// Counts the unfinished jobs of all workers.
struct Backlog {
  std::atomic<int> jobs = 0;
};

struct RunningJob {
  Worker::Queue* queue;  // This is null once the job has destroyed its worker.
  uint64_t number;
  bool may_overlap = false;
};

thread_local RunningJob* current = nullptr;

Worker::Queue* current_queue() { return current != nullptr ? current->queue : nullptr; }

}  // namespace

struct Worker::Queue : std::enable_shared_from_this<Queue> {
  bool is_empty() const { return next == taken.size() && jobs.empty(); }
  bool is_idle() const { return is_empty() && started == ended; }
  Milestone& milestone_of(uint64_t job) { return milestones.at(job % kMostAtOnce); }

  bool can_start() {
    return !is_empty() && started - ended < kMostAtOnce &&
           (started == ended || milestone_of(started - 1) >= Milestone::kOpen);
  }

  // A thread shares the queue, so a forked child never destroys that.
  void add_thread() {
    threads.emplace_back([queue = shared_from_this()] {
      Lock lock(queue->mutex);
      queue->serve(lock);
    });
  }

  // A job may enter this again, through ~Worker.
  void serve(Lock& lock) {
    for (;;) {
      posted.wait(lock, [&] { return can_start() || (stopping && is_idle()); });
      if (is_empty()) return;
      run_next(lock);
    }
  }

  void run_next(Lock& lock) {
    if (next == taken.size()) {
      taken.clear();
      taken.swap(jobs);  // Both keep their capacity.
      next = 0;
    }
    Job job = std::exchange(taken[next++], nullptr);
    RunningJob own = {this, started++};
    milestone_of(own.number) = Milestone::kStarted;
    RunningJob* const outer = std::exchange(current, &own);
    take_turn(lock);
    lock.unlock();
    job();
    this_job::wait_for_earlier(Milestone::kDone);
    job = nullptr;
    if (--backlog.jobs == 0) backlog.jobs.notify_all();
    lock.lock();
    if (own.queue != nullptr) end_oldest();
    current = outer;
  }

  void end_oldest() {
    ++ended;
    give_turn();
    if (stopping) posted.notify_all();
    if (is_idle()) idle.notify_all();
  }

  void take_turn(Lock& lock) {
    changed.wait(lock, [&] { return !turn_is_taken; });
    turn_is_taken = true;
  }

  void give_turn() {
    turn_is_taken = false;
    changed.notify_all();
  }

  void wait_for_earlier(Lock& lock, uint64_t job, Milestone milestone) {
    const auto all_have_come = [&] {
      for (uint64_t earlier = ended; earlier < job; ++earlier) {
        if (milestone_of(earlier) < milestone) return false;
      }
      return true;
    };
    if (all_have_come()) return;
    give_turn();
    changed.wait(lock, all_have_come);
    take_turn(lock);
  }

  OwnerProcess owner;
  Backlog& backlog = of_this_process<Backlog>();
  std::mutex mutex;
  std::condition_variable posted;   // A job can start, or the threads can stop.
  std::condition_variable changed;  // The turn is free.
  std::condition_variable idle;
  std::vector<Job> jobs;
  std::vector<Job> taken;
  size_t next = 0;  // This indexes `taken`.
  uint64_t started = 0;
  uint64_t ended = 0;
  std::array<Milestone, kMostAtOnce> milestones = {};
  bool turn_is_taken = false;
  bool stopping = false;
  std::vector<std::thread> threads;
};

Worker::Worker() : queue_(std::make_shared<Queue>()) { queue_->add_thread(); }

Worker::~Worker() {
  if (!queue_->owner.is_this_process()) return;
  Lock lock(queue_->mutex);
  queue_->stopping = true;
  queue_->posted.notify_all();
  // A job destroys its own worker when a callback lets go of a model. The jobs behind it refer to
  // what is about to go, so they run now.
  if (current_queue() == queue_.get()) {
    queue_->wait_for_earlier(lock, current->number, Milestone::kDone);
    current->queue = nullptr;
    queue_->end_oldest();
    queue_->serve(lock);
  }
  queue_->idle.wait(lock, [&] { return queue_->is_idle(); });
  lock.unlock();
  for (std::thread& thread : queue_->threads) {
    thread.get_id() == std::this_thread::get_id() ? thread.detach() : thread.join();
  }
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
  if (!queue_->owner.is_this_process() || current_queue() == queue_.get()) return;
  Lock lock(queue_->mutex);
  queue_->idle.wait(lock, [&] { return queue_->is_idle(); });
}

void Worker::drain_all() {
  if (current != nullptr) return;
  const std::atomic<int>& jobs = of_this_process<Backlog>().jobs;
  for (int left = jobs; left != 0; left = jobs) jobs.wait(left);
}

bool Worker::all_idle() { return of_this_process<Backlog>().jobs == 0; }

void this_job::allow_overlap() {
  if (current != nullptr) current->may_overlap = true;
}

void this_job::reach(Milestone milestone) {
  Worker::Queue* const queue = current_queue();
  if (queue == nullptr || !current->may_overlap) return;
  const std::lock_guard lock(queue->mutex);
  queue->milestone_of(current->number) = milestone;
  const size_t running = queue->started - queue->ended;
  try {
    if (queue->threads.size() <= running && running < Worker::kMostAtOnce) queue->add_thread();
  } catch (const std::exception&) {
    // The next job then starts when a thread is free.
  }
  queue->posted.notify_one();
}

int this_job::count_earlier() {
  Worker::Queue* const queue = current_queue();
  if (queue == nullptr) return 0;
  const std::lock_guard lock(queue->mutex);
  return static_cast<int>(current->number - queue->ended);
}

void this_job::wait_for_earlier(Milestone milestone, int but_last) {
  Worker::Queue* const queue = current_queue();
  if (queue == nullptr) return;
  Lock lock(queue->mutex);
  const uint64_t end = current->number - std::min<uint64_t>(but_last, current->number);
  queue->wait_for_earlier(lock, end, milestone);
}

void this_job::while_blocked(FunctionRef<void()> wait) {
  Worker::Queue* const queue = current_queue();
  if (queue == nullptr) return wait();
  Lock lock(queue->mutex);
  queue->give_turn();
  lock.unlock();
  std::exception_ptr error;
  try {
    wait();
  } catch (...) {
    error = std::current_exception();
  }
  lock.lock();
  queue->take_turn(lock);
  if (error) std::rethrow_exception(error);
}

}  // namespace atomo
