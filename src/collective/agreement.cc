#include "collective/agreement.h"

#include <algorithm>

#include "atomo/version.h"
#include "core/hash.h"
#include "core/text.h"

namespace atomo {
namespace {

std::string line_around(const std::string& text, size_t position) {
  const size_t begin = position == 0 ? 0 : text.rfind('\n', position - 1) + 1;
  const std::string line = text.substr(begin, text.find('\n', position) - begin);
  return line.empty() ? "nothing more" : quote(line);
}

}  // namespace

Intent::Intent(std::string text)
    : text_(concat("Atomo version: ", kVersion, "\n") + std::move(text)),
      hash_(hash_bytes(std::as_bytes(std::span(text_)))) {}

void Intent::require_agreement(Link& link) const {
  const std::span<const uint64_t> hashes = link.gather_number(hash_);
  const auto odd = std::find_if(hashes.begin(), hashes.end(),
                                [&](uint64_t hash) { return hash != hashes.front(); });
  if (odd == hashes.end()) return;
  const auto rank = odd - hashes.begin();
  const std::vector<std::string> texts = link.gather_text(text_);
  const std::string& first = texts.front();
  const std::string& other = texts[rank];
  const size_t position =
      std::mismatch(first.begin(), first.end(), other.begin(), other.end()).first - first.begin();
  const std::string message =
      concat("the ranks disagree: rank 0 has ", line_around(first, position), " where rank ", rank,
             " has ", line_around(other, position),
             "; all ranks must use the same method, tensors and version");
  try {
    link.gather_number(0);  // No rank may raise, and exit, before all have the texts.
  } catch (const CommunicationError&) {
    // One has exited since. The difference is still the thing to report, but transfers may be in
    // flight, so this is no Disagreement, after which the group could go on.
    throw CommunicationError(message);
  }
  throw Disagreement(message);
}

void require_same_size(Link& link, const char* what, uint64_t size) {
  const std::span<const uint64_t> sizes = link.gather_number(size);
  if (std::count(sizes.begin(), sizes.end(), size) == link.size()) return;
  Intent(concat(what, ": ", size, "\n")).require_agreement(link);
}

}  // namespace atomo
