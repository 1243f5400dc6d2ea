// What a compression method tells the rest of Atomo. CONTRIBUTING.md explains how to add one.
//
// The PyTorch adapter compiles this header and every method.h on the user's machine, so none of
// them may include Highway, Eigen, xxHash or CUDA.
#pragma once

#include <algorithm>
#include <array>
#include <concepts>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "atomo/method.h"
#include "atomo/tensor.h"
#include "core/layout/header.h"
#include "core/layout/row_grid.h"
#include "core/option_reader.h"

namespace atomo {

class Coder;
struct Piece;

namespace cuda {
class Launcher;
class Workspace;
template <class Layout>
struct Placed;
}  // namespace cuda

/// How a decoded payload relates to the gradient, where error feedback is off.
enum class Estimate {
  kExact,
  kUnbiased,
  kBiased,
  kChosenByLayer,  ///< The reducer picks another method for each layer.
};

/// A scatter codes each rank's gradient, and then their sum.
enum class Codings { kOnce, kTwice };

struct FeedbackRule {
  bool on_by_default;
  /// Completes "feedback must be off, since ...". It is empty where feedback is allowed.
  std::string refusal;

  /// A residual stays bounded only if each step's error is smaller than what the step codes.
  static FeedbackRule diverges(const std::string& instead = "'hadamard:feedback=on'") {
    return {false,
            "this method's error can exceed the gradient, and its residual would grow without "
            "bound; for feedback use " +
                instead};
  }
};

/// A method string that the shared test suites run. A method gives one for each path in its coders.
struct Example {
  const char* text;
  Shape odd_shape;    ///< The codec suite uses this, so it should fill no block or vector exactly.
  Shape layer_shape;  ///< The collective suite uses this, so the method must shrink it in float16.
};

/// In a scatter, a piece's header and padding begin to count below this many entries.
inline constexpr int64_t kShortestCodedPiece = 2048;

/// A layout says where everything lies in one piece's payload, for host and device code alike.
template <class L>
concept PayloadLayout = std::is_trivially_copyable_v<L> && requires(L layout, const Piece& piece) {
  // A payload whose size depends on the entries is coded on the host, even for a CUDA tensor.
  { layout.fixed_size() } -> std::same_as<bool>;
  // The size is a multiple of kPayloadAlignment. Where it varies, plans use this as an estimate.
  { layout.num_bytes() } -> std::same_as<size_t>;
  // With error feedback, the encoder keeps this many floats from one step to the next.
  { layout.warm_floats() } -> std::same_as<int64_t>;
  // Every layout has a CPU coder. Declaring a cuda::make_launcher for it as well is optional.
  { make_coder(piece, layout) } -> std::same_as<std::unique_ptr<Coder>>;
};

template <class M>
concept CompressionMethod = PayloadLayout<typename M::Layout> &&
    requires(OptionReader& reader, const MethodOptions& options, const Shape& shape, DType dtype,
             int64_t entries) {
  // A method string starts with one of these names.
  std::span<const std::string_view>(M::kNames);
  // `read` asks the reader for every option but `feedback` and `exchange`, which all methods share.
  { M::read(reader) } -> std::same_as<MethodOptions>;
  // `owns` is true for the options that `read` returns, and for no other method's.
  { M::owns(options) } -> std::same_as<bool>;
  { M::feedback_rule(options) } -> std::same_as<FeedbackRule>;

  { M::kEstimate } -> std::same_as<const Estimate&>;
  // This is true if one inf or NaN makes every entry of its piece decode to NaN.
  { M::kNonFiniteFlagsPiece } -> std::same_as<const bool&>;
  // This is true if the method needs a layer's rows and columns, which a flat bucket has lost.
  { M::kNeedsShape } -> std::same_as<const bool&>;
  // A model's biases and norm weights travel by this method string.
  { M::kForVectors } -> std::same_as<const std::string_view&>;
  // A layer of this shape travels by the method string returned, unless that is empty.
  { M::substitute(options, shape, Codings::kOnce) } -> std::same_as<std::string_view>;

  // A layer is cut into pieces only at multiples of this many entries.
  { M::cut_unit(options, shape) } -> std::same_as<int64_t>;
  // This is true if cutting a layer costs no accuracy, so that it may be cut for pipelining.
  { M::cuts_freely(options) } -> std::same_as<bool>;
  // A scatter cuts a layer into no more pieces than this, unless it would lose to a dense ring.
  { M::most_scatter_pieces(options, shape) } -> std::same_as<int64_t>;
  // If this is true, `exchange=auto` gathers even where a scatter would move fewer bytes.
  { M::kPrefersGather } -> std::same_as<const bool&>;
  // This lays out a piece of `entries` entries, cut from a layer of `shape`. A method that mixes
  // neighbouring entries keeps rows apart by a `row_grid` in its layout (core/layout/row_grid.h).
  { M::layout(options, dtype, shape, entries) } -> std::same_as<typename M::Layout>;

  { M::examples() } -> std::same_as<std::vector<Example>>;
};

template <CompressionMethod... Methods>
struct MethodList {
  /// Calls `body(Method())` for each method in order.
  template <class Body>
  static void for_each(const Body& body) {
    (body(Methods()), ...);
  }
};

}  // namespace atomo
