#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <vector>

#include "codec/coder.h"
#include "collective/link.h"

namespace atomo {

/// One call of a collective. The input and the output may be the same memory.
struct Step {
  const std::byte* input = nullptr;
  std::byte* output = nullptr;
  uint64_t seed = 0;
  uint64_t steps_taken = 0;
  Combine combine;
  bool measure = false;      ///< The coding error is sampled in this call.
  bool may_overlap = false;  ///< The next call may go on once this one has sent all.
};

/// Refers to what all rounds of a reducer share.
struct RoundContext {
  Link& link;
  FeedbackStep& feedback_step;
  bool may_measure;
};

/// A share of a collective: pieces that are coded and moved together. It runs in stages, each of
/// which waits for the transfer that the one before started, so that other rounds can use the gaps.
class Round {
 public:
  virtual ~Round() = default;

  virtual int stages() const = 0;
  virtual void advance(int stage, const Step& step, Lane& lane) = 0;

  /// Returns the pieces that this rank codes.
  const std::vector<Piece>& pieces() const { return pieces_; }
  /// Returns the size of each piece's payload, as this rank last coded its input.
  std::span<const size_t> payload_bytes() const { return payload_bytes_; }
  /// Adds the last call's payload bytes to their parameters' entries.
  virtual void count_payloads(std::span<uint64_t> by_parameter) const {
    for (size_t i = 0; i < pieces_.size(); ++i)
      by_parameter[pieces_[i].parameter] += payload_bytes_[i];
  }
  /// Returns each piece's error when it was last measured, or nothing if all are exact.
  std::span<const CodingError> errors() { return encoder_.errors(); }

 protected:
  Round(const RoundContext& context, std::vector<Piece> pieces)
      : link_(context.link),
        feedback_step_(context.feedback_step),
        pieces_(std::move(pieces)),
        payload_bytes_(pieces_.size()),
        encoder_(context.feedback_step, pieces_, context.may_measure),
        fixed_size_(std::all_of(pieces_.begin(), pieces_.end(),
                                [](const Piece& piece) { return piece.fixed_size(); })) {}

  void encode_input(const Step& step, std::byte* payload, int first_sender = 0) {
    encode(step.input, link_.rank() - first_sender, step, payload);
  }

  void encode(const std::byte* base, int sender, const Step& step, std::byte* payload) {
    const RngContext rng_context = {step.seed, static_cast<uint32_t>(sender), step.steps_taken};
    link_.encode([&] {
      const std::span<const size_t> sizes =
          encoder_.encode(base, rng_context, payload, step.measure);
      std::copy(sizes.begin(), sizes.end(), payload_bytes_.begin());
    });
  }

  struct Sum {
    Payloads payloads;
    Combine combine;
    std::byte* scratch;  ///< This has room for the decoded pieces.
  };

  /// Codes a sum of `batch`'s payloads again, into `room`. That may hold them, unless the batch
  /// fuses recoding. Pieces with feedback have a `reconstructor`. Returns each piece's payload's
  /// size.
  std::span<const size_t> encode_sum(Batch& batch, std::optional<Reconstructor>& reconstructor,
                                     const Sum& sum, const Step& step, Buffer& room) {
    const RngContext rng_context = {step.seed, kSumRank, step.steps_taken};
    std::span<const size_t> sizes;
    const bool is_fused = !reconstructor && batch.fuses_recoding();
    if (!is_fused) link_.decode(batch, sum.payloads, sum.combine, sum.scratch);
    std::byte* payload = room.reserve(link_.engine(), batch.capacity());
    if (is_fused) {
      // One pass cannot be timed in two parts, so all of it counts as encoding.
      link_.encode([&] {
        sizes = batch.recode(sum.payloads, sum.combine, sum.scratch, rng_context, payload);
      });
      return sizes;
    }
    link_.encode([&] {
      const double senders = 1 / sum.combine.weight;
      if (reconstructor) reconstructor->residual_ops()->release(sum.scratch, senders);
      sizes = batch.encode(sum.scratch, rng_context, payload);
      if (!reconstructor) return;
      // Only the sum of the senders' residuals matters, so this one's can take this loss too.
      reconstructor->residual_ops()->fold(sum.scratch, reconstructor->of(payload), senders,
                                          feedback_step_.overflow());
    });
    return sizes;
  }

  Link& link() const { return link_; }
  FeedbackStep& feedback_step() const { return feedback_step_; }
  Batch& batch() const { return encoder_.batch(); }
  bool fixed_size() const { return fixed_size_; }

 private:
  Link& link_;
  FeedbackStep& feedback_step_;
  std::vector<Piece> pieces_;
  std::vector<size_t> payload_bytes_;
  Encoder encoder_;
  bool fixed_size_;
};

/// Returns the same pieces, with payloads that are their entries themselves.
inline std::vector<Piece> as_dense(std::vector<Piece> pieces) {
  for (Piece& piece : pieces) piece.layout = DenseLayout{piece.dense_bytes()};
  return pieces;
}

/// Returns the most bytes that the pieces' payloads can have.
inline size_t most_bytes(std::span<const Piece> pieces) {
  size_t total = 0;
  for (const Piece& piece : pieces) {
    total += piece.fixed_size() ? piece.planned_bytes() : make_coder(piece)->capacity();
  }
  return total;
}

/// Every rank decodes every rank's payloads: into one sum or, given `bytes_apart`, each on its own
/// and that far from the last.
std::unique_ptr<Round> make_all_gather_round(const RoundContext& context, std::vector<Piece> pieces,
                                             size_t bytes_apart = 0);

/// Says how the owner of a sum hands it back to the other ranks.
enum class Reply {
  kCoded,  ///< It is coded by the pieces' own method, as in `exchange=scatter`.
  kDense,  ///< It travels exact, as in `exchange=server`.
  kNone,   ///< The owner keeps it, as in a reduce-scatter.
};

struct OwnedPieces {
  std::vector<std::vector<Piece>> by_owner;  ///< There is one list for each rank.
  Reply reply = Reply::kCoded;
  /// This is added to an own piece's offset to find it in the output. Only Reply::kNone may set it.
  ptrdiff_t output_shift = 0;
  /// Ranks before this one have no input: 1 makes rank 0 a dedicated server.
  int first_sender = 0;
};

/// Each piece's payloads go to its owner, which sums them.
std::unique_ptr<Round> make_scatter_round(const RoundContext& context, const OwnedPieces& pieces);

}  // namespace atomo
