// A batch on the device has one part for each method in it. A part builds its tables once, and then
// codes all its pieces with a number of launches that does not depend on how many they are.
#pragma once

#include <cstring>
#include <memory>
#include <span>
#include <vector>

#include "codec/cuda/solver.h"
#include "codec/cuda/status.h"
#include "kernels/cuda/job.h"

namespace atomo::cuda {

/// The device memory of one batch.
class Workspace {
 public:
  Workspace(Engine& engine, cudaStream_t stream, SolverHandle& solver)
      : engine_(engine), stream_(stream), solver_(solver) {}

  cudaStream_t stream() const { return stream_; }
  SolverHandle& solver() const { return solver_; }

  /// Null for none.
  template <class T>
  T* take(int64_t count) {
    if (count == 0) return nullptr;
    return reinterpret_cast<T*>(memory_.emplace_back(engine_.allocate(count * sizeof(T))).get());
  }

  /// The table arrives with `flush`.
  template <class T>
  const T* upload(const std::vector<T>& table) {
    T* to = take<T>(std::ssize(table));
    const auto bytes = std::as_bytes(std::span(table));
    if (to != nullptr) uploads_.push_back({to, {bytes.begin(), bytes.end()}});
    return to;
  }

  void flush() {
    if (uploads_.empty()) return;
    for (const Upload& upload : uploads_) {
      check(cudaMemcpyAsync(upload.to, upload.bytes.data(), upload.bytes.size(),
                            cudaMemcpyHostToDevice, stream_),
            "cudaMemcpyAsync");
    }
    check(cudaStreamSynchronize(stream_), "cudaStreamSynchronize");
    uploads_ = {};
  }

 private:
  struct Upload {
    void* to;
    std::vector<std::byte> bytes;
  };

  Engine& engine_;
  cudaStream_t stream_;
  SolverHandle& solver_;
  std::vector<std::shared_ptr<std::byte>> memory_;
  std::vector<Upload> uploads_;
};

/// Makes the grids of a list of jobs.
template <class Job>
class Planner {
 public:
  Planner(Workspace& workspace, const std::vector<Job>& jobs)
      : workspace_(workspace), jobs_(jobs), table_(workspace.upload(jobs)) {}

  /// Gives each job enough blocks for `items(job)`, at `items_a_block`.
  template <class Items>
  Grid<Job> grid(int64_t items_a_block, const Items& items) const {
    std::vector<Task> tasks;
    for (int job = 0; job < std::ssize(jobs_); ++job) {
      const auto count = static_cast<int>(ceil_div<int64_t>(items(jobs_[job]), items_a_block));
      for (int index = 0; index < count; ++index) tasks.push_back({job, index, count});
    }
    return {table_, workspace_.upload(tasks), static_cast<int>(tasks.size())};
  }

 private:
  Workspace& workspace_;
  const std::vector<Job>& jobs_;
  const Job* table_;
};

/// Words that atomics add to, in one stretch, so that one memset clears them for a step.
class Counters {
 public:
  Counters() = default;
  Counters(Workspace& workspace, int64_t count)
      : words_(workspace.take<uint64_t>(count)), count_(count) {}

  template <class T = uint64_t>
  T* take(int64_t count) {
    uint64_t* first = words_ + taken_;
    taken_ += static_cast<int64_t>(ceil_div(count * sizeof(T), sizeof(uint64_t)));
    if (taken_ > count_) throw std::logic_error("a part took more counters than it asked for");
    return count == 0 ? nullptr : reinterpret_cast<T*>(first);
  }

  void clear(cudaStream_t stream) const {
    if (count_ == 0) return;
    check(cudaMemsetAsync(words_, 0, count_ * sizeof(uint64_t), stream), "cudaMemsetAsync");
  }

 private:
  uint64_t* words_ = nullptr;
  int64_t count_ = 0;
  int64_t taken_ = 0;
};

class Part {
 public:
  virtual ~Part() = default;

  virtual void encode(const Encoding& call) const = 0;
  virtual void decode(const Decoding& call) const = 0;
};

std::unique_ptr<ResidualOps> make_residual_ops(const std::vector<Piece>& pieces, Engine& engine,
                                               int device, Workspace workspace);

// One for each .cu file of this folder that holds a method.
std::unique_ptr<Part> make_part(const std::vector<Placed<DenseLayout>>& pieces, Workspace& space);
std::unique_ptr<Part> make_part(const std::vector<Placed<QuantisedLayout>>& pieces,
                                Workspace& space);
std::unique_ptr<Part> make_part(const std::vector<Placed<EntryLayout>>& pieces, Workspace& space);
std::unique_ptr<Part> make_part(const std::vector<Placed<SpectralLayout>>& pieces,
                                Workspace& space);
std::unique_ptr<Part> make_part(const std::vector<Placed<HadamardLayout>>& pieces,
                                Workspace& space);
std::unique_ptr<Part> make_part(const std::vector<Placed<LowRankLayout>>& pieces, Workspace& space);
std::unique_ptr<Part> make_part(const std::vector<Placed<FourierLayout>>& pieces, Workspace& space);

}  // namespace atomo::cuda
