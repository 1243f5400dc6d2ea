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

uint64_t hash_of(std::string_view text) { return hash_bytes(std::as_bytes(std::span(text))); }

void require_same_key(Link& link, uint64_t key, FunctionRef<std::string()> describe) {
  const std::span<const uint64_t> hashes = link.gather_number(key ^ hash_of(kVersion));
  const auto odd = std::find_if(hashes.begin(), hashes.end(),
                                [&](uint64_t hash) { return hash != hashes.front(); });
  if (odd == hashes.end()) return;
  const auto rank = odd - hashes.begin();
  const std::vector<std::string> texts =
      link.gather_text(concat("Atomo version: ", kVersion, "\n") + describe());
  const std::string& first = texts.front();
  const std::string& other = texts[rank];
  const size_t position =
      std::mismatch(first.begin(), first.end(), other.begin(), other.end()).first - first.begin();
  throw_together(link, concat("the ranks disagree: rank 0 has ", line_around(first, position),
                              " where rank ", rank, " has ", line_around(other, position),
                              "; all ranks must use the same method, tensors and version"));
}

}  // namespace

void throw_together(Link& link, const std::string& message) {
  try {
    link.gather_number(0);  // No rank may raise, and exit, before all have the texts.
  } catch (const CommunicationError&) {
    // One has exited since. The difference is still the thing to report, but transfers may be in
    // flight, so this is no Disagreement, after which the group could go on.
    throw CommunicationError(message);
  }
  throw Disagreement(message);
}

CallSignature::CallSignature(std::string text) : text_(std::move(text)), hash_(hash_of(text_)) {}

void CallSignature::require_agreement(Link& link) const {
  require_same_key(link, hash_, [&] { return text_; });
}

void require_same_facts(Link& link, const char* operation, std::span<const int64_t> facts,
                        FunctionRef<std::string()> describe) {
  require_same_key(link, hash_of(operation) + hash_bytes(std::as_bytes(facts)),
                   [&] { return concat("operation: ", operation, "\n") + describe(); });
}

}  // namespace atomo
