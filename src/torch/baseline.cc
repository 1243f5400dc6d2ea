#include "torch/baseline.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <limits>

#include "torch/tensors.h"

namespace atomo::adapter {
namespace {

// A report has these rows, with a column for each layer. A last checksum is 1 on a rank that
// trains.
constexpr int64_t kChecksums = 0;
constexpr int64_t kFactors = 1;

// Factors travel as whole multiples of 2^-32, less 1, so that their sum is exact on any processor.
constexpr double kFactorUnit = 0x1p32;
constexpr double kLargestFactor = 1024;

at::Tensor flat_reals(const at::Tensor& flat) {
  return flat.is_complex() ? at::view_as_real(flat).view({-1}) : flat;
}

// The next two take a number on the device. Only the CPU can read it without a wait, and save a
// pass.

void scale_by(const at::Tensor& values, const at::Tensor& factor) {
  if (!values.is_cpu() || factor.item<double>() != 1) values.mul_(factor);
}

// Adding a negative zero changes no bit of any number.
void clear_if(const at::Tensor& values, const at::Tensor& condition) {
  if (!values.is_cpu()) {
    values.masked_fill_(condition, -0.0);
  } else if (condition.item<bool>()) {
    values.fill_(-0.0);
  }
}

// A checksum is the sum of fold(fold(word) * (2 * index + 1) * kMixer), where `fold` xors the high
// half into the low one. A plain sum would miss a permutation, or a doubling of many float64s.
// Each term is a bijection of its word, and zeros give 0.
constexpr int64_t kMixer = 0x61C8864680B583EB;  // This is 2^64 over the golden ratio squared, odd.

at::Tensor checksum_on_cpu(const at::Tensor& words) {
  const auto fold = [](uint64_t word) { return word ^ (word >> 32); };
  const int64_t* const data = words.const_data_ptr<int64_t>();
  const int64_t count = words.numel();
  uint64_t sum = 0;
  uint64_t weight = kMixer;
  for (int64_t i = 0; i < count; ++i, weight += 2 * uint64_t{kMixer}) {
    sum += fold(fold(static_cast<uint64_t>(data[i])) * weight);
  }
  return at::full({}, static_cast<int64_t>(sum), words.options());
}

at::Tensor checksum_on_device(const at::Tensor& words) {
  constexpr int64_t kWordsAtOnce = int64_t{1} << 22;  // The two temporaries take 64 MiB at most.
  const auto fold = [](const at::Tensor& terms) {
    const at::Tensor halves = terms.view(at::kInt).view({-1, 2});
    halves.select(1, 0).bitwise_xor_(halves.select(1, 1));
  };
  at::Tensor sum = at::zeros({}, words.options());
  for (int64_t first = 0; first < words.numel(); first += kWordsAtOnce) {
    const int64_t end = std::min(first + kWordsAtOnce, words.numel());
    const at::Tensor terms = words.slice(0, first, end).clone();
    fold(terms);
    terms.mul_(at::arange(2 * first + 1, 2 * end, 2, words.options())).mul_(kMixer);
    fold(terms);
    sum.add_(terms.sum());
  }
  return sum;
}

at::Tensor checksum_of(const at::Tensor& words) {
  return words.is_cpu() ? checksum_on_cpu(words) : checksum_on_device(words);
}

}  // namespace

EarlierGradient::EarlierGradient(const at::Tensor& parameter, const at::Tensor& gradient) {
  const auto count = static_cast<int64_t>(gradient.nbytes() / sizeof(int64_t) + 1);
  words = at::empty({count}, gradient.options().dtype(at::kLong));
  words.select(0, count - 1).zero_();
  const at::Tensor flat = words.view(at::kByte)
                              .narrow(0, 0, static_cast<int64_t>(gradient.nbytes()))
                              .view(gradient.scalar_type());
  shaped = parameter.is_non_overlapping_and_dense()
               ? flat.as_strided(parameter.sizes(), parameter.strides())
               : flat.view(parameter.sizes());
  shaped.copy_(gradient);
  reals = flat_reals(flat);
}

void EarlierGradient::fit(const at::Tensor& gradient) {
  const at::Tensor wide = shaped.to(at::promote_types(shaped.scalar_type(), at::kFloat));
  const auto dot = [&](const at::Tensor& other) { return at::real(wide.conj().mul(other).sum()); };
  const at::Tensor found = dot(gradient).div(dot(wide)).to(at::kDouble).nan_to_num_(0, 0, 0);
  if (factor.defined()) found.masked_fill_(factor.eq(0), 0);
  factor = found.clamp_(-kLargestFactor, kLargestFactor);
}

Baseline::Baseline(at::Tensor bucket, int64_t columns, bool training)
    : bucket_(std::move(bucket)), columns_(columns), training_(training) {}

void Baseline::set(int64_t layer, int64_t first, EarlierGradient earlier) {
  at::Tensor in_bucket = bucket_.narrow(0, first, earlier.reals.numel());
  parts_.push_back({layer % columns_, std::move(in_bucket), std::move(earlier)});
}

at::Tensor Baseline::report() const {
  at::Tensor own = at::zeros({2, columns_ + 1}, bucket_.options().dtype(at::kLong));
  if (training_) own[kChecksums][columns_].fill_(1);
  for (const auto& [column, in_bucket, earlier] : parts_) {
    own[kChecksums][column].add_(checksum_of(earlier.words));
    if (earlier.factor.defined()) {
      own[kFactors][column].copy_(earlier.factor.sub(1).mul_(kFactorUnit));
    }
  }
  return own.view({-1});
}

void Baseline::subtract(const at::Tensor& reports) {
  if (parts_.empty()) return;
  using Limits = std::numeric_limits<int64_t>;
  const at::Tensor rows = reports.view({-1, 2, columns_ + 1});
  const at::Tensor checksums = rows.select(1, kChecksums);
  const at::Tensor joined = checksums.narrow(1, columns_, 1).eq(0);
  training_ranks_ = checksums.select(1, columns_).sum().to(at::kDouble);

  const at::Tensor least = checksums.masked_fill(joined, Limits::max()).amin(0);
  const at::Tensor most = checksums.masked_fill(joined, Limits::min()).amax(0);
  const at::Tensor factors = rows.select(1, kFactors).sum(0).to(at::kDouble);
  factors.div_(training_ranks_).div_(kFactorUnit).add_(1);
  // A rank that has no earlier gradient reports a checksum of 0.
  const at::Tensor unshared = least.ne(most).logical_or_(most.eq(0)).logical_or_(factors.eq(0));
  for (const auto& [column, in_bucket, earlier] : parts_) {
    scale_by(earlier.reals, factors[column]);
    clear_if(earlier.reals, unshared[column]);
    in_bucket.sub_(earlier.reals);
  }
}

void Baseline::subtract(Reducer& reducer) {
  const at::Tensor own = report();
  const at::Tensor reports = at::empty({reducer.size(), own.numel()}, own.options());
  reducer.gather_equal({bytes_of(own), own.nbytes()}, bytes_of(reports));
  subtract(reports);
}

void Baseline::add_back(int divisor) {
  if (parts_.empty()) return;
  // A rank that has joined gives zeros, and so no share of the baseline.
  const at::Tensor share = training_ranks_.div(at::full_like(training_ranks_, divisor));
  for (const auto& [column, in_bucket, earlier] : parts_) {
    scale_by(earlier.reals, share);
    in_bucket.add_(earlier.reals);
  }
}

}  // namespace atomo::adapter
