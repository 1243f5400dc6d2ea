#pragma once

#include <functional>
#include <memory>

#include "core/function_ref.h"

namespace atomo {

/// Runs jobs in the order they were posted, beside the caller. Collectives match by order, so all
/// of a group's are issued from here.
///
/// A job may let the next one start early, so that their waits for the link overlap. Each then
/// has a thread, but they take turns: only one runs at a time, until it calls a function of
/// `this_job` that waits. So jobs share state without locks. They still end in order.
class Worker {
 public:
  /// A job must not throw. It is destroyed on the thread that ran it.
  using Job = std::function<void()>;

  static constexpr int kMostAtOnce = 8;

  Worker();
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  /// Finishes the jobs that were posted, even if it is one of them that destroys the worker.
  ~Worker();

  void post(Job job);
  /// Waits until every job posted so far has run and been destroyed.
  void drain();
  /// Waits until no worker of this process has a job, before an interpreter that jobs refer to goes
  /// away. That includes jobs which others post meanwhile.
  static void drain_all();
  static bool all_idle();

  struct Queue;

 private:
  std::shared_ptr<Queue> queue_;
};

/// These act on the job that calls them. Outside a job, they only run what they are given.
namespace this_job {

enum class Milestone {
  kStarted,
  kOpen,  ///< The next job may start.
  kSent,  ///< The job has put its last payload on the slow link.
  kDone,  ///< The job has returned, and has been destroyed.
};

/// Says that the job makes one call of a reducer, and shares nothing else with later jobs. Without
/// this, `reach` does nothing.
void allow_overlap();
void reach(Milestone milestone);
/// Returns how many earlier jobs have not ended.
int count_earlier();
/// Gives up the turn until all earlier jobs, but the `but_last` latest, have come so far.
void wait_for_earlier(Milestone milestone, int but_last = 0);
/// Gives up the turn while `wait` runs, which must touch nothing that jobs share.
void while_blocked(FunctionRef<void()> wait);

}  // namespace this_job
}  // namespace atomo
