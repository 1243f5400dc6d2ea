// How one launch covers all the pieces of a batch: tables on the device say what each block does.
#pragma once

#include "core/engine.h"
#include "core/philox.h"

namespace atomo::cuda {

/// Where a piece lies, relative to the addresses that a launch is given.
struct Site {
  ptrdiff_t offset;
  size_t payload_offset;
  uint64_t first_step;
  uint32_t parameter;
  uint32_t index;
  int entries;
  DType dtype;
  float* warm;  ///< FeedbackState::warm.
};

template <class Layout>
struct Placed {
  Site site;
  Layout layout;
};

/// The `index`-th of the `count` blocks that work on a job.
struct alignas(16) Task {
  int job;
  int index;
  int count;
};

/// One task for each block of a launch. A job is a piece's Site with what its method needs.
template <class Job>
struct Grid {
  const Job* jobs = nullptr;
  const Task* tasks = nullptr;
  int blocks = 0;
};

struct Encoding {
  const std::byte* base;
  std::byte* payload;
  RngContext rng_context;

  ATOMO_HD PieceRng rng(const Site& site) const {
    return make_piece_rng(rng_context.seed, rng_context.rank, site.parameter,
                          site.first_step + rng_context.steps_taken, site.index);
  }
  /// So many bytes into a piece's payload.
  template <class T>
  ATOMO_HD T* at(const Site& site, size_t offset) const {
    return reinterpret_cast<T*>(payload + site.payload_offset + offset);
  }
};

struct Decoding {
  Payloads payloads;
  Combine combine;
  std::byte* base;

  template <class T>
  ATOMO_HD const T* at(const Site& site, int rank, size_t offset) const {
    return reinterpret_cast<const T*>(payloads.first + rank * payloads.stride +
                                      site.payload_offset + offset);
  }
};

}  // namespace atomo::cuda
