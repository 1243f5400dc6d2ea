// These kernels implement ResidualOps. A block takes a tile, and a thread one quad at a time.
#pragma once

#include "core/residual_ops.h"
#include "kernels/cuda/tile.h"

namespace atomo::cuda {

struct ResidualJob {
  ptrdiff_t offset;
  ptrdiff_t reconstruction_offset;
  FeedbackState feedback;
  int entries;
  int warm_floats;
  DType dtype;
};

/// A thread holds entries `first` to `first + 3` of a piece. Those past its end read as zero.
struct ResidualQuad {
  int first;
  int entries;

  template <class T>
  ATOMO_DEVICE Quad<T> read(const std::byte* piece) const {
    const T* from = reinterpret_cast<const T*>(piece) + first;
    if (whole(from)) return load(reinterpret_cast<const Quad<T>*>(from));
    Quad<T> values;
    for_each([&](int j) { values[j] = first + j < entries ? load(from + j) : T{}; });
    return values;
  }
  template <class T>
  ATOMO_DEVICE void write(std::byte* piece, const Quad<T>& values) const {
    T* to = reinterpret_cast<T*>(piece) + first;
    if (whole(to)) return store(reinterpret_cast<Quad<T>*>(to), values);
    for_each([&](int j) {
      if (first + j < entries) store(to + j, values[j]);
    });
  }
  template <class Body>
  ATOMO_DEVICE static void for_each(const Body& body) {
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) body(j);
  }

 private:
  template <class T>
  ATOMO_DEVICE bool whole(const T* at) const {
    return first + 3 < entries && reinterpret_cast<uintptr_t>(at) % alignof(Quad<T>) == 0;
  }
};

/// Calls `body(quad, zero)` on this thread's share of a tile, with a zero of the dtype.
template <class Body>
ATOMO_DEVICE void for_each_foursome(DType dtype, int entries, const Task& task, const Body& body) {
  with_type(dtype, [&](auto zero) {
    const ThreadEntries share = ThreadEntries::coalesced(task.index);
    ATOMO_NO_UNROLL
    for (int run = 0; run < kRuns && share.entry(run) < entries; ++run) {
      body(ResidualQuad{share.entry(run), entries}, zero);
    }
  });
}

ATOMO_DEVICE void copy_warm(const ResidualJob& job, const Task& task, const float* from,
                            float* to) {
  for (int i = task.index * kBlockThreads + thread_index(); i < job.warm_floats;
       i += task.count * kBlockThreads) {
    store(to + i, load(from + i));
  }
}

/// Sets a word that starts at zero, if `condition` holds in any thread of the warp.
ATOMO_DEVICE void raise_if(bool condition, uint64_t* word) {
  if (warp_reduce(condition ? 1 : 0, Max()) != 0 && lane_index() == 0) atomic_max(word, 1);
}

template <class T>
ATOMO_DEVICE bool is_finite(T value) {
  return std::abs(value) <= largest_finite<T>();
}

ATOMO_DEVICE float scale_of_step(const float* loss_scale, float feedback) {
  return usable_scale(loss_scale != nullptr ? load(loss_scale) : 1, feedback);
}

struct MeasureError : KernelBase {
  using Shared = Collector<double>;
  Grid<ResidualJob> grid;
  const std::byte* gradients;
  const std::byte* reconstruction;
  CodingError* of_block;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const ResidualJob& job = grid.jobs[task.job];
    const bool feedback = job.feedback.pending != nullptr;
    CodingError own;
    for_each_foursome(
        feedback ? residual_type(job.dtype) : job.dtype, job.entries, task,
        [&]<class T>(const ResidualQuad& at, T /*zero*/) {
          const auto given = at.read<T>(feedback ? job.feedback.pending : gradients + job.offset);
          const auto reconstructed = at.read<T>(reconstruction + job.reconstruction_offset);
          ResidualQuad::for_each([&](int j) {
            const double value = widen(given[j]);
            const double error = value - widen(reconstructed[j]);
            own += {error * error, value * value};
          });
        });
    own = {shared.reduce(own.squared_error, Add()), shared.reduce(own.squared_norm, Add())};
    if (thread_index() == 0) store(of_block + block_index(), own);
  }
};

struct WatchForOverflow : KernelBase {
  Grid<ResidualJob> grid;
  const std::byte* gradients;
  uint64_t* overflow;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const ResidualJob& job = grid.jobs[task.job];
    bool finite = true;
    for_each_foursome(
        job.dtype, job.entries, task, [&]<class T>(const ResidualQuad& at, T /*zero*/) {
          const auto values = at.read<T>(gradients + job.offset);
          ResidualQuad::for_each([&](int j) { finite &= is_finite(widen(values[j])); });
        });
    raise_if(!finite, overflow);
  }
};

struct LoadResidual : KernelBase {
  Grid<ResidualJob> grid;
  const std::byte* gradients;
  const float* loss_scale;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const ResidualJob& job = grid.jobs[task.job];
    const FeedbackState& feedback = job.feedback;
    const bool accepted = load(&feedback.status->phase) == FeedbackPhase::kAccepted;
    const float scale = load(&feedback.status->scale);
    const double factor = static_cast<double>(scale_of_step(loss_scale, scale)) / scale;
    copy_warm(job, task, accepted ? feedback.warm : feedback.settled_warm,
              accepted ? feedback.settled_warm : feedback.warm);
    bool non_zero = false;
    for_each_foursome(
        job.dtype, job.entries, task, [&]<class T>(const ResidualQuad& at, T /*zero*/) {
          const auto gradient = at.read<T>(gradients + job.offset);
          auto values = at.read<Wide<T>>(accepted ? feedback.pending : feedback.settled);
          const Wide<T> limit = largest_finite<Wide<T>>();
          if (factor != 1) {
            ResidualQuad::for_each([&](int j) {
              values[j] = static_cast<Wide<T>>(clamp_magnitude<double>(values[j] * factor, limit));
            });
          }
          at.write(feedback.settled, values);
          ResidualQuad::for_each([&](int j) {
            const Wide<T> term = widen(gradient[j]);
            non_zero |= term != 0;
            values[j] = is_finite(term) ? clamp_magnitude(values[j] + term, limit) : term;
          });
          at.write(feedback.pending, values);
        });
    raise_if(non_zero, &feedback.status->non_zero);
  }
};

/// This runs after LoadResidual, whose blocks could not yet know whether the whole piece was zero.
struct OpenStep : KernelBase {
  Grid<ResidualJob> grid;
  const float* loss_scale;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const ResidualJob& job = grid.jobs[task.job];
    FeedbackStatus* status = job.feedback.status;
    if (task.index == 0 && thread_index() == 0) {
      store(&status->scale, scale_of_step(loss_scale, load(&status->scale)));
      store(&status->phase, FeedbackPhase::kPending);
    }
    if (load(&status->non_zero) != 0) return;
    for_each_foursome(job.dtype, job.entries, task,
                      [&]<class T>(const ResidualQuad& at, T /*zero*/) {
                        at.write(job.feedback.pending, Quad<Wide<T>>{});
                      });
  }
};

struct RestoreWaitingResiduals : KernelBase {
  Grid<ResidualJob> grid;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const ResidualJob& job = grid.jobs[task.job];
    const FeedbackState& feedback = job.feedback;
    if (load(&feedback.status->non_zero) != 0) return;
    copy_warm(job, task, feedback.settled_warm, feedback.warm);
    for_each_foursome(job.dtype, job.entries, task,
                      [&]<class T>(const ResidualQuad& at, T /*zero*/) {
                        at.write(feedback.pending, at.read<Wide<T>>(feedback.settled));
                      });
  }
};

/// Marks the pieces whose own gradient was all zero, and whose sum is not.
struct FindWaitingResiduals : KernelBase {
  Grid<ResidualJob> grid;
  const std::byte* sums;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const ResidualJob& job = grid.jobs[task.job];
    if (load(&job.feedback.status->non_zero) != 0) return;
    bool non_zero = false;
    for_each_foursome(job.dtype, job.entries, task,
                      [&]<class T>(const ResidualQuad& at, T /*zero*/) {
                        const auto sum = at.read<T>(sums + job.offset);
                        ResidualQuad::for_each([&](int j) { non_zero |= widen(sum[j]) != 0; });
                      });
    raise_if(non_zero, &job.feedback.status->releases);
  }
};

/// Moves the marked pieces' residuals into their sums. An entry that has overflowed stays so.
struct ReleaseResiduals : KernelBase {
  Grid<ResidualJob> grid;
  std::byte* sums;
  double weight;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const ResidualJob& job = grid.jobs[task.job];
    if (load(&job.feedback.status->releases) == 0) return;
    for_each_foursome(job.dtype, job.entries, task,
                      [&]<class T>(const ResidualQuad& at, T /*zero*/) {
                        auto sum = at.read<T>(sums + job.offset);
                        const auto waiting = at.read<Wide<T>>(job.feedback.pending);
                        ResidualQuad::for_each([&](int j) {
                          const Wide<T> before = widen(sum[j]);
                          const Wide<T> after = before + static_cast<Wide<T>>(weight) * waiting[j];
                          if (is_finite(before))
                            sum[j] = narrow<T>(clamp_magnitude(after, largest_finite<T>()));
                        });
                        at.write(sums + job.offset, sum);
                        at.write(job.feedback.pending, Quad<Wide<T>>{});
                      });
  }
};

/// This is ResidualOps::subtract where `sums` is null, and ResidualOps::fold elsewhere.
struct SubtractDecoded : KernelBase {
  Grid<ResidualJob> grid;
  const std::byte* sums;
  const std::byte* reconstruction;
  double gain;
  uint64_t* overflow;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const ResidualJob& job = grid.jobs[task.job];
    const FeedbackState& feedback = job.feedback;
    bool finite = true;
    for_each_foursome(
        job.dtype, job.entries, task, [&]<class T>(const ResidualQuad& at, T /*zero*/) {
          const auto weight = static_cast<Wide<T>>(gain);
          auto values = at.read<Wide<T>>(feedback.pending);
          const auto reconstructed = at.read<Wide<T>>(reconstruction + job.reconstruction_offset);
          if (sums != nullptr) {
            const auto sum = at.read<T>(sums + job.offset);
            ResidualQuad::for_each([&](int j) { values[j] += weight * widen(sum[j]); });
          }
          ResidualQuad::for_each([&](int j) {
            values[j] -= weight * reconstructed[j];
            finite &= is_finite(values[j]);
          });
          at.write(feedback.pending, values);
        });
    raise_if(!finite, overflow);
  }
};

/// This runs before JudgeStep, which ends the phase that `must_clip` looks at.
struct ClipResiduals : KernelBase {
  Grid<ResidualJob> grid;
  const uint64_t* overflow;
  const float* loss_scale;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const ResidualJob& job = grid.jobs[task.job];
    const FeedbackStatus status = load(job.feedback.status);
    const float scale = loss_scale != nullptr ? load(loss_scale) : status.scale;
    const double safe = job.feedback.safe_magnitude;
    if (safe == 0 || !must_clip(status, load(overflow) != 0, scale)) return;
    for_each_foursome(
        job.dtype, job.entries, task, [&]<class T>(const ResidualQuad& at, T /*zero*/) {
          auto values = at.read<Wide<T>>(job.feedback.settled);
          ResidualQuad::for_each(
              [&](int j) { values[j] = clamp_magnitude(values[j], static_cast<Wide<T>>(safe)); });
          at.write(job.feedback.settled, values);
        });
  }
};

/// One block takes each piece, and accepts or drops its pending step.
struct JudgeStep : KernelBase {
  static constexpr int kThreads = kLanes;
  Grid<ResidualJob> grid;
  const uint64_t* overflow;
  const float* loss_scale;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    if (thread_index() != 0) return;
    FeedbackStatus* at = grid.jobs[own_task(grid).job].feedback.status;
    const FeedbackStatus status = load(at);
    const float scale = loss_scale != nullptr ? load(loss_scale) : status.scale;
    store(at, after_step(status, load(overflow) != 0, scale));
  }
};

}  // namespace atomo::cuda
