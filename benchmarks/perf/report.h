#pragma once

#include <cstdio>
#include <span>

#include "perf/json.h"
#include "perf/measure.h"

namespace atomo::perf {

/// Prints nccl-tests' table and writes its JSON, with Atomo's columns and keys after the usual
/// ones. All ranks keep one, and only rank 0's writes anything.
class Report {
 public:
  Report(const Options& options, std::span<char*> arguments, const Device::Facts& device);

  void add(const Case& line, const Result& result);
  /// Returns whether the run has passed.
  bool close();

 private:
  // A name, a unit and a value, each right-aligned in `width`.
  struct Cell {
    const char* name;
    const char* unit;
    int width;
    std::string value;
  };

  std::vector<Cell> cells(const Case& line, const Result& result) const;
  Json list_devices(const Device::Facts& device) const;
  void print_heading() const;
  void print(const std::string& text) const;

  const Options& options_;
  std::string program_;
  int rank_ = 0;
  std::unique_ptr<std::FILE, int (*)(std::FILE*)> file_ = {nullptr, std::fclose};
  Json::Members document_;
  std::vector<Json> results_;
  int64_t failed_timings_ = 0;
  int64_t timings_ = 0;
  double bandwidth_sum_ = 0;
};

}  // namespace atomo::perf
