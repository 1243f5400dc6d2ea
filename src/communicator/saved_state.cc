#include "communicator/saved_state.h"

#include <algorithm>
#include <bit>
#include <cstdlib>
#include <utility>

#include "core/hash.h"
#include "core/text.h"

namespace atomo::detail {
namespace {

static_assert(std::endian::native == std::endian::little, "The format is little-endian.");

constexpr uint64_t kMagic = 0x4154534f4d4f5441;  // This spells "ATOMOSTA".
constexpr uint64_t kFormatVersion = 2;

struct Writer {
  void number(uint64_t value) { raw(std::as_bytes(std::span(&value, 1))); }

  void array(const auto& items) {
    number(items.size());
    raw(std::as_bytes(std::span(items)));
  }

  void raw(std::span<const std::byte> more) {
    const size_t end = bytes.size();
    bytes.resize(end + more.size());
    std::ranges::copy(more, bytes.data() + end);
  }

  std::vector<std::byte> bytes;
};

struct Reader {
  uint64_t number() {
    uint64_t value = 0;
    read(&value, sizeof(value));
    return value;
  }

  uint64_t number_below(uint64_t end, const char* what) {
    const uint64_t value = number();
    if (value >= end) refuse("the saved state is damaged: ", what, " is ", value);
    return value;
  }

  template <class Array>
  Array array() {
    constexpr size_t kItemBytes = sizeof(typename Array::value_type);
    Array items;
    items.resize(number_below(rest.size() / kItemBytes + 1, "a length"));
    read(items.data(), items.size() * kItemBytes);
    return items;
  }

  DType dtype() {
    return static_cast<DType>(number_below(static_cast<int>(DType::kFloat64) + 1, "a dtype"));
  }

  void read(void* to, size_t num_bytes) {
    if (num_bytes > rest.size()) refuse("the saved state is cut short");
    std::ranges::copy(rest.first(num_bytes), static_cast<std::byte*>(to));
    rest = rest.subspan(num_bytes);
  }

  std::span<const std::byte> rest;
};

void write_turns(Writer& out, const Turns::Keys& keys) {
  out.number(keys.size());
  for (const auto& [name, key] : keys) {
    out.array(name);
    out.number(key.calls);
    out.number(key.last_repeated);
    out.number(key.lists.size());
    for (const Turns::List& list : key.lists) {
      out.array(list.numbers);
      out.number(list.last_call);
      out.number(list.longest_gap);
      out.number(list.freed ? 1 : 0);
    }
  }
}

Turns::Keys read_turns(Reader& in, uint32_t rows) {
  Turns::Keys keys;
  for (uint64_t count = in.number(); count > 0; --count) {
    Turns::Key& key = keys[in.array<std::string>()];
    key = {in.number(), in.number()};
    for (uint64_t lists = in.number(); lists > 0; --lists) {
      Turns::List list = {in.array<std::vector<uint32_t>>(), in.number(), in.number(),
                          in.number() != 0};
      if (list.numbers.empty() || std::ranges::max(list.numbers) >= rows) {
        refuse("the saved state is damaged: a key's list is not of its ", rows, " tensors");
      }
      key.lists.push_back(std::move(list));
    }
  }
  return keys;
}

std::string_view hosts_setting(const CommunicatorOptions& options) {
  const char* of_environment = std::getenv("ATOMO_HOSTS");
  return options.hosts.empty() && of_environment != nullptr ? std::string_view(of_environment)
                                                            : options.hosts;
}

// Returns the version, and a reader of what lies between that and the checksum.
std::pair<uint64_t, Reader> open(std::span<const std::byte> saved) {
  if (saved.size() < 3 * sizeof(uint64_t) || Reader{saved}.number() != kMagic) {
    refuse("these ", saved.size(), " bytes are not from Communicator::save_state");
  }
  const std::span<const std::byte> checked = saved.first(saved.size() - sizeof(uint64_t));
  Reader in = {checked.subspan(sizeof(kMagic))};
  const uint64_t version = in.number();
  if (version < 1 || version > kFormatVersion) {
    refuse("the saved state has format version ", version, ", and this Atomo reads 1 to ",
           kFormatVersion);
  }
  if (Reader{saved.last(sizeof(uint64_t))}.number() != hash_bytes(checked)) {
    refuse("the saved state is damaged: its checksum does not match");
  }
  return {version, in};
}

}  // namespace

CallHistory::CallHistory(const Backend& backend, Method method, const CommunicatorOptions& options)
    : first_method(std::move(method)),
      seed(options.seed),
      default_seed(backend.default_seed),
      planner(table, backend.transport->size(), first_method),
      reducer(table, backend.engine, backend.transport,
              {.seed = seed != 0 ? seed : default_seed,
               .compare_every_call = options.compare_every_call,
               .loss_scale = options.loss_scale,
               .host_report = host_report(hosts_setting(options), backend.transport->rank(),
                                          backend.transport->size())}) {}

std::vector<std::byte> CallHistory::save() {
  const Residuals::Saved residuals = reducer.save_residuals();
  planner.end_step();
  Writer out;
  for (const uint64_t number : {kMagic, kFormatVersion, seed}) out.number(number);
  out.number(reducer.rank());
  out.number(reducer.size());
  out.array(first_method.str());

  out.number(table.size());
  for (uint32_t row = 0; row < table.size(); ++row) {
    const ParameterSpec spec = table.spec(row);
    const Progress progress = table.progress(row);
    out.array(spec.name);
    out.array(spec.shape);
    out.number(static_cast<uint64_t>(spec.dtype));
    out.array(spec.method.str());
    out.number(progress.step);
    out.array(progress.chosen ? progress.chosen->str() : std::string());
  }
  out.number(planner.lists().size());
  for (const auto& [key, list] : planner.lists()) {
    const std::vector<UnnamedTensors::Use> uses = list.save();
    out.number(key);
    out.number(uses.size());
    for (const auto& [place, row, last_use] : uses) {
      for (const uint64_t number : {place, uint64_t{row}, last_use}) out.number(number);
    }
  }
  out.number(residuals.size());
  for (const auto& [key, residual] : residuals) {
    out.number(key.first);
    out.number(key.second);
    out.number(static_cast<uint64_t>(residual->dtype));
    out.array(residual->values);
    out.array(residual->warm);
    out.number(std::bit_cast<uint32_t>(residual->loss_scale));
  }
  out.number(planner.earlier_methods().size());
  for (const Method& method : planner.earlier_methods()) out.array(method.str());
  write_turns(out, planner.turns().save());
  out.number(hash_bytes(out.bytes));
  return std::move(out.bytes);
}

void CallHistory::load(std::span<const std::byte> saved, const LoadOptions& options) {
  std::pair<uint64_t, Reader> opened = open(saved);
  const uint64_t version = opened.first;
  Reader& in = opened.second;
  seed = in.number();
  reducer.reseed(seed != 0 ? seed : default_seed);
  const uint64_t rank = in.number();
  const uint64_t ranks = in.number();
  const Method method(in.array<std::string>());
  if (method != first_method && !options.allow_method_change) {
    refuse("the saved state is from a communicator for ", method.str(), ", and this one is for ",
           first_method.str(), "; to go on with another method, set allow_method_change");
  }

  for (uint64_t rows = in.number(); rows > 0; --rows) {
    // The items of a braced list are read in their order.
    const uint32_t row = table.add({in.array<std::string>(), in.array<Shape>(), in.dtype(),
                                    Method(in.array<std::string>()), 0, true});
    Progress progress = {in.number(), std::nullopt, nullptr};
    if (const auto chosen = in.array<std::string>(); !chosen.empty())
      progress.chosen.emplace(chosen);
    table.restore(row, std::move(progress));
    table.take_residual(row);  // The residuals follow, one for each of the row's operations.
  }
  const auto row = [&] { return static_cast<uint32_t>(in.number_below(table.size(), "a row")); };
  for (uint64_t lists = in.number(); lists > 0; --lists) {
    UnnamedTensors& list = planner.lists().emplace_back(in.number(), UnnamedTensors(table)).second;
    for (uint64_t uses = in.number(); uses > 0; --uses) {
      list.restore({in.number_below(table.size(), "a place"), row(), in.number()});
    }
  }
  Residuals::Saved residuals;
  for (uint64_t count = in.number(); count > 0; --count) {
    const Residuals::Key key = {row(), static_cast<int>(in.number())};
    residuals[key] = std::make_shared<SavedResidual>(SavedResidual{
        in.dtype(), in.array<std::vector<std::byte>>(), in.array<std::vector<float>>(),
        std::bit_cast<float>(static_cast<uint32_t>(in.number()))});
  }
  std::vector<Method> earlier;  // The latest comes first.
  if (method != first_method) earlier.push_back(method);
  for (uint64_t count = version > 1 ? in.number() : 0; count > 0; --count) {
    const Method older(in.array<std::string>());
    if (older != first_method) earlier.push_back(older);
  }
  planner.carry_over(std::move(earlier), first_method);
  if (version > 1) planner.turns().restore(read_turns(in, table.size()));
  const bool is_own = std::cmp_equal(rank, reducer.rank()) && std::cmp_equal(ranks, reducer.size());
  if (!residuals.empty() && !is_own) {
    refuse("the saved state has the residuals of rank ", rank, " of ", ranks, ", and this is rank ",
           reducer.rank(), " of ", reducer.size(), "; each rank loads its own");
  }
  reducer.restore_residuals(std::move(residuals));
}

}  // namespace atomo::detail
