#include "perf/options.h"

#include <getopt.h>
#include <strings.h>

#include <array>
#include <climits>
#include <cmath>
#include <cstdlib>

#include "perf/environment.h"

namespace atomo::perf {
namespace {

// These flags have no letter, so their codes lie above all letters.
enum LongFlag { kMethod = 256, kSeed, kCodingThreads, kColumns, kBaseline, kCpu, kPort };

constexpr option with_value(const char* name, int code) {
  return {name, required_argument, nullptr, code};
}

constexpr std::array kFlags = {with_value("nthreads", 't'),
                               with_value("ngpus", 'g'),
                               with_value("minbytes", 'b'),
                               with_value("maxbytes", 'e'),
                               with_value("stepbytes", 'i'),
                               with_value("stepfactor", 'f'),
                               with_value("iters", 'n'),
                               with_value("agg_iters", 'm'),
                               with_value("warmup_iters", 'w'),
                               with_value("run_cycles", 'N'),
                               with_value("parallel_init", 'p'),
                               with_value("check", 'c'),
                               with_value("op", 'o'),
                               with_value("datatype", 'd'),
                               with_value("root", 'r'),
                               with_value("blocking", 'z'),
                               with_value("stream_null", 'y'),
                               with_value("timeout", 'T'),
                               with_value("cudagraph", 'G'),
                               with_value("report_cputime", 'C'),
                               with_value("report_timestamps", 'S'),
                               with_value("output_file", 'J'),
                               with_value("average", 'a'),
                               with_value("local_register", 'R'),
                               with_value("cta_policy", 'x'),
                               with_value("device_implementation", 'D'),
                               with_value("device_cta_count", 'V'),
                               with_value("memory", 'M'),
                               with_value("unalign", 'u'),
                               with_value("per_iter_timing", 'I'),
                               with_value("per_iter_skip", 'K'),
                               with_value("method", kMethod),
                               with_value("seed", kSeed),
                               with_value("coding_threads", kCodingThreads),
                               with_value("columns", kColumns),
                               option{"baseline", no_argument, nullptr, kBaseline},
                               option{"cpu", no_argument, nullptr, kCpu},
                               with_value("port", kPort),
                               option{"help", no_argument, nullptr, 'h'},
                               option{}};

// This reads one flag's value, and names the flag in any error.
class FlagValue {
 public:
  FlagValue(int code, const char* text) : text_(text == nullptr ? "" : text) {
    for (const option& flag : kFlags) {
      if (flag.val != code) continue;
      name_ = code < kMethod ? concat("-", static_cast<char>(code), " (--", flag.name, ")")
                             : concat("--", flag.name);
    }
  }

  const std::string& text() const { return text_; }

  [[noreturn]] void reject(const std::string& valid) const {
    refuse(name_, " is ", quote(text_), "; ", valid);
  }

  int64_t number(int64_t least, int64_t most = INT_MAX) const {
    char* end = nullptr;
    const int64_t value = std::strtoll(text_.c_str(), &end, 0);
    if (text_.empty() || *end != '\0' || value < least || value > most) {
      reject(concat("valid: a whole number from ", least, " to ", most));
    }
    return value;
  }

  int64_t bytes(int64_t least) const {
    char* end = nullptr;
    double value = std::strtod(text_.c_str(), &end);
    const bool has_digits = end != text_.c_str();
    while (*end == ' ') ++end;
    const size_t unit = std::string_view("kKmMgG").find(*end);
    if (unit != std::string_view::npos) {
      value *= 1 << (10 * (unit / 2 + 1));
      ++end;
    }
    // As in nccl-tests, 1M, 1MB and 1MiB are all 2^20 bytes.
    const bool has_known_ending = *end == '\0' || strcasecmp(end, "B") == 0 ||
                                  (unit != std::string_view::npos && strcasecmp(end, "iB") == 0);
    if (!has_digits || !has_known_ending || !(value >= least && value <= kMaxEntries)) {
      reject(concat("valid: a size from ", least, " to 1024G, such as 4096, 512K, 64MB or 1GiB"));
    }
    return static_cast<int64_t>(value);
  }

  /// Refuses every value but nccl-tests' default.
  void only(const std::string& usual, const char* reason) const {
    if (text_ != usual) reject(concat("only ", usual, " is valid, since ", reason));
  }

  template <class T>
  std::vector<T> choose(const std::vector<T>& all, const char* (*name_of)(T)) const {
    std::string valid = "valid: ";
    for (const T choice : all) {
      if (text_ == name_of(choice)) return {choice};
      valid += concat(name_of(choice), ", ");
    }
    if (text_ != "all") reject(valid + "all");
    return all;
  }

 private:
  std::string name_;
  std::string text_;
};

void apply(int code, const FlagValue& given, Options& options) {
  switch (code) {
    case 'b':
      options.min_bytes = given.bytes(0);
      break;
    case 'e':
      options.max_bytes = given.bytes(0);
      break;
    case 'i':
      options.step_bytes = given.bytes(1);
      break;
    case 'f':
      options.step_factor = given.number(0, 1 << 20);
      break;
    case 'n':
      options.iterations = given.number(1);
      break;
    case 'm':
      options.calls_per_iteration = given.number(1);
      break;
    case 'w':
      options.warmups = given.number(0);
      break;
    case 'N':
      options.cycles = given.number(0);
      break;
    case 'c':
      options.checks = given.number(0);
      break;
    case 'u':
      options.misalignment = given.number(0);
      break;
    case 'K':
      options.skipped_iterations = given.number(0);
      break;
    case 'I':
      options.per_iteration = given.number(0, 1) != 0;
      break;
    case 'C':
      options.host_time = given.number(0, 1) != 0;
      break;
    case 'S':
      options.timestamps = given.number(0, 1) != 0;
      break;
    case 'a':
      options.average = static_cast<Average>(given.number(0, 3));
      break;
    case 'z':
      options.blocking = static_cast<Blocking>(given.number(0, 3));
      break;
    case 'o':
      options.ops = given.choose<Op>({Op::kSum, Op::kMean}, op_name);
      break;
    case 'd':
      options.dtypes = given.choose<DType>(
          {DType::kFloat16, DType::kFloat32, DType::kFloat64, DType::kBFloat16}, type_name);
      break;
    case 'T': {
      const std::chrono::seconds timeout(given.number(0));
      options.start_timeout = options.communicator.timeout =
          timeout.count() > 0 ? timeout : std::chrono::milliseconds::max();
      break;
    }
    case 'J':
      options.json_path = given.text();
      if (given.text().size() < 5 || strcasecmp(&given.text().end()[-5], ".json") != 0) {
        given.reject("valid: a path that ends in .json");
      }
      break;
    case 'r':  // No collective here has a root, and nccl-tests ignores the flag for these too.
      if (given.text() != "all") given.number(0);
      break;
    case 't':
    case 'g':
      return given.only("1",
                        "each rank is a process: start more with mpirun -np, torchrun or srun");
    case 'p':
      options.parallel_init = given.number(0, 1) != 0;
      break;
    case 'y':
      options.null_stream = given.number(0, 1) != 0;
      break;
    case 'G':
      return given.only("0", "a replayed graph would draw the same random words again");
    case 'R':
      return given.only("0", "payloads travel from Atomo's buffers, and not from these");
    case 'M':
      options.memory_report = given.number(0, 1) != 0;
      break;
    case 'x':
      return given.only("0", "the policy is left to the variable NCCL_CTA_POLICY");
    case 'D':
      return given.only("0", "Atomo uses NCCL's host interface as it comes");
    case 'V':
      return given.only("16", "Atomo uses NCCL's host interface as it comes");
    case kMethod:
      // Each call stands alone, so that its result can be checked.
      options.method = Method(given.text()).without_feedback();
      break;
    case kSeed:
      options.communicator.seed = given.number(0, INT64_MAX);
      break;
    case kCodingThreads:
      options.communicator.threads = static_cast<int>(given.number(1, 4096));
      break;
    case kColumns:
      options.columns = given.number(1);
      break;
    case kBaseline:
      options.baseline = true;
      break;
    case kCpu:
      options.on_host = true;
      break;
    case kPort:
      options.port = static_cast<int>(given.number(1, 65535));
      break;
    default:
      options.help = true;
  }
}

void read_variables(Options& options) {
  if (const std::string least = variable("NCCL_TESTS_MIN_BW"); !least.empty()) {
    char* end = nullptr;
    options.least_bandwidth = std::strtod(least.c_str(), &end);
    if (*end != '\0' || !std::isfinite(*options.least_bandwidth)) {
      refuse("NCCL_TESTS_MIN_BW is ", quote(least), "; valid: a number of GB/s");
    }
  }
  options.device = integer_variable("NCCL_TESTS_DEVICE", -1);
  // To nccl-tests, -1 in either variable means that it is not set.
  if (options.least_bandwidth == -1) options.least_bandwidth.reset();
  if (options.device == -1) options.device.reset();
  options.split = Split::from_environment();
}

}  // namespace

Options parse_options(std::span<char*> arguments) {
  const auto argc = static_cast<int>(arguments.size());
  char** argv = arguments.data();
  std::string letters = ":h";
  for (const option& flag : kFlags) {
    if (flag.has_arg == required_argument && flag.val < kMethod) {
      letters += {static_cast<char>(flag.val), ':'};
    }
  }
  Options options;
  for (int code = 0;
       (code = getopt_long(argc, argv, letters.c_str(), kFlags.data(), nullptr)) >= 0;) {
    if (code == ':') refuse(quote(argv[optind - 1]), " needs a value");
    if (code == '?') {
      refuse("unknown flag ",
             quote(optopt > 0 && optopt < kMethod ? std::string{'-', static_cast<char>(optopt)}
                                                  : argv[optind - 1]),
             "; --help lists the valid ones");
    }
    apply(code, FlagValue(code, optarg), options);
  }
  if (optind < argc) refuse(quote(argv[optind]), " follows no flag; --help lists the valid ones");
  if (options.min_bytes > options.max_bytes) {
    refuse("-b is ", options.min_bytes, " and -e is ", options.max_bytes, "; -b must not pass -e");
  }
  if (options.skipped_iterations >= options.iterations) {
    refuse("-K is ", options.skipped_iterations, "; it must be below -n, ", options.iterations);
  }
  read_variables(options);
  return options;
}

std::string shared_flags(const Options& options) {
  return concat(
      "-b ", options.min_bytes, " -e ", options.max_bytes, " -i ", options.step_bytes, " -f ",
      options.step_factor, " -n ", options.iterations, " -m ", options.calls_per_iteration, " -w ",
      options.warmups, " -N ", options.cycles, " -c ", options.checks, " -d ",
      options.dtypes.size() > 1 ? "all" : type_name(options.dtypes[0]), " -o ",
      options.ops.size() > 1 ? "all" : op_name(options.ops[0]), " -a ",
      static_cast<int>(options.average), " -z ", static_cast<int>(options.blocking), " -I ",
      options.per_iteration, " -y ", options.null_stream, " --method ", options.method.str(),
      " --seed ", options.communicator.seed, " --columns ", options.columns,
      options.baseline ? " --baseline" : "", options.on_host ? " --cpu" : "");
}

const char* usage() {
  return R"(Start one process for each rank, with torchrun --no-python, srun or mpirun.
Flags as in nccl-tests, with their defaults:
  -b, --minbytes SIZE          the first size (32M)
  -e, --maxbytes SIZE          the last size (32M)
  -i, --stepbytes SIZE         added from one size to the next (1M)
  -f, --stepfactor N           multiplies in place of -i, if above 1 (1)
  -d, --datatype TYPE          half, float, double, bfloat16 or all (float)
  -o, --op OP                  sum, avg or all (sum)
  -n, --iters N                timed iterations (20)
  -m, --agg_iters N            calls in an iteration (1)
  -w, --warmup_iters N         untimed iterations, after the one that makes the plan (1)
  -N, --run_cycles N           sweeps over the sizes; 0 is for ever (1)
  -c, --check N                checked calls after each timing (1)
  -a, --average 0|1|2|3        rank 0's time, the mean, the least or the most (1)
  -z, --blocking 0|1|2|3       wait: at the end; for each call, with a barrier or without;
                               for each iteration, with an untimed barrier (0)
  -C, --report_cputime 0|1     report the host's time in the calls (0)
  -I, --per_iter_timing 0|1    add the spread over iterations (0)
  -K, --per_iter_skip N        leave the first iterations out of that spread (0)
  -S, --report_timestamps 0|1  add the time of day (0)
  -u, --unalign N              shift the buffers by N entries (0)
  -y, --stream_null 0|1        use the GPU's default stream (0)
  -M, --memory 0|1             report the memory in use (0)
  -T, --timeout SECONDS        for a silent peer; 0 is none (1800, and 120 at the start)
  -J, --output_file PATH.json  write the results there too
  -r and -p change nothing. -t, -g, -G, -R, -x, -D and -V take their defaults alone.
Variables as in nccl-tests:
  NCCL_TESTS_SPLIT             groups that run side by side, such as "MOD 8" or "AND 0x7"
  NCCL_TESTS_SPLIT_MASK        the same as AND, with a hexadecimal mask
  NCCL_TESTS_DEVICE            the GPU to use (the local rank modulo the number of GPUs)
  NCCL_TESTS_MIN_BW            fail below 0.9 times this mean bus bandwidth, in GB/s
Atomo's own:
  --method METHOD              (qsgd:bits=4)
  --baseline                   time the plain collective too, out of place
  --columns N                  a tensor's columns are gcd(N, count), which spectral sees (1024)
  --coding_threads N           on the CPU (1)
  --seed N                     (0)
  --cpu                        use host memory, as a build without NCCL always does
  --port N                     rank 0's TCP port under torchrun or srun (MASTER_PORT + 1)
)";
}

const char* type_name(DType dtype) {
  constexpr std::array kNames = {"float", "half", "bfloat16", "double"};
  return kNames.at(static_cast<size_t>(dtype));
}

const char* op_name(Op op) { return op == Op::kSum ? "sum" : "avg"; }

}  // namespace atomo::perf
