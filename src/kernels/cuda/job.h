// One launch covers all the pieces of a batch. Tables on the device say what each block does.
#pragma once

#include "core/engine.h"
#include "core/philox.h"

namespace atomo::cuda {

/// This says where a piece lies, relative to the addresses that a launch is given.
struct PieceLocation {
  ptrdiff_t offset;
  size_t payload_offset;
  uint64_t first_step;
  uint32_t parameter;
  uint32_t index;
  int entries;
  DType dtype;
  float* warm;  ///< This is the piece's FeedbackState::warm.
};

template <class Layout>
struct Placed {
  PieceLocation location;
  Layout layout;
};

/// A task tells a block that it is the `index`-th of the `count` blocks that work on a job.
struct alignas(16) Task {
  int job;
  int index;
  int count;
};

/// A grid has a task for each block of a launch. A job is a piece, with what its method needs.
template <class Job>
struct Grid {
  const Job* jobs = nullptr;
  const Task* tasks = nullptr;
  int blocks = 0;
};

struct EncodeArgs {
  const std::byte* base;
  std::byte* payload;
  RngContext rng_context;

  ATOMO_HD PieceRng rng(const PieceLocation& location) const {
    return make_piece_rng(rng_context.seed, rng_context.rank, location.parameter,
                          location.first_step + rng_context.steps_taken, location.index);
  }
  /// Returns the address `offset` bytes into a piece's payload.
  template <class T>
  ATOMO_HD T* at(const PieceLocation& location, size_t offset) const {
    return reinterpret_cast<T*>(payload + location.payload_offset + offset);
  }
};

struct DecodeArgs {
  Payloads payloads;
  Combine combine;
  std::byte* base;

  template <class T>
  ATOMO_HD const T* at(const PieceLocation& location, int rank, size_t offset) const {
    return reinterpret_cast<const T*>(payloads.first + rank * payloads.stride +
                                      location.payload_offset + offset);
  }
};

}  // namespace atomo::cuda
