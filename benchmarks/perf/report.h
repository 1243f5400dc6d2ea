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
  Report(const Options& options, std::span<char*> arguments, Launcher launcher, World& world,
         const Group& group, const Device::Facts& device);

  void note_memory_limit(int64_t largest_size) const;
  void print_heading() const;
  void add(const Case& line, const Result& result);
  /// Returns whether the run has passed.
  bool close();
  /// Saves the lines so far, with the error.
  void close_after_failure(const std::string& error);

 private:
  // The name, the unit and the value are each right-aligned in `width`.
  struct Cell {
    const char* name;
    const char* unit;
    int width;
    std::string value;
  };

  std::vector<Cell> cells(const Case& line, const Result& result) const;
  void open_file();
  void print_settings(const Device::Facts& device) const;
  Json list_devices(World& world, const Group& group, const Device::Facts& device) const;
  Json report_memory() const;
  /// Returns false, with errno set, if the file cannot be written.
  bool write_file(const std::vector<std::string>& errors);
  void print(const std::string& text) const;

  const Options& options_;
  std::string program_;
  int rank_;
  std::unique_ptr<std::FILE, int (*)(std::FILE*)> file_ = {nullptr, std::fclose};
  Json::Members document_;
  std::vector<Json> results_;
  int64_t failed_timings_ = 0;
  int64_t timings_ = 0;
  double bandwidth_sum_ = 0;
  int64_t setup_bytes_;
  int64_t tensor_bytes_ = 0;
  int64_t collective_bytes_ = 0;
};

}  // namespace atomo::perf
