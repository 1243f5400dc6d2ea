#include "perf/report.h"

#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstring>
#include <ctime>
#include <numeric>

namespace atomo::perf {
namespace {

template <class... Values>
std::string printed(const char* format, Values... values) {
  std::array<char, 1024> text = {};
  std::snprintf(text.data(), text.size(), format, values...);
  return text.data();
}

// Prints as many decimals as fit in the width, up to `decimals`.
std::string fitted(double value, size_t width, int decimals = 2) {
  for (; decimals >= 0; --decimals) {
    std::string text = printed("%.*f", decimals, value);
    if (text.size() <= width) return text;
  }
  return printed("%.*e", width >= 7 ? 1 : 0, value);
}

std::string now() {
  const std::time_t time = std::time(nullptr);
  std::array<char, 32> text = {};
  std::strftime(text.data(), text.size(), "%Y-%m-%d %H:%M:%S", std::localtime(&time));
  return text.data();
}

// Results get passed around, so only the variables that bear on them go in.
std::vector<std::string> relevant_variables() {
  std::vector<std::string> kept;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view text = *entry;
    if (text.starts_with("NCCL_") || text.starts_with("CUDA_")) kept.emplace_back(text);
  }
  return kept;
}

// The statistics of -I are in microseconds, and take the slowest rank's time for each iteration.
struct Spread {
  Spread(const Timing& timing, int64_t skipped) : by_rank(timing.iterations) {
    for (std::vector<double>& times : by_rank) {
      all.resize(times.size());
      for (size_t i = 0; i < times.size(); ++i) {
        times[i] *= 1e6;
        all[i] = std::max(all[i], times[i]);
      }
    }
    if (all.empty()) return;
    sorted.assign(all.begin() + skipped, all.end());
    std::sort(sorted.begin(), sorted.end());
    mean = std::accumulate(sorted.begin(), sorted.end(), 0.0) / sorted.size();
    for (const double time : sorted) deviation += (time - mean) * (time - mean) / sorted.size();
    deviation = std::sqrt(deviation);
  }
  double percentile(size_t rank) const { return sorted[(sorted.size() * rank + 99) / 100 - 1]; }
  double variation() const { return 100 * deviation / mean; }

  Json json() const {
    Json::Members members = {{"skipped_iterations", all.size() - sorted.size()},
                             {"min_us", sorted.front()},
                             {"max_us", sorted.back()},
                             {"avg_us", mean},
                             {"p50_us", sorted[sorted.size() / 2]},
                             {"p95_us", percentile(95)},
                             {"p99_us", percentile(99)},
                             {"stdev_us", deviation},
                             {"cv_pct", variation()},
                             {"times_us", all}};
    if (by_rank.size() > 1) members.emplace_back("per_process_max_times_us", by_rank);
    return Json::object(members);
  }

  std::vector<std::vector<double>> by_rank;
  std::vector<double> all;
  std::vector<double> sorted = {0};
  double mean = 0;
  double deviation = 0;
};

const char* redop(const Case& line) {
  return line.collective == Collective::kAllGather ? "none" : op_name(line.op);
}

double microseconds(const Timing& timing, const Options& options) {
  return 1e6 * (options.host_time ? timing.host_seconds : timing.seconds);
}

// nccl-tests prints three digits, in units that are powers of 1,024.
std::string spell_memory(int64_t num_bytes) {
  constexpr std::array kUnits = {"B", "KB", "MB", "GB"};
  auto amount = static_cast<double>(num_bytes);
  size_t unit = 0;
  for (; amount >= 1024 && unit + 1 < kUnits.size(); ++unit) amount /= 1024;
  return printed("%.*f %s", amount < 10 ? 2 : amount < 100 ? 1 : 0, amount, kUnits[unit]);
}

}  // namespace

Report::Report(const Options& options, std::span<char*> arguments, Launcher launcher, World& world,
               const Group& group, const Device::Facts& device)
    : options_(options),
      program_(arguments.front()),
      rank_(world.rank()),
      setup_bytes_(std::max<int64_t>(device.setup_bytes, 0)) {
  program_.erase(0, program_.rfind('/') + 1);
  world.fail_together([&] { open_file(); });
  print_settings(device);
  print(concat("# Ranks ", world.size(), " launcher ", launcher_name(launcher), " transport ",
               device.transport, "\n#\n# Using devices"));
  const bool by_factor = options.step_factor > 1;
  const int64_t step = by_factor ? options.step_factor : options.step_bytes;
  const Json config = Json::object({{"nthreads", 1},
                                    {"ngpus", 1},
                                    {"minimum_bytes", options.min_bytes},
                                    {"maximum_bytes", options.max_bytes},
                                    {by_factor ? "step_factor" : "step_bytes", step},
                                    {"warmup_iters", options.warmups},
                                    {"iterations", options.iterations},
                                    {"aggregated_iterations", options.calls_per_iteration},
                                    {"validation", options.checks},
                                    {"graph", 0},
                                    {"blocking_collectives", options.blocking != Blocking::kNever},
                                    {"per_iter_timing", options.per_iteration},
                                    {"per_iter_skip", options.skipped_iterations},
                                    {"parallel_init", options.parallel_init},
                                    {"devices", list_devices(world, group, device)},
                                    {"method", options.method.str()},
                                    {"launcher", launcher_name(launcher)},
                                    {"transport", device.transport},
                                    {"shared_device", device.shared}});
  document_ = {{"version", 3},
               {"start_time", now()},
               {"args", std::vector<std::string>(arguments.begin(), arguments.end())},
               {"env", relevant_variables()},
               {"nccl_version", device.nccl_version},
               {"config", config}};
}

// Like nccl-tests, this never writes over an earlier run's file.
void Report::open_file() {
  for (int copy = -1; rank_ == 0 && !options_.json_path.empty() && !file_; ++copy) {
    const std::string path = copy < 0 ? options_.json_path : concat(options_.json_path, ".", copy);
    file_.reset(std::fopen(path.c_str(), "wx"));
    if (file_) print("# Writing JSON output to " + path);
    if (!file_ && errno != EEXIST) {
      throw std::runtime_error(concat("-J: cannot write ", path, ": ", std::strerror(errno)));
    }
  }
}

void Report::print_settings(const Device::Facts& device) const {
  const bool by_factor = options_.step_factor > 1;
  print(concat("# atomo version ", kVersion, " method ", options_.method.str(),
               device.nccl_version > 0 ? concat(" nccl-library=", device.nccl_version) : ""));
  print("# Collective test starting: " + program_);
  print(concat("# nThread 1 nGpus 1 minBytes ", options_.min_bytes, " maxBytes ",
               options_.max_bytes,
               " step: ", by_factor ? options_.step_factor : options_.step_bytes,
               by_factor ? "(factor)" : "(bytes)", " warmup iters: ", options_.warmups,
               " iters: ", options_.iterations, " agg iters: ", options_.calls_per_iteration,
               " validation: ", options_.checks, " graph: 0 unalign: ", options_.misalignment));
  if (options_.blocking != Blocking::kNever) {
    constexpr std::array kWaits = {"each call, and then for all ranks", "each call",
                                   "each iteration, and then, untimed, for all ranks"};
    print(concat("# Blocking Enabled: a rank waits for ",
                 kWaits.at(static_cast<size_t>(options_.blocking) - 1)));
  }
  if (options_.per_iteration) {
    print(concat("# Per-Iteration Report: the i_ columns take each iteration's slowest rank, from ",
                 "iteration ", options_.skipped_iterations, " on"));
  }
  if (device.shared) {
    print(
        "# Ranks share a GPU and take turns on it. The checks and byte counts hold, but the times "
        "show no speed.");
  }
}

void Report::note_memory_limit(int64_t largest_size) const {
  print(concat("#\n# Reducing maxBytes to ", largest_size, ", a quarter of a rank's GPU memory"));
}

Json Report::list_devices(World& world, const Group& group, const Device::Facts& device) const {
  struct Record {
    int colour;
    int process;
    int device;
    std::array<char, 256> host, address, name;
  };
  Record own = {group.colour, getpid(), device.number, {}, {}, {}};
  host_name().copy(own.host.data(), own.host.size() - 1);
  device.address.copy(own.address.data(), own.address.size() - 1);
  device.name.copy(own.name.data(), own.name.size() - 1);
  std::vector<Json> devices;
  for (const Record& record : world.all_gather(own)) {
    const auto rank = static_cast<int>(devices.size());
    print(printed("#  Rank %2d Group %2d Pid %6d on %10s device %2d [%s] %s", rank, record.colour,
                  record.process, record.host.data(), record.device, record.address.data(),
                  record.name.data()));
    devices.push_back(Json::object({{"rank", rank},
                                    {"group", record.colour},
                                    {"pid", record.process},
                                    {"hostname", record.host.data()},
                                    {"device", record.device},
                                    {"device_hex", record.address.data()},
                                    {"device_info", record.name.data()}}));
  }
  return devices;
}

std::vector<Report::Cell> Report::cells(const Case& line, const Result& result) const {
  std::vector<Cell> row = {{"size", "(B)", 10, concat(line.num_bytes())},
                           {"count", "(elements)", 12, concat(line.count())},
                           {"type", "", 8, type_name(line.dtype)},
                           {"redop", "", 6, redop(line)},
                           {"root", "", 6, "-1"}};
  const auto add = [&](const char* name, const char* unit, int width, double value,
                       int decimals = 2) {
    row.push_back({name, unit, width, fitted(value, width, decimals)});
  };
  for (const Timing* timing : {&result.out_of_place, &result.in_place}) {
    add(options_.host_time ? "cputime" : "time", "(us)", 7, microseconds(*timing, options_));
    add("algbw", "(GB/s)", 6, line.algorithm_bandwidth(timing->seconds));
    add("busbw", "(GB/s)", 6, line.bus_bandwidth(timing->seconds));
    row.push_back({"#wrong", "", 6, timing->wrong ? concat(*timing->wrong) : "N/A"});
    if (!options_.per_iteration) continue;
    const Spread spread(*timing, options_.skipped_iterations);
    add("i_min", "(us)", 7, spread.sorted.front());
    add("i_max", "(us)", 7, spread.sorted.back());
    add("i_p99", "(us)", 7, spread.percentile(99));
    add("i_cv%", "(%)", 7, spread.variation());
  }
  if (options_.timestamps) row.push_back({"timestamp", "%Y-%m-%d %H:%M:%S", 19, now()});
  add("ratio", "", 6, result.ratio);
  row.push_back(
      {"relerr", "", 6, result.relative_error ? fitted(*result.relative_error, 6, 4) : "N/A"});
  if (options_.baseline) {
    const Timing plain = result.plain.value_or(Timing{});
    add("plain", "(us)", 7, microseconds(plain, options_));
    add("plainbw", "(GB/s)", 7, line.bus_bandwidth(plain.seconds));
    add("speedup", "", 7, plain.seconds / result.out_of_place.seconds);
  }
  return row;
}

void Report::print_heading() const {
  const int half = options_.per_iteration ? 69 : 33;
  print(printed("#\n#%49s%*s%*s", "", half / 2 + 7, "out-of-place", half - 2, "in-place"));
  std::string names;
  std::string units;
  for (const Cell& cell :
       cells({Collective::kAllReduce, DType::kFloat32, Op::kSum, {}, 0, 1}, {})) {
    names += printed("  %*s", cell.width, cell.name);
    units += printed("  %*s", cell.width, cell.unit);
  }
  names[0] = units[0] = '#';
  print(names + '\n' + units);
}

void Report::add(const Case& line, const Result& result) {
  std::string text;
  for (const Cell& cell : cells(line, result))
    text += printed("  %*s", cell.width, cell.value.c_str());
  print(text);

  Json::Members members = {{"size", line.num_bytes()},
                           {"count", line.count()},
                           {"type", type_name(line.dtype)},
                           {"redop", redop(line)},
                           {"root", "    -1"}};
  const auto add = [&](const char* name, const char* spread_name, const Timing& timing) {
    members.emplace_back(
        name,
        Json::object({{options_.host_time ? "cpu_time" : "time", microseconds(timing, options_)},
                      {"alg_bw", line.algorithm_bandwidth(timing.seconds)},
                      {"bus_bw", line.bus_bandwidth(timing.seconds)},
                      {"nwrong", timing.wrong}}));
    if (!options_.per_iteration) return;
    members.emplace_back(spread_name, Spread(timing, options_.skipped_iterations).json());
  };
  add("out_of_place", "out_of_place_per_iter", result.out_of_place);
  add("in_place", "in_place_per_iter", result.in_place);
  members.insert(members.end(), {{"actual_iterations", options_.iterations},
                                 {"experiment_name", ""},
                                 {"ratio", result.ratio},
                                 {"relative_error", result.relative_error},
                                 {"wire_bytes", result.per_call.wire_bytes},
                                 {"encode_us", 1e6 * result.per_call.encode_seconds},
                                 {"exchange_us", 1e6 * result.per_call.exchange_seconds},
                                 {"decode_us", 1e6 * result.per_call.decode_seconds}});
  if (result.plain) add("plain", "plain_per_iter", *result.plain);
  if (file_) results_.push_back(Json::object(members));

  for (const Timing* timing : {&result.out_of_place, &result.in_place}) {
    failed_timings_ += timing->wrong.value_or(0) > 0 ? 1 : 0;
    bandwidth_sum_ += line.bus_bandwidth(timing->seconds);
    ++timings_;
  }
  tensor_bytes_ = std::max(tensor_bytes_, result.tensor_bytes);
  collective_bytes_ = std::max(collective_bytes_, result.used_bytes - result.tensor_bytes);
}

Json Report::report_memory() const {
  print(concat(options_.on_host ? "# Host memory usage    : " : "# GPU memory usage     : ",
               "Initialization ", spell_memory(setup_bytes_), " | User-Allocated ",
               spell_memory(tensor_bytes_), " | Collective ", spell_memory(collective_bytes_),
               " | Total  ", spell_memory(setup_bytes_ + tensor_bytes_ + collective_bytes_)));
  return Json::object({{"initialization_bytes", setup_bytes_},
                       {"user_allocated_bytes", tensor_bytes_},
                       {"collective_bytes", collective_bytes_}});
}

bool Report::close() {
  const double bandwidth = bandwidth_sum_ / timings_;
  const bool right = failed_timings_ == 0;
  const bool judged = options_.least_bandwidth.has_value();
  const bool fast = bandwidth >= 0.9 * options_.least_bandwidth.value_or(0);
  print(concat("# Out of bounds values : ", failed_timings_, right ? " OK" : " FAILED"));
  print(concat("# Avg bus bandwidth    : ", bandwidth, " ", !judged ? "" : fast ? "OK" : "FAILED"));
  print("#\n# Collective test concluded: " + program_);
  document_.insert(
      document_.end(),
      {{"out_of_bounds", Json::object({{"count", failed_timings_}, {"okay", right}})},
       {"average_bus_bandwidth",
        Json::object({{"bandwidth", bandwidth}, {"okay", judged ? Json(fast) : "unchecked"}})}});
  if (options_.memory_report) document_.emplace_back("memory", report_memory());
  print("#");
  if (!write_file({})) {
    throw std::runtime_error(concat("-J: cannot write the results: ", std::strerror(errno)));
  }
  return right && (fast || rank_ != 0);
}

void Report::close_after_failure(const std::string& error) { write_file({error}); }

bool Report::write_file(const std::vector<std::string>& errors) {
  if (!file_) return true;
  document_.insert(document_.end(),
                   {{"results", results_}, {"errors", errors}, {"end_time", now()}});
  const bool written =
      std::fputs((Json::object(document_).text() + '\n').c_str(), file_.get()) >= 0;
  return std::fclose(file_.release()) == 0 && written;
}

void Report::print(const std::string& text) const {
  if (rank_ != 0) return;
  std::puts(text.c_str());
  std::fflush(stdout);
}

}  // namespace atomo::perf
