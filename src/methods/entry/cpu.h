// `fourier` codes its coefficients with these parts of the `entry` coder.
#pragma once

#include <span>

#include "codec/piece_reader.h"
#include "core/philox.h"
#include "kernels/cpu/quantise.h"
#include "methods/entry/layout.h"

namespace atomo {

/// Returns how many entries it drew. The source's peak, `largest`, must lie within 2^+-40.
uint32_t sample_entries(const EntryLayout& layout, const PieceReader& source, float largest,
                        const PieceRng& rng, ThreadPool& pool, SampledEntry* out);

/// These implement LossyCoder's `add` and `validate_body` for an `entry` payload.
void add_entries(const std::byte* payload, cpu::Range range, float weight, float* sum);
size_t validate_entries(const EntryLayout& layout, std::span<const std::byte> bytes);

}  // namespace atomo
