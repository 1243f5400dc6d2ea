#pragma once

#include <memory>
#include <vector>

#include "collective/link.h"

namespace atomo {

/// Returns the pieces end to end from offset 0, each on a payload's boundary. Their entries then
/// lie as in their dense payload.
std::vector<Piece> end_to_end(std::vector<Piece> pieces);

/// Sums a round's pieces exact over the ranks of a host, each piece at the rank that will code it.
/// All ranks of all hosts take the three steps together.
class HostSum {
 public:
  /// `by_member` has the pieces of each rank of this host. With `in_parts` there is one in all.
  HostSum(Link& link, const std::vector<std::vector<Piece>>& by_member, bool in_parts);

  void send(const std::byte* input, Lane& lane);
  void add(const Combine& combine, Lane& lane);
  /// Returns this rank's sums, laid out by `end_to_end`.
  const std::byte* finish(Lane& lane);

 private:
  /// Describes the entries that one rank of the host adds up.
  struct Part {
    ptrdiff_t offset = 0;    ///< They start here in the input, or else in the packed copy of it.
    size_t num_bytes = 0;    ///< This leaves out the last piece's padding.
    ptrdiff_t in_piece = 0;  ///< They start here in a piece that is summed in parts.
  };

  Link& link_;
  std::span<const int> members_;
  int own_;
  int coder_ = -1;  ///< This member codes the piece, if it is summed in parts.
  std::vector<Part> parts_;
  size_t sums_bytes_ = 0;
  std::unique_ptr<Batch> pack_;  ///< This is null where the parts are sent from the input itself.
  std::unique_ptr<Batch> add_;
};

}  // namespace atomo
