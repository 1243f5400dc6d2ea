#include "perf/options.h"

#include <getopt.h>

#include <array>
#include <climits>
#include <cstdlib>

#include "core/text.h"

namespace atomo::perf {
namespace {

// Flags with no letter.
enum LongFlag { kMethod = 256, kSeed, kCodingThreads, kColumns, kBaseline };

constexpr option valued(const char* name, int code) {
  return {name, required_argument, nullptr, code};
}

constexpr std::array kFlags = {valued("nthreads", 't'),
                               valued("ngpus", 'g'),
                               valued("minbytes", 'b'),
                               valued("maxbytes", 'e'),
                               valued("stepbytes", 'i'),
                               valued("stepfactor", 'f'),
                               valued("iters", 'n'),
                               valued("agg_iters", 'm'),
                               valued("warmup_iters", 'w'),
                               valued("run_cycles", 'N'),
                               valued("parallel_init", 'p'),
                               valued("check", 'c'),
                               valued("op", 'o'),
                               valued("datatype", 'd'),
                               valued("root", 'r'),
                               valued("blocking", 'z'),
                               valued("stream_null", 'y'),
                               valued("timeout", 'T'),
                               valued("cudagraph", 'G'),
                               valued("report_cputime", 'C'),
                               valued("report_timestamps", 'S'),
                               valued("output_file", 'J'),
                               valued("average", 'a'),
                               valued("local_register", 'R'),
                               valued("cta_policy", 'x'),
                               valued("device_implementation", 'D'),
                               valued("device_cta_count", 'V'),
                               valued("memory", 'M'),
                               valued("unalign", 'u'),
                               valued("per_iter_timing", 'I'),
                               valued("per_iter_skip", 'K'),
                               valued("method", kMethod),
                               valued("seed", kSeed),
                               valued("coding_threads", kCodingThreads),
                               valued("columns", kColumns),
                               option{"baseline", no_argument, nullptr, kBaseline},
                               option{"help", no_argument, nullptr, 'h'},
                               option{}};

// One flag and its value.
class Given {
 public:
  Given(int code, const char* text) : text_(text == nullptr ? "" : text) {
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
    const size_t unit = std::string_view("kKmMgG").find(*end);
    if (unit != std::string_view::npos) {
      value *= 1 << (10 * (unit / 2 + 1));
      ++end;
    }
    if (!has_digits || *end != '\0' || !(value >= least && value <= kMaxEntries)) {
      reject(concat("valid: a size from ", least, " to 1024G, such as 4096, 512K, 64M or 1G"));
    }
    return static_cast<int64_t>(value);
  }

  /// For a flag of which only nccl-tests' default applies.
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

void apply(int code, const Given& given, Options& options) {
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
      options.step_factor = given.number(1, 1 << 20);
      break;
    case 'n':
      options.iterations = given.number(1);
      break;
    case 'm':
      options.calls_an_iteration = given.number(1);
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
      options.communicator.timeout =
          timeout.count() > 0 ? timeout : std::chrono::milliseconds::max();
      break;
    }
    case 'J':
      if (!given.text().ends_with(".json")) given.reject("valid: a path that ends in .json");
      options.json_path = given.text();
      break;
    case 'r':  // No collective here has a root, and nccl-tests ignores the flag for these too.
      if (given.text() != "all") given.number(0);
      break;
    case 't':
    case 'g':
      return given.only("1", "each rank is a process: start more with mpirun -np");
    case 'p':
      return given.only("0", "each rank is a process, and they all start at once");
    case 'y':
      return given.only("0", "the programs use a stream of their own");
    case 'G':
      return given.only("0", "a replayed graph would draw the same random words again");
    case 'R':
      return given.only("0", "payloads travel from Atomo's buffers, and not from these");
    case 'M':
      return given.only("0", "memory is not reported");
    case 'x':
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
    default:
      options.help = true;
  }
}

}  // namespace

Options parse_options(int argc, char** argv) {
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
    apply(code, Given(code, optarg), options);
  }
  if (optind < argc) refuse(quote(argv[optind]), " follows no flag; --help lists the valid ones");
  if (options.min_bytes > options.max_bytes) {
    refuse("-b is ", options.min_bytes, " and -e is ", options.max_bytes, "; -b must not pass -e");
  }
  if (options.skipped_iterations >= options.iterations) {
    refuse("-K is ", options.skipped_iterations, "; it must be below -n, ", options.iterations);
  }
  if (const char* least = std::getenv("NCCL_TESTS_MIN_BW")) {
    char* end = nullptr;
    options.least_bandwidth = std::strtod(least, &end);
    if (end == least || *end != '\0')
      refuse("NCCL_TESTS_MIN_BW is ", quote(least), "; valid: a number of GB/s");
  }
  return options;
}

const char* usage() {
  return R"(Flags as in nccl-tests, with their defaults:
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
  -I, --per_iter_timing 0|1    add the spread over iterations; implies -z 3 (0)
  -K, --per_iter_skip N        leave the first iterations out of that spread (0)
  -S, --report_timestamps 0|1  add the time of day (0)
  -u, --unalign N              shift the buffers by N entries (0)
  -T, --timeout SECONDS        for a silent peer; 0 is none (1800)
  -J, --output_file PATH.json  write the results there too
  -r is ignored. -t, -g, -p, -y, -G, -R, -M, -x, -D and -V take their defaults alone.
Atomo's own:
  --method METHOD              (qsgd:bits=4)
  --baseline                   time the plain collective too, out of place
  --columns N                  a tensor's columns are gcd(N, count), which spectral sees (1024)
  --coding_threads N           on the CPU (1)
  --seed N                     (0)
)";
}

const char* type_name(DType dtype) {
  constexpr std::array kNames = {"float", "half", "bfloat16", "double"};
  return kNames.at(static_cast<size_t>(dtype));
}

const char* op_name(Op op) { return op == Op::kSum ? "sum" : "avg"; }

}  // namespace atomo::perf
