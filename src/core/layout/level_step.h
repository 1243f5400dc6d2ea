#pragma once

#include "core/layout/quantised.h"

namespace atomo {

/// How every decoder turns a block's codes into values. The distance between the levels of a tiny
/// scale would be a coarse denormal, or zero, so it is taken higher and each value brought back.
struct LevelStep {
  float size;
  float shrink;

  ATOMO_HD static LevelStep of(const QuantisedLayout& layout, float scale, float weight) {
    if (scale < 0x1p-64F) return {layout.step(scale * 0x1p64F, weight), 0x1p-64F};
    return {layout.step(scale, weight), 1};
  }
  ATOMO_HD float value(const QuantisedLayout& layout, uint32_t code) const {
    return layout.value(code, size) * shrink;
  }
};

}  // namespace atomo
