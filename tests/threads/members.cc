// Runs the Communicator's suite with threads as ranks, since ThreadSanitizer cannot see into MPI.
#include <gtest/gtest.h>

#include <barrier>
#include <deque>
#include <mutex>
#include <thread>

#include "codec/cpu_engine.h"
#include "communicator/group.h"
#include "support/over_backend.h"
#include "transport/local.h"
#include "transport/poll_backoff.h"

namespace atomo::test {
namespace {

struct Group {
  explicit Group(int count) : size(count), barrier(count) {}

  int size;
  std::barrier<> barrier;
  std::mutex mutex;
  std::deque<std::vector<std::unique_ptr<Transport>>> links;  // One for each communicator.
};

class ThreadMember final : public Member {
 public:
  ThreadMember(Group& group, int rank) : group_(group), rank_(rank) {}

  Engine& engine() override { return engine_; }
  void wait_for_all() override { group_.barrier.arrive_and_wait(); }

  Communicator connect(const char* method, CommunicatorOptions options) override {
    const auto timeout = PollBackoff::checked(options.timeout);
    auto engine = std::make_shared<CpuEngine>();
    engine->set_threads(options.threads);
    detail::Backend backend;
    backend.engine = std::move(engine);
    backend.may_use_thread = true;
    const std::lock_guard lock(group_.mutex);
    if (made_ == group_.links.size()) {
      group_.links.push_back(make_local_transports(group_.size, timeout));
    }
    backend.transport = std::move(group_.links[made_++][rank_]);
    return Communicator(&backend, Method(method), options);
  }

 private:
  Group& group_;
  int rank_;
  size_t made_ = 0;
  CpuEngine engine_;
};

}  // namespace

void on_members(int count, const std::function<void(Member&)>& body) {
  Group group(count);
  std::vector<std::jthread> threads;
  threads.reserve(count);
  for (int rank = 0; rank < count; ++rank) {
    threads.emplace_back([&, rank] {
      ThreadMember member(group, rank);
      EXPECT_NO_THROW(body(member));
    });
  }
}

}  // namespace atomo::test
