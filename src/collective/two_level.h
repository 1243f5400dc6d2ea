// A two-level exchange sums exact within each host, and only that sum is coded and crosses the link
// between hosts. Each piece has one coder on every host, so a host's ranks share the work.
#pragma once

#include "collective/round.h"
#include "collective/route.h"

namespace atomo {

/// Says who sums the hosts' payloads of a piece.
enum class Summer {
  kEveryHost,  ///< Every host gets all payloads, as in `exchange=allgather`.
  kOneHost,    ///< One host sums them and codes the sum again, as in `exchange=scatter`.
  kOneRank,    ///< The rank whose shard it is sums them, as in a reduce-scatter.
};

struct AssignedPiece {
  Piece piece;
  int share;   ///< This selects the piece's coder on each host.
  int target;  ///< This is the host or the rank that sums the payloads, and 0 for
               ///< Summer::kEveryHost.
};

/// Assigns a route's piece. Its coders keep its residuals, so this must not depend on the bucket.
AssignedPiece assign(const Hosts& hosts, Summer summer, const Route& route, size_t index);

/// Returns whether a piece is so large that a host's ranks first sum a part of it each. Otherwise
/// its coder would need a copy from every rank at once. Such a piece has a round to itself.
bool is_summed_in_parts(Link& link, const Piece& piece);

/// `output_shift` is added to a piece's offset to find it in a reduce-scatter's output.
std::unique_ptr<Round> make_two_level_round(const RoundContext& context, Summer summer,
                                            std::vector<AssignedPiece> pieces,
                                            ptrdiff_t output_shift);

}  // namespace atomo
