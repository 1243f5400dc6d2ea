// A batch on the device has one Launcher for each layout in it. A launcher builds its tables once,
// and its calls then only queue work. Each launch covers many pieces.
#pragma once

#include <cstring>
#include <memory>
#include <span>
#include <vector>

#include "codec/cuda/status.h"
#include "codec/cuda/stream_tools.h"
#include "kernels/cuda/job.h"

namespace atomo::cuda {

/// A workspace owns the device memory of one batch.
class Workspace {
 public:
  Workspace(Engine& engine, cudaStream_t stream, StreamTools& tools)
      : engine_(engine), stream_(stream), tools_(tools) {}

  cudaStream_t stream() const { return stream_; }
  StreamTools& tools() const { return tools_; }
  SolverHandle& solver() const { return tools_.solver(); }

  /// Returns null if `count` is 0.
  template <class T>
  T* take(int64_t count) {
    if (count == 0) return nullptr;
    return reinterpret_cast<T*>(memory_.emplace_back(engine_.allocate(count * sizeof(T))).get());
  }

  /// Returns the table's device address. Its contents get there in `flush`.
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
  StreamTools& tools_;
  std::vector<std::shared_ptr<std::byte>> memory_;
  std::vector<Upload> uploads_;
};

/// This uploads a list of jobs, and builds the grids that launch over them.
template <class Job>
class GridBuilder {
 public:
  GridBuilder(Workspace& workspace, const std::vector<Job>& jobs)
      : workspace_(workspace), jobs_(jobs), table_(workspace.upload(jobs)) {}

  /// Gives each job enough blocks for its `items(job)` items, with `items_a_block` in each block.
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

/// The words that atomics add to are contiguous, so that one memset clears them for a step.
class AtomicCounters {
 public:
  AtomicCounters() = default;
  AtomicCounters(Workspace& workspace, int64_t count)
      : words_(workspace.take<uint64_t>(count)), count_(count) {}

  template <class T = uint64_t>
  T* take(int64_t count) {
    uint64_t* first = words_ + taken_;
    taken_ += static_cast<int64_t>(ceil_div(count * sizeof(T), sizeof(uint64_t)));
    if (taken_ > count_) throw std::logic_error("a launcher took more counters than it asked for");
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

class Launcher {
 public:
  virtual ~Launcher() = default;

  virtual void encode(const EncodeArgs& call) const = 0;
  virtual void decode(const DecodeArgs& call) const = 0;

  /// Does this launcher's part of Batch::recode. Both calls have the same `base`.
  virtual void recode(const DecodeArgs& decoding, const EncodeArgs& encoding) const {
    decode(decoding);
    encode(encoding);
  }
  virtual bool fuses_recoding() const { return false; }

  virtual bool can_subtract() const { return false; }
  /// Does this launcher's part of Batch::subtract.
  virtual void subtract(const DecodeArgs& /*call*/, uint64_t* /*overflow*/) const {
    throw std::logic_error("this launcher cannot subtract a payload");
  }
};

std::unique_ptr<ResidualOps> make_residual_ops(const std::vector<Piece>& pieces, Engine& engine,
                                               int device, Workspace workspace);

/// A layout has kernels if its method.h declares a make_launcher for it.
template <class Layout>
concept HasKernels = requires(const std::vector<Placed<Layout>>& pieces, Workspace& workspace) {
  make_launcher(pieces, workspace);
};

/// Returns true if kernels code the piece. The host codes every other piece.
inline bool runs_on_device(const Piece& piece) {
  return std::visit([]<class Own>(const Own& own) { return HasKernels<Own> && own.fixed_size(); },
                    piece.layout);
}

}  // namespace atomo::cuda
