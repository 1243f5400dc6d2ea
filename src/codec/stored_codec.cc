#include "codec/stored_codec.h"

#include <numeric>

#include "codec/coder.h"
#include "codec/envelope.h"
#include "core/address.h"

namespace atomo {
namespace {

std::vector<Piece> pieces_of(const PayloadInfo& info) {
  if (is_auto(info.method)) {
    refuse(quote(info.method.str()),
           " chooses for a link, and a codec has none; give it a method "
           "such as ",
           quote(kDefaultMethod));
  }
  return cut_layer(method_for_layer(info.method, info.shape).options(), info.dtype, info.shape, 1);
}

// In version 1, a method that declares `pieces_in_format_1` had other layouts, `hadamard` and
// `fourier` took every tensor as flat, and the paper's fold paired filters across slices of the
// first dimension.
std::vector<Piece> pieces_of(const OpenedPayload& opened) {
  PayloadInfo info = opened.info;
  const Shape& shape = opened.info.shape;
  const int64_t entries = count_entries(shape);
  if (opened.version > 1 || entries == 0) return pieces_of(info);
  const MethodOptions& options = info.method.options();
  std::vector<Piece> retired = ask_method(options, [&](auto own) -> std::vector<Piece> {
    if constexpr (requires { pieces_in_format_1(own, options, info.dtype, shape); }) {
      return pieces_in_format_1(own, options, info.dtype, shape);
    }
    return {};
  });
  if (!retired.empty()) return retired;
  if (options.family == Family::kHadamard || options.family == Family::kFourier) {
    info.shape = {entries};
  }
  if (options.family == Family::kSpectral && options.fold == Fold::kPaper && shape.size() > 2 &&
      shape[0] % 2 == 0) {
    const int64_t rows = shape[0] / 2 * shape[1];
    info.shape = {rows, entries / rows};
  }
  return pieces_of(info);
}

void validate_pieces(const std::vector<Piece>& pieces, std::span<const std::byte> bytes) {
  for (const Piece& piece : pieces) bytes = bytes.subspan(make_coder(piece)->validate(bytes));
  if (!bytes.empty()) refuse("bad payload: ", bytes.size(), " bytes follow its last piece");
}

size_t encode_pieces(CodecContext context, const PayloadInfo& info, const std::byte* data,
                     uint64_t seed, std::byte* payload) {
  const auto total = [](std::span<const size_t> sizes) {
    return std::accumulate(sizes.begin(), sizes.end(), size_t{0});
  };
  std::vector<Piece> pieces = pieces_of(info);
  if (!method_for_layer(info.method, info.shape).options().feedback || pieces.empty()) {
    return total(context.engine.prepare(std::move(pieces))->encode(data, {seed}, payload));
  }
  std::unique_ptr<CodecMemory>& memory = context.memory;
  if (!memory || memory->info.dtype != info.dtype || memory->info.shape != info.shape) {
    memory.reset();
    memory = std::make_unique<CodecMemory>(context.engine, info, std::move(pieces));
  }
  memory->feedback_step.end_step();
  return total(memory->encoder->encode(data, {seed}, payload));
}

}  // namespace

CodecMemory::CodecMemory(Engine& engine, PayloadInfo of, std::vector<Piece> pieces)
    : info(std::move(of)), residual(engine, pieces), feedback_step(engine) {
  residual.attach(pieces);
  encoder.emplace(feedback_step, pieces, false);
}

size_t max_stored_bytes(const PayloadInfo& info) {
  size_t total = envelope_bytes(info);
  for (const Piece& piece : pieces_of(info)) total += make_coder(piece)->capacity();
  return total;
}

size_t encode_stored(CodecContext context, const Method& method, const Tensor& tensor,
                     uint64_t seed, std::span<std::byte> payload) {
  checked_bytes(tensor, "a tensor's data");
  const PayloadInfo info = {method, tensor.dtype, tensor.shape};
  const size_t needed = max_stored_bytes(info);
  if (payload.size() < needed || !is_aligned(payload.data(), kPayloadAlignment)) {
    refuse("the payload buffer has ", payload.size(), " bytes at ", payload.data(), "; it needs ",
           needed, ", aligned to ", kPayloadAlignment);
  }
  const size_t start = envelope_bytes(info);
  Buffer staging;
  std::byte* pieces =
      context.is_host ? payload.data() + start : staging.reserve(context.engine, needed - start);
  const size_t size =
      encode_pieces(context, info, static_cast<const std::byte*>(tensor.data), seed, pieces);
  if (!context.is_host) {
    context.engine.copy(payload.data() + start, pieces, size, Engine::Direction::kToHost);
  }
  seal_envelope(info, payload.first(start + size));
  return start + size;
}

void decode_stored(CodecContext context, const Method& method, uint64_t max_decoded_bytes,
                   std::span<const std::byte> payload, const Codec::Destination& destination) {
  OpenedPayload opened = open_envelope(payload);
  const PayloadInfo& info = opened.info;
  if (!info.method.codes_like(method)) {
    refuse("bad payload: ", quote(info.method.str()), " wrote it, and this codec reads ",
           quote(method.str()));
  }
  if (count_bytes(info.dtype, info.shape) > max_decoded_bytes) {
    refuse("bad payload: it claims ", name_of(info.dtype), " ", spell(info.shape),
           ", and max_decoded_bytes allows ", max_decoded_bytes, " bytes");
  }
  std::shared_ptr<std::byte> aligned;
  if (!is_aligned(opened.pieces.data(), kPayloadAlignment)) {
    aligned = allocate_aligned(opened.pieces.size());
    std::copy(opened.pieces.begin(), opened.pieces.end(), aligned.get());
    opened.pieces = {aligned.get(), opened.pieces.size()};
  }
  std::vector<Piece> pieces = pieces_of(opened);
  validate_pieces(pieces, opened.pieces);

  const Tensor out = destination(info);
  if (out.dtype != info.dtype || out.shape != info.shape) {
    refuse("the output is ", name_of(out.dtype), " ", spell(out.shape), "; the payload needs ",
           name_of(info.dtype), " ", spell(info.shape));
  }
  checked_bytes(out, "a tensor's data");
  Buffer staging;
  if (!context.is_host) {
    context.engine.copy(staging.reserve(context.engine, opened.pieces.size()), opened.pieces.data(),
                        opened.pieces.size(), Engine::Direction::kFromHost);
  }
  context.engine.prepare(std::move(pieces))
      ->decode({context.is_host ? opened.pieces.data() : staging.data()}, Combine::mean(1),
               static_cast<std::byte*>(out.data));
}

}  // namespace atomo
