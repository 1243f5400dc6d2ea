#include "shim/fibres.h"

#include <sanitizer/asan_interface.h>

#include <algorithm>
#include <array>
#include <boost/context/detail/fcontext.hpp>
#include <boost/context/protected_fixedsize_stack.hpp>
#include <cstring>
#include <memory>
#include <new>
#include <unordered_set>
#include <vector>

#include "core/text.h"

namespace atomo::shim {

thread_local constinit Place place = {};

namespace {

// Boost's fiber class tells the address sanitizer of a switch only on ucontext, which makes a
// system call each time. So this uses the layer below it, and tells the sanitizer itself.
namespace context = boost::context::detail;

constexpr int kLanes = 32;
constexpr size_t kSectorBytes = 32;
constexpr size_t kStackBytes = size_t{128} << 10;

enum class Stop { kShuffle, kBarrier, kEnd };

struct Fibre {
  context::fcontext_t resume = nullptr;
  const void* stack_bottom = nullptr;
  size_t stack_bytes = 0;
};

// Visits 0 to count - 1, each once.
struct Turns {
  int64_t count = 1;
  int64_t first = 0;
  bool descending = false;

  int operator[](int64_t turn) const {
    const int64_t index = first + turn < count ? first + turn : first + turn - count;
    return static_cast<int>(descending ? count - 1 - index : index);
  }
};

class Machine {
 public:
  Machine() = default;
  Machine(const Machine&) = delete;
  Machine& operator=(const Machine&) = delete;
  ~Machine() {
    for (boost::context::stack_context& stack : stacks_) {
      ASAN_UNPOISON_MEMORY_REGION(static_cast<char*>(stack.sp) - kStackBytes, kStackBytes);
      allocator_.deallocate(stack);
    }
  }

  std::string run(const Kernel& kernel, Setting setting, Counts& counts) {
    kernel_ = &kernel;
    setting_ = setting;
    counts_ = &counts;
    known_ = {};
    fault_.clear();
    const Order order = setting.order;
    uint64_t seed = setting.seed;
    const auto turns = [&](int64_t count) -> Turns {
      if (order != Order::kVaried) return {count, 0, order == Order::kDescending};
      seed = seed * 6364136223846793005ULL + 1442695040888963407ULL;
      return {count, static_cast<int64_t>(seed >> 33) % count, (seed >> 32 & 1) != 0};
    };
    while (std::ssize(fibres_) < kernel.threads) add_fibre();
    static constexpr std::align_val_t kAlignment{16};
    const auto release = [](void* memory) { ::operator delete(memory, kAlignment); };
    const std::unique_ptr<void, decltype(release)> shared(
        ::operator new(kernel.shared_bytes, kAlignment), release);
    shared_ = shared.get();

    const Turns blocks = turns(kernel.blocks);
    for (int64_t turn = 0; turn < kernel.blocks && fault_.empty(); ++turn) {
      std::memset(shared_, 0xff, kernel.shared_bytes);
      warps_ = turns(kernel.threads / kLanes);
      lanes_ = turns(kLanes);
      warp_turn_ = lane_turn_ = 0;
      place.block = blocks[turn];
      switch_to(host_, next_fibre());
      counts.sector_bytes += std::ssize(sectors_) * int64_t{kSectorBytes};
      if (!sectors_.empty()) sectors_.clear();
    }
    // Fibres that were left in the middle of the kernel start afresh.
    if (!fault_.empty()) {
      for (size_t index = 0; index < fibres_.size(); ++index) restart(index);
    }
    return fault_;
  }

  void stop(Stop why) {
    Fibre& self = fibres_[place.thread];
    if (lane_turn_ == 0) warp_stop_ = why;
    if (why != warp_stop_) return abandon(self, "the lanes of a warp wait at different places");
    if (++lane_turn_ == kLanes) {
      lane_turn_ = 0;
      if (why == Stop::kShuffle) {
        parity_ ^= 1;
      } else {
        if (warp_turn_ == 0) block_stop_ = why;
        if (why != block_stop_) return abandon(self, "only a part of a block reaches a barrier");
        if (++warp_turn_ == warps_.count) {
          warp_turn_ = 0;
          if (why == Stop::kEnd) return switch_to(self, host_);
        }
      }
    }
    switch_to(self, next_fibre());
  }

  Parcel* parcels() { return parcels_[parity_].data(); }

  bool admit(uintptr_t address, size_t num_bytes, size_t alignment, bool write) {
    const Allocation* found = known_.data();
    const Allocation* const end = found + known_.size();
    while (found != end && !found->holds(address, num_bytes)) ++found;
    if (found == end) found = &(known_[evictions_++ % known_.size()] = find_allocation(address));
    if (!found->holds(address, num_bytes) || found->device != setting_.device) {
      return refuse_access(num_bytes, write, "outside the device's allocations");
    }
    if ((address & (alignment - 1)) != 0) return refuse_access(num_bytes, write, "misaligned");
    const auto count = static_cast<int64_t>(num_bytes);
    if (setting_.count_sectors) touch_sectors(address, num_bytes, write);
    if (found->watched) {
      (write ? counts_->watched_bytes_written : counts_->watched_bytes_read) += count;
    }
    return true;
  }

 private:
  static void start(context::transfer_t from) {
    auto& machine = *static_cast<Machine*>(from.data);
    machine.arrive(from, nullptr);
    for (;;) {
      machine.kernel_->body(machine.shared_);
      machine.stop(Stop::kEnd);
    }
  }

  void add_fibre() {
    stacks_.push_back(allocator_.allocate());
    fibres_.emplace_back();
    restart(fibres_.size() - 1);
  }

  void restart(size_t index) {
    char* bottom = static_cast<char*>(stacks_[index].sp) - kStackBytes;
    ASAN_UNPOISON_MEMORY_REGION(bottom, kStackBytes);
    // Tops at equal offsets within a page would all fall in the same sets of the cache.
    const size_t size = kStackBytes - index % 32 * 384;
    fibres_[index] = {context::make_fcontext(bottom + size, size, start), bottom, kStackBytes};
  }

  Fibre& next_fibre() {
    place.thread = warps_[warp_turn_] * kLanes + lanes_[lane_turn_];
    return fibres_[place.thread];
  }

  void switch_to(Fibre& self, Fibre& next) {
    void* fake_stack = nullptr;
    left_ = &self;
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_start_switch_fiber(&fake_stack, next.stack_bottom, next.stack_bytes);
#endif
    arrive(context::jump_fcontext(next.resume, this), fake_stack);
  }

  void arrive(context::transfer_t from, [[maybe_unused]] void* fake_stack) {
    left_->resume = from.fctx;
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_finish_switch_fiber(fake_stack, &left_->stack_bottom, &left_->stack_bytes);
#endif
  }

  [[gnu::noinline]] void touch_sectors(uintptr_t address, size_t num_bytes, bool write) {
    for (const uintptr_t end : {address, address + num_bytes - 1}) {
      sectors_.insert(end / kSectorBytes * 2 + (write ? 1 : 0));
    }
  }

  void record(const std::string& what) {
    if (fault_.empty())
      fault_ = concat("block ", place.block, ", thread ", place.thread, ": ", what);
  }

  [[gnu::noinline]] bool refuse_access(size_t num_bytes, bool write, const char* why) {
    record(concat(write ? "a write of " : "a read of ", num_bytes, " bytes is ", why));
    return false;
  }

  [[gnu::noinline]] void abandon(Fibre& self, const char* why) {
    record(why);
    switch_to(self, host_);
  }

  boost::context::protected_fixedsize_stack allocator_{kStackBytes};
  std::vector<boost::context::stack_context> stacks_;
  std::vector<Fibre> fibres_;
  Fibre host_;
  Fibre* left_ = nullptr;

  const Kernel* kernel_ = nullptr;
  void* shared_ = nullptr;
  Setting setting_ = {};
  std::unordered_set<uintptr_t> sectors_;  // Of this block, with a bit for writing.
  Counts* counts_ = nullptr;
  std::array<Allocation, 6> known_;
  size_t evictions_ = 0;
  std::string fault_;

  Turns warps_;
  Turns lanes_;
  int warp_turn_ = 0;
  int lane_turn_ = 0;
  Stop warp_stop_ = Stop::kEnd;
  Stop block_stop_ = Stop::kEnd;
  // Two sets, since the first lane gives its next value before the last has read this one.
  std::array<std::array<Parcel, kLanes>, 2> parcels_ = {};
  int parity_ = 0;
};

thread_local constinit Machine* running = nullptr;

}  // namespace

std::string run(const Kernel& kernel, Setting setting, Counts& counts) {
  thread_local Machine machine;
  running = &machine;
  return machine.run(kernel, setting, counts);
}

void barrier() { running->stop(Stop::kBarrier); }

Parcel* parcels() { return running->parcels(); }

void exchange() { running->stop(Stop::kShuffle); }

bool admit(const void* pointer, size_t num_bytes, size_t alignment, bool write) {
  return running->admit(reinterpret_cast<uintptr_t>(pointer), num_bytes, alignment, write);
}

}  // namespace atomo::shim
