// Three ranks, one of which is killed or frozen, or has a link cut, in every phase of every
// exchange at once: each phase has a thread and a communicator of its own. fault_test.py reads the
// reports.
//
// Usage: faulty_job kill|freeze|cut VICTIM TIMEOUT_MS, or faulty_job none for a single all-reduce
#include <mpi.h>
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <csignal>
#include <cstdio>
#include <string>
#include <thread>
#include <vector>

#include "atomo/atomo.h"
#include "core/text.h"

namespace {

using namespace atomo;
using Clock = std::chrono::steady_clock;

// Atomo's small exchanges are of one number. Here a payload is always one message.
enum class Kind { kNone, kNumberOut, kPayloadOut, kPayloadIn };

// The victim's message at which to strike, after `spared` others of its kind.
struct Target {
  Kind kind = Kind::kNone;
  int spared = 0;
};

struct Phase {
  std::string name;
  const char* method;  // Null for a dedicated server.
  Target target;
  bool late = false;  // Beside a lost rank, another is nearly a timeout behind.
};

// A phase sends to two peers, and the strike falls between them where it can.
std::vector<Phase> phases_of(int victim) {
  const Target agreement = {Kind::kNumberOut, 1};
  const Target sizes = {Kind::kNumberOut, 3};
  const Target to_all = {Kind::kPayloadOut, 1};
  const Target to_server = victim == 0 ? Target{Kind::kPayloadIn, 1} : Target{Kind::kPayloadOut, 0};
  const Target from_server = {victim == 0 ? Kind::kPayloadOut : Kind::kPayloadIn, 0};
  const char* gather = "qsgd:coding=elias,exchange=allgather";
  const char* scatter = "qsgd:coding=elias,exchange=scatter";
  const char* server = "qsgd:coding=elias,exchange=server";
  return {{"allgather agreement", gather, agreement},
          {"allgather sizes", gather, sizes},
          {"allgather transfer", gather, to_all},
          {"scatter agreement", scatter, agreement},
          {"scatter sizes", scatter, sizes},
          {"scatter transfer", scatter, to_all},
          {"scatter reply sizes", scatter, {Kind::kNumberOut, 5}},
          {"scatter reply", scatter, {Kind::kPayloadOut, 3}},
          {"server agreement", server, agreement},
          {"server sizes", server, sizes},
          {"server transfer", server, to_server},
          {"server reply", server, from_server},
          {"dedicated agreement", nullptr, agreement},
          {"dedicated sizes", nullptr, sizes},
          {"dedicated transfer", nullptr, to_server},
          {"dedicated broadcast", nullptr, from_server},
          {"late peer", gather, {Kind::kNumberOut, 0}, true}};
}

std::string fault;
std::atomic<size_t> threads_to_reach_target;
thread_local Target target;
thread_local int cut_peer = -1;

// Returns whether the message is lost.
bool strike(Kind kind, int peer) {
  if (kind != target.kind || target.spared-- != 0) return peer == cut_peer;
  if (fault == "cut") {
    cut_peer = peer;
    return true;
  }
  if (--threads_to_reach_target == 0) std::raise(fault == "kill" ? SIGKILL : SIGSTOP);
  for (;;) pause();
}

// MPICH turns off buffering, so a line and its end must go in one write.
void report(const std::string& line) {
  std::fputs((line + "\n").c_str(), stdout);
  std::fflush(stdout);
}

class Job {
 public:
  Job(const Phase& phase, std::chrono::milliseconds timeout)
      : dedicated_(phase.method == nullptr),
        communicator_(MPI_COMM_WORLD, Method(dedicated_ ? "qsgd:coding=elias" : phase.method),
                      {.timeout = timeout}) {}

  std::vector<float> step() {
    for (size_t i = 0; i < values_.size(); ++i) {
      values_[i] = static_cast<float>((i * (communicator_.rank() + 2)) % 101);
    }
    const Tensor tensor = {values_.data(), DType::kFloat32, {96, 128}};
    if (dedicated_) {
      communicator_.reduce_to_server({&tensor, 1});
      communicator_.broadcast_from_server({&tensor, 1});
    } else {
      communicator_.all_reduce(tensor, tensor);
    }
    return values_;
  }

  bool failed() const { return communicator_.failed(); }

 private:
  bool dedicated_;
  Communicator communicator_;
  std::vector<float> values_ = std::vector<float>(size_t{96} * 128);
};

// A rank that has all it needs ends the step well, and fails in the next.
std::string outcome_of(Job& job, const std::vector<std::vector<float>>& expected) {
  try {
    for (const std::vector<float>& values : expected) {
      if (job.step() != values) return "a wrong result";
    }
    return "nothing failed";
  } catch (const CommunicationError& error) {
    return job.failed() ? error.what() : "an error, but failed() is false";
  }
}

void suffer(int rank, int victim, std::chrono::milliseconds timeout) {
  const std::vector<Phase> phases = phases_of(victim);
  std::vector<std::vector<std::vector<float>>> expected;
  std::vector<Job> jobs;
  for (const Phase& phase : phases) {
    Job twin(phase, std::chrono::minutes(1));
    expected.push_back({twin.step(), twin.step()});
    jobs.emplace_back(phase, timeout);
  }
  threads_to_reach_target = phases.size();
  MPI_Barrier(MPI_COMM_WORLD);

  const Clock::time_point start = Clock::now();
  std::vector<std::jthread> threads;
  threads.reserve(phases.size());
  for (size_t i = 0; i < phases.size(); ++i) {
    threads.emplace_back([&, i] {
      const bool late = phases[i].late && fault != "cut" && rank == (victim + 2) % 3;
      if (late) std::this_thread::sleep_for(timeout * 8 / 10);
      if (rank == victim) target = phases[i].target;
      const std::string outcome = outcome_of(jobs[i], expected[i]);
      const std::chrono::duration<double> waited = Clock::now() - start - late * timeout * 8 / 10;
      report(concat("outcome|", rank, "|", phases[i].name, "|", waited.count(), "|", outcome));
    });
  }
  threads.clear();
  report(concat("ended|", rank));
  for (;;) pause();  // With its communicators, whose ends would help the others.
}

}  // namespace

extern "C" int MPI_Isend(const void* buffer, int count, MPI_Datatype type, int peer, int tag,
                         MPI_Comm comm, MPI_Request* request) {
  const Kind kind = count == sizeof(uint64_t) ? Kind::kNumberOut : Kind::kPayloadOut;
  const bool lost = count == 0 ? peer == cut_peer : strike(kind, peer);
  return PMPI_Isend(buffer, count, type, lost ? MPI_PROC_NULL : peer, tag, comm, request);
}

extern "C" int MPI_Irecv(void* buffer, int count, MPI_Datatype type, int peer, int tag,
                         MPI_Comm comm, MPI_Request* request) {
  constexpr int kTagThatNobodySends = 99;
  const bool is_payload = count > static_cast<int>(sizeof(uint64_t));
  const bool lost = is_payload ? strike(Kind::kPayloadIn, peer) : peer == cut_peer;
  return PMPI_Irecv(buffer, count, type, peer, lost ? kTagThatNobodySends : tag, comm, request);
}

int main(int argc, char** argv) {
  alarm(120);
  int level = 0;
  int rank = 0;
  MPI_Init_thread(&argc, &argv, MPI_THREAD_MULTIPLE, &level);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  const std::vector<std::string> arguments(argv + 1, argv + argc);
  fault = arguments.at(0);
  report(concat("process|", getpid()));
  if (fault != "none") {
    suffer(rank, std::stoi(arguments.at(1)), std::chrono::milliseconds(std::stoi(arguments.at(2))));
  }
  try {
    Job(phases_of(0).front(), std::chrono::minutes(1)).step();
  } catch (const CommunicationError& error) {
    report(concat("outcome|", rank, "|first step|0|", error.what()));
  }
  report(concat("ended|", rank));
  MPI_Finalize();
}
