#include "codec/piece_reader.h"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "kernels/cpu/convert.h"

namespace atomo {

const float* PieceReader::read(int64_t first, int64_t count, float* scratch) const {
  if (dtype_ == DType::kFloat32 && header_.exponent == 0) {
    return reinterpret_cast<const float*>(data_) + first;
  }
  cpu::convert_kernels().load(data_ + first * size_of(dtype_), dtype_, count, -header_.exponent,
                              scratch);
  return scratch;
}

void PieceReader::copy(int64_t first, int64_t count, float* to) const {
  const float* values = read(first, count, to);
  if (values != to) std::memcpy(to, values, count * sizeof(float));
}

float PieceReader::normalise(int slack, ThreadPool& pool) {
  const Arena::Frame frame(pool.arena());
  const int64_t tasks = ceil_div(entries_, kTaskEntries);
  auto* maxima = pool.arena().take<double>(tasks);
  pool.run(tasks, [&](int64_t task, Arena& /*arena*/) {
    const int64_t first = task * kTaskEntries;
    maxima[task] = cpu::convert_kernels().max_magnitude(data_ + first * size_of(dtype_), dtype_,
                                                        std::min(kTaskEntries, entries_ - first));
  });
  if (!std::all_of(maxima, maxima + tasks, [](double value) { return std::isfinite(value); })) {
    header_.non_finite = 1;
    return 0;
  }
  const double largest = *std::max_element(maxima, maxima + tasks);
  const int exponent = largest > 0 ? std::ilogb(largest) : -kExponentLimit;
  header_.exponent = std::abs(exponent) > slack ? exponent : 0;
  return static_cast<float>(std::ldexp(largest, -header_.exponent));
}

}  // namespace atomo
