// The encoders that find the triplets are declared in routes.h.
#include "codec/factors.h"
#include "methods/spectral/method.h"
#include "methods/spectral/routes.h"

namespace atomo {
namespace {

class SpectralCoder final : public FactorCoder {
 public:
  using FactorCoder::FactorCoder;

  size_t capacity() const override {
    const bool has_rows = layout_.route == SpectralRoute::kSubspace;
    return size_with({.atoms = static_cast<uint32_t>(layout_.basis),
                      .rows = static_cast<uint32_t>(has_rows ? layout_.rows : 0)});
  }

  size_t encode(const std::byte* data, const PieceRng& rng, std::byte* payload,
                ThreadPool& pool) const override {
    const auto route =
        layout_.route == SpectralRoute::kSubspace ? encode_with_subspace : encode_with_full_basis;
    const Arena::Frame frame(pool.arena());
    const bool rounded = layout_.left().rounded();
    const int64_t most_atoms = layout_.fixed_size() ? layout_.slots : layout_.basis;
    float* body = body_of(payload);
    PieceReader source(piece(), data);
    const SpectralJob job = {
        layout_, source,
        rng,     pool,
        body,    rounded ? pool.arena().take<float>(most_atoms * layout_.triplet_floats()) : body};
    std::optional<PieceHeader> found = route(job);
    if (!found && source.normalise(0, pool) > 0) found = route(job).value();
    const PieceHeader header = found.value_or(source.header());
    if (rounded) round_factors(job, header.atoms);
    return seal(payload, header);
  }

 private:
  void round_factors(const SpectralJob& job, int64_t atoms) const {
    const RandomWords noise = job.rng.words(RngStream::kFactors);
    job.pool.run(atoms, [&](int64_t atom, Arena& /*arena*/) {
      write_factor(layout_.left(), job.left(atom), &noise, layout_.left_noise(atom),
                   job.body + layout_.left_factor(atom));
      write_factor(layout_.right(), job.right(atom), &noise, layout_.right_noise(atom),
                   job.body + layout_.right_factor(atom));
    });
  }
};

}  // namespace

std::unique_ptr<Coder> make_coder(const Piece& piece, const SpectralLayout& layout) {
  return std::make_unique<SpectralCoder>(piece, layout);
}

}  // namespace atomo
