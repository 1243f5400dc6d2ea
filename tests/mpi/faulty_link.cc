// Preloaded into a program, this flips one bit in each long message that it sends with MPI_Isend.
#include <mpi.h>

#include <deque>
#include <vector>

extern "C" int MPI_Isend(const void* buffer, int count, MPI_Datatype type, int peer, int tag,
                         MPI_Comm comm, MPI_Request* request) {
  static std::deque<std::vector<char>> sent;
  if (type == MPI_BYTE && count > 1024) {
    const auto* bytes = static_cast<const char*>(buffer);
    std::vector<char>& copy = sent.emplace_back(bytes, bytes + count);
    copy[count / 2] ^= 1;
    buffer = copy.data();
  }
  return PMPI_Isend(buffer, count, type, peer, tag, comm, request);
}
