#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <type_traits>
#include <vector>

#include "atomo/method.h"
#include "atomo/stats.h"
#include "atomo/tensor.h"

// ncclComm_t and cudaStream_t point to these.
struct ncclComm;
struct CUstream_st;

namespace atomo {

namespace detail {
struct Backend;
class Call;
}  // namespace detail

enum class Op { kSum, kMean };

struct CommunicatorOptions {
  /// With the rank and the calls made so far, this selects all random words.
  uint64_t seed = 0;
  /// So many threads code on the CPU. Results are the same with any number.
  int threads = 1;
  /// A peer that stays silent for this long has failed.
  std::chrono::milliseconds timeout = std::chrono::minutes(30);
  /// Ranks compare their method, operation and shapes at every call, which costs one small exchange
  /// and, on a GPU, a wait for the stream. If false, they compare only calls that are new, and
  /// ranks that then differ may time out or get wrong values. It is the same on all ranks.
  bool compare_every_call = true;
  /// This is null, or the number by which gradients arrive multiplied, in the same kind of memory
  /// as they are. Error feedback follows it. It outlives the communicator, and changes only between
  /// steps.
  const float* loss_scale = nullptr;
  /// This names each rank's host, as in "a,a,b,b", or is "off" to code every rank's own gradient.
  /// If it is empty, ATOMO_HOSTS serves, and failing that the system. It is the same on all ranks.
  std::string hosts = {};
};

struct LoadOptions {
  /// The state may be from a communicator that was made for another method. The seed, the step
  /// counts and the residuals go on. A method without feedback adds those to its first gradients.
  bool allow_method_change = false;
};

/// A collective that may still be running. Dropping it neither cancels nor waits for the work.
class [[nodiscard]] Request {
 public:
  /// Makes a request that has already finished.
  Request() = default;

  /// Both throw CommunicationError if the collective failed.
  void wait();
  bool finished();

 private:
  friend class Communicator;
  explicit Request(std::shared_ptr<detail::Call> call) : call_(std::move(call)) {}

  std::shared_ptr<detail::Call> call_;
};

/// Compressed collectives. All ranks make the same calls in the same order, and end with the same
/// bits. One thread at a time uses a communicator and its requests.
///
/// A bad argument throws InvalidArgument before anything is sent. A call that has been made before
/// allocates nothing.
class Communicator {
 public:
  /// A model's gradients. Biases and norms' weights, which are the tensors with fewer than two
  /// dimensions and at most 65,536 entries, travel exact, or at 4 bits under `tight`.
  using Layers = std::span<const Tensor>;

  /// Makes a communicator for host memory. `comm` is an MPI_Comm, whose type differs between MPI
  /// libraries. All of its ranks call this together, and get a duplicate that their own messages
  /// cannot disturb.
  template <class MpiComm, class = std::enable_if_t<std::is_scalar_v<MpiComm>>>
  explicit Communicator(MpiComm comm, Method method = Method(),
                        const CommunicatorOptions& options = {});
  /// Makes a communicator for the memory of `comm`'s device. Calls are ordered with the other work
  /// on `stream`. Both outlive the communicator.
  Communicator(ncclComm* comm, CUstream_st* stream, Method method = Method(),
               const CommunicatorOptions& options = {});
  Communicator(Communicator&&) noexcept;
  Communicator& operator=(Communicator&&) noexcept;
  /// Waits for the calls that have been started.
  ~Communicator();

  int rank() const;
  int size() const;
  const Method& method() const;
  /// Sets the method of the calls that follow.
  void set_method(Method method);
  /// Names the tensors of the calls that follow, from step to step. Error feedback keeps a residual
  /// for each name, place in a list and shape, so lists that look alike need names of their own.
  /// Those of shapes that no longer come are freed. A single tensor without a name gets no
  /// feedback.
  void set_key(std::string key);
  /// Says that the calls that follow belong to another step. An overflow undoes the residuals of
  /// its own step alone. Without this call, a step ends when a list or a key comes again.
  void end_step();
  /// Returns this rank's step counts, residuals, seed and choices of `auto`, once the calls that
  /// have been started are done. Call it between steps. No other rank need call it.
  std::vector<std::byte> save_state();
  /// Goes on from a saved state, with the same bits as the run that saved it. All ranks call it,
  /// each with its own state. Statistics start again. Bytes that are damaged, or are from another
  /// method or another rank, throw InvalidArgument and change nothing.
  void load_state(std::span<const std::byte> saved, const LoadOptions& options = {});
  /// Returns the statistics of the calls that have run. On a GPU it waits for those that are
  /// queued.
  Stats stats() const;
  /// Returns whether a peer or a link has failed, after which every call throws. An ncclComm_t has
  /// then been aborted, and must not be used or destroyed.
  bool failed() const;

  // Each `start_` call returns early where it can, and its tensors' memory is in use until its
  // request has finished. Calls run in the order they were made.

  /// `output` is `input`, or does not overlap it.
  void all_reduce(const Tensor& input, const Tensor& output, Op op = Op::kSum);
  void all_reduce(Layers inputs, Layers outputs, Op op = Op::kSum);
  Request start_all_reduce(const Tensor& input, const Tensor& output, Op op = Op::kSum);
  Request start_all_reduce(Layers inputs, Layers outputs, Op op = Op::kSum);

  /// `output` gets every rank's estimate, end to end. `input` may be one of its shards.
  void all_gather(const Tensor& input, const Tensor& output);
  void all_gather(Layers inputs, Layers outputs);
  Request start_all_gather(const Tensor& input, const Tensor& output);
  Request start_all_gather(Layers inputs, Layers outputs);

  /// `input` holds a shard of `output`'s shape for each rank. `output` may be one of them.
  void reduce_scatter(const Tensor& input, const Tensor& output, Op op = Op::kSum);
  void reduce_scatter(Layers inputs, Layers outputs, Op op = Op::kSum);
  Request start_reduce_scatter(const Tensor& input, const Tensor& output, Op op = Op::kSum);
  Request start_reduce_scatter(Layers inputs, Layers outputs, Op op = Op::kSum);

  // The next two calls are the halves of a step under a dedicated parameter server, which is rank
  // 0.

  /// The server's gradients become the mean of the workers', which stay as they are.
  void reduce_to_server(Layers gradients);
  /// Copies the server's tensors to the workers, exact.
  void broadcast_from_server(Layers parameters);

 private:
  struct Impl;
  Communicator(detail::Backend backend, Method method, const CommunicatorOptions& options);

  std::unique_ptr<Impl> impl_;
};

}  // namespace atomo
