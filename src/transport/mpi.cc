#include "transport/mpi.h"

#include <algorithm>
#include <array>
#include <utility>
#include <vector>

#include "core/portable.h"
#include "core/text.h"
#include "core/worker.h"
#include "transport/mpi_farewells.h"
#include "transport/poll_backoff.h"

namespace atomo {
namespace {

// Messages between two ranks match by order alone, and a receive takes any tag. So a rank that
// leaves says so in place of its next message, and a peer that wanted more from it fails at once.
constexpr int kDataTag = 0;
static_assert(kDataTag != farewells::kTag);

// Over TCP, MPI hands a message of under 64 KiB straight to the kernel, which sends it while we
// code. A longer one waits for a handshake that advances only inside MPI's calls. So a slice goes
// in short messages, unless that would take very many; and no message's count passes an int.
constexpr size_t kShortMessageBytes = size_t{63} << 10;
constexpr size_t kMostShortMessages = 64;
constexpr size_t kLongestMessageBytes = size_t{1} << 30;

size_t message_bytes(size_t slice_bytes) {
  return std::clamp(ceil_div(slice_bytes, kMostShortMessages), kShortMessageBytes,
                    kLongestMessageBytes);
}

std::string describe(int code) {
  std::array<char, MPI_MAX_ERROR_STRING> text = {};
  int length = 0;
  if (MPI_Error_string(code, text.data(), &length) != MPI_SUCCESS) return concat("error ", code);
  return {text.data(), static_cast<size_t>(length)};
}

void check(int code, const char* call) {
  if (code != MPI_SUCCESS) throw CommunicationError(concat(call, " failed: ", describe(code)));
}

bool mpi_is_running() {
  int initialised = 0;
  int finalised = 0;
  MPI_Initialized(&initialised);
  MPI_Finalized(&finalised);
  return initialised != 0 && finalised == 0;
}

MPI_Comm duplicate(MPI_Comm comm, PollBackoff::Timeout timeout) {
  if (!mpi_is_running()) refuse("MPI is not running; call MPI_Init first, and MPI_Finalize last");
  if (comm == MPI_COMM_NULL) refuse("the communicator is MPI_COMM_NULL; it must hold this rank");
  int joins_two_groups = 0;
  check(MPI_Comm_test_inter(comm, &joins_two_groups), "MPI_Comm_test_inter");
  if (joins_two_groups != 0) refuse("an intercommunicator is not valid; use MPI_Intercomm_merge");

  farewells::collect();
  auto copy = std::make_unique<MPI_Comm>();
  MPI_Request request = MPI_REQUEST_NULL;
  check(MPI_Comm_idup(comm, copy.get(), &request), "MPI_Comm_idup");
  for (const PollBackoff backoff(timeout); !backoff.timed_out(); backoff.pause()) {
    int done = 0;
    check(MPI_Test(&request, &done, MPI_STATUS_IGNORE), "MPI_Comm_idup");
    if (done != 0) return *copy;
  }
  [[maybe_unused]] const MPI_Comm* still_written_by_mpi = copy.release();
  throw CommunicationError(concat("a rank did not join within ", timeout.count(), " ms"));
}

// Each track has a communicator of its own.
class MpiTransport final : public Transport, private Tracks {
 public:
  MpiTransport(MPI_Comm comm, PollBackoff::Timeout timeout)
      : timeout_(PollBackoff::checked(timeout)), channels_(size_t{kChannels} * Tracks::kCount) {
    comms_.reserve(Tracks::kCount);
    add_track(comm);
    check(MPI_Comm_rank(comms_[0], &rank_), "MPI_Comm_rank");
    check(MPI_Comm_size(comms_[0], &size_), "MPI_Comm_size");
    backoff_.assign(size_, PollBackoff(timeout_));
  }

  ~MpiTransport() override {
    if (std::any_of(channels_.begin(), channels_.end(),
                    [](const Channel& channel) { return !channel.requests.empty(); })) {
      abandon();
    }
    // An abandoned communicator is never freed: its stray messages could reach its successor.
    if (abandoned_ || !mpi_is_running()) return;
    for (MPI_Comm comm : comms_) farewells::send(comm);
    for (MPI_Comm& comm : comms_) farewells::await_and_free(comm);
  }

  int rank() const override { return rank_; }
  int size() const override { return size_; }

  Tracks* open_tracks() override {
    while (comms_.size() < Tracks::kCount) add_track(comms_[0]);
    return this;
  }

  void start_exchange(int index, std::span<const Slice> sends,
                      std::span<const Slice> receives) override {
    start(index, sends, receives, {});
  }

  void wait(int index) override {
    Channel& channel = channels_.at(index);
    const PollBackoff whole(timeout_);
    for (PollBackoff pace = whole; channel.unfinished > 0;) {
      if (poll(channel)) {
        pace.note_progress();
      } else {
        if (whole.timed_out()) require_recent_news(channel);
        this_job::while_blocked([&] { pace.pause(); });
        require_usable();
      }
    }
    channel.requests.clear();
    channel.messages.clear();
  }

  void abandon() noexcept override {
    if (std::exchange(abandoned_, true) || !mpi_is_running()) return;
    for (Channel& channel : channels_) {
      for (size_t i = 0; i < channel.requests.size(); ++i) {
        if (channel.requests[i] == MPI_REQUEST_NULL) continue;
        if (channel.messages[i].incoming) MPI_Cancel(&channel.requests[i]);
        MPI_Request_free(&channel.requests[i]);
      }
    }
    for (MPI_Comm comm : comms_) farewells::send(comm);
  }

 private:
  struct Message {
    int peer;
    int num_bytes;
    bool incoming;
  };
  struct Channel {
    MPI_Comm comm = MPI_COMM_NULL;
    std::vector<MPI_Request> requests;
    std::vector<Message> messages;  // One for each request.
    std::span<Slice> bounded;       // A bounded exchange reports its sizes here.
    size_t unfinished = 0;
  };

  void add_track(MPI_Comm of) {
    comms_.push_back(duplicate(of, timeout_));
    check(MPI_Comm_set_errhandler(comms_.back(), MPI_ERRORS_RETURN), "MPI_Comm_set_errhandler");
  }

  void require_usable() const {
    if (abandoned_) throw CommunicationError("this rank has left the group");
    if (!mpi_is_running()) throw CommunicationError("MPI_Finalize has been called");
  }

  void start_bounded_exchange(int index, std::span<const Slice> sends,
                              std::span<Slice> receives) override {
    start(index, sends, receives, receives);
  }

  void start(int index, std::span<const Slice> sends, std::span<const Slice> receives,
             std::span<Slice> bounded) {
    require_usable();
    Channel& channel = channels_.at(index);
    channel.comm = comms_.at(index / kChannels);
    channel.bounded = bounded;
    // Each rank starts with its own neighbour, so that no link is everyone's first.
    for (int distance = 1; distance < size_; ++distance) {
      const int peer = (rank_ + size_ - distance) % size_;
      post(channel, receives[peer], peer, true);
    }
    for (int distance = 1; distance < size_; ++distance) {
      const int peer = (rank_ + distance) % size_;
      post(channel, sends[peer], peer, false);
    }
    channel.unfinished = channel.requests.size();
    poll(channel);  // Advances every other channel too, before the caller goes back to coding.
  }

  void post(Channel& channel, Slice slice, int peer, bool incoming) {
    const size_t step = channel.bounded.empty() ? message_bytes(slice.num_bytes) : slice.num_bytes;
    for (size_t first = 0; first < slice.num_bytes; first += step) {
      const auto count = static_cast<int>(std::min(step, slice.num_bytes - first));
      channel.messages.push_back({peer, count, incoming});
      MPI_Request* request = &channel.requests.emplace_back(MPI_REQUEST_NULL);
      std::byte* data = slice.data + first;
      if (incoming) {
        check(MPI_Irecv(data, count, MPI_BYTE, peer, MPI_ANY_TAG, channel.comm, request),
              "MPI_Irecv");
      } else {
        check(MPI_Isend(data, count, MPI_BYTE, peer, kDataTag, channel.comm, request), "MPI_Isend");
      }
    }
  }

  // Returns whether any message finished. Each is tested alone, because MPICH gives a failure in
  // MPI_Testsome or MPI_Testany to the world's error handler, which ends the job. Every test drives
  // MPI's progress, so those behind an unfinished message of the same slice are left for later.
  bool poll(Channel& channel) {
    const size_t before = channel.unfinished;
    const Message* pending = nullptr;
    for (size_t i = 0; i < channel.requests.size(); ++i) {
      const Message& message = channel.messages[i];
      const bool is_behind = pending != nullptr && pending->peer == message.peer &&
                             pending->incoming == message.incoming;
      if (is_behind || channel.requests[i] == MPI_REQUEST_NULL) continue;
      int done = 0;
      MPI_Status status;
      if (const int code = MPI_Test(&channel.requests[i], &done, &status); code != MPI_SUCCESS) {
        throw CommunicationError(concat("a message ", message.incoming ? "from" : "to", " rank ",
                                        message.peer, " failed: ", describe(code)));
      }
      if (done == 0) {
        pending = &message;
        continue;
      }
      if (message.incoming) check_arrival(channel, message, status);
      backoff_[message.peer].note_progress();
      --channel.unfinished;
    }
    return channel.unfinished < before;
  }

  // Each peer has a clock of its own, or every late one would add to the wait for a dead one.
  void require_recent_news(const Channel& channel) const {
    for (size_t i = 0; i < channel.requests.size(); ++i) {
      const int peer = channel.messages[i].peer;
      if (channel.requests[i] != MPI_REQUEST_NULL && backoff_[peer].timed_out()) {
        throw CommunicationError(
            concat("rank ", peer, " did not answer within ", timeout_.count(), " ms"));
      }
    }
  }

  static void check_arrival(Channel& channel, const Message& message, const MPI_Status& status) {
    if (status.MPI_TAG == farewells::kTag) {
      throw CommunicationError(concat("rank ", message.peer, " has left the group"));
    }
    int arrived = 0;
    check(MPI_Get_count(&status, MPI_BYTE, &arrived), "MPI_Get_count");
    if (!channel.bounded.empty()) {
      channel.bounded[message.peer].num_bytes = arrived;
    } else if (arrived != message.num_bytes) {
      throw CommunicationError(concat("rank ", message.peer, " sent ", arrived, " bytes where ",
                                      message.num_bytes, " were expected"));
    }
  }

  PollBackoff::Timeout timeout_;
  std::vector<MPI_Comm> comms_;
  int rank_ = 0;
  int size_ = 1;
  bool abandoned_ = false;
  std::vector<Channel> channels_;
  std::vector<PollBackoff> backoff_;  // Each counts from a peer's last message.
};

}  // namespace

std::unique_ptr<Transport> make_mpi_transport(MPI_Comm comm, std::chrono::milliseconds timeout) {
  return std::make_unique<MpiTransport>(comm, timeout);
}

}  // namespace atomo
