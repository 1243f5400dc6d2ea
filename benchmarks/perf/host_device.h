#pragma once

#include <unistd.h>

#include <fstream>

#include "codec/cpu_engine.h"
#include "core/text.h"
#include "kernels/cpu/target.h"
#include "perf/device.h"

namespace atomo::perf {

/// What the devices for host memory have in common, whichever transport they use.
class HostDevice : public Device {
 public:
  explicit HostDevice(const char* transport) : transport_(transport) {}

  Facts facts() const final {
    Facts facts;
    facts.address = "0000:00:00";
    facts.name = concat("CPU ", cpu::vector_target());
    facts.transport = transport_;
    facts.setup_bytes = setup_bytes_;
    return facts;
  }
  int64_t used_bytes() const final { return resident_bytes(); }
  Engine& engine() final { return engine_; }

 protected:
  /// The derived class calls this when it has made its communicators.
  void finish_setup() { setup_bytes_ = resident_bytes() - bytes_at_start_; }

 private:
  static int64_t resident_bytes() {
    int64_t mapped_pages = 0;
    int64_t resident_pages = 0;
    std::ifstream("/proc/self/statm") >> mapped_pages >> resident_pages;
    return resident_pages * sysconf(_SC_PAGESIZE);
  }

  const char* transport_;
  int64_t bytes_at_start_ = resident_bytes();
  int64_t setup_bytes_ = 0;
  CpuEngine engine_;
};

}  // namespace atomo::perf
