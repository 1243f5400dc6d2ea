// Strikes the process that loads it, or one of its connections, at a chosen message of Gloo's.
//
// Ranks are forked with torch already loaded, too late for LD_PRELOAD. So `arm` replaces torch's
// own links to writev and recv.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum Fault { kKill, kFreeze, kCut, kReset, kStall };

// How each of Gloo's messages begins. A payload follows in a second vector.
struct Preamble {
  size_t num_bytes, opcode, slot, offset, length, remote_offset;
};

static struct {
  enum Fault fault;
  size_t opcode, first_slot, last_slot;
  unsigned stall_seconds;
  int note;  // A file, which gets the time of the strike.
} plan;
static atomic_int to_spare;
static atomic_int cut_socket = -1;

static int is_target(const struct iovec* parts) {
  if (parts[0].iov_len != sizeof(struct Preamble)) return 0;
  const struct Preamble* message = parts[0].iov_base;
  return message->opcode == plan.opcode && message->slot >= plan.first_slot &&
         message->slot <= plan.last_slot && to_spare-- == 0;
}

static void strike(int socket) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  const double seconds = (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
  if (write(plan.note, &seconds, sizeof seconds) != sizeof seconds) _exit(1);
  if (plan.fault == kKill) raise(SIGKILL);
  if (plan.fault == kFreeze) raise(SIGSTOP);
  if (plan.fault == kReset) shutdown(socket, SHUT_RDWR);
  if (plan.fault == kStall) sleep(plan.stall_seconds);
  // The copy keeps the socket open, so that not even its closing gets through.
  if (plan.fault == kCut && dup(socket) >= 0) cut_socket = socket;
}

static ssize_t faulty_writev(int socket, const struct iovec* parts, int count) {
  if (socket == cut_socket) return (ssize_t)(parts[0].iov_len + (count > 1 ? parts[1].iov_len : 0));
  if (!is_target(parts)) return writev(socket, parts, count);
  // A message is torn in the middle of its payload, or of its preamble if it has none.
  struct iovec torn[2] = {parts[0], parts[count - 1]};
  torn[count - 1].iov_len /= 2;
  const ssize_t written = writev(socket, torn, count);
  strike(socket);
  return written;
}

static ssize_t faulty_recv(int socket, void* buffer, size_t length, int flags) {
  const ssize_t received = recv(socket, buffer, length, flags);
  if (socket != cut_socket) return received;
  if (received <= 0)
    usleep(10000);  // Gloo asks again at once, for as long as the socket is closed.
  errno = EAGAIN;
  return -1;
}

static void replace(void** entry, void* function) {
  const uintptr_t page = (uintptr_t)getpagesize();
  if (mprotect((void*)((uintptr_t)entry & -page), page, PROT_READ | PROT_WRITE) == 0) {
    *entry = function;
  }
}

static int relink(struct dl_phdr_info* library, size_t size, void* unused) {
  (void)size, (void)unused;
  if (!strstr(library->dlpi_name, "libtorch_cpu") && !strstr(library->dlpi_name, "libgloo")) {
    return 0;
  }
  const ElfW(Phdr)* segment = library->dlpi_phdr;
  while (segment->p_type != PT_DYNAMIC) ++segment;
  uintptr_t table[DT_JMPREL + 1] = {0};
  for (const ElfW(Dyn)* entry = (void*)(library->dlpi_addr + segment->p_vaddr);
       entry->d_tag != DT_NULL; ++entry) {
    if (entry->d_tag <= DT_JMPREL) table[entry->d_tag] = entry->d_un.d_ptr;
  }
  const ElfW(Rela)* links = (void*)table[DT_JMPREL];
  const ElfW(Sym)* symbols = (void*)table[DT_SYMTAB];
  for (size_t i = 0; i < table[DT_PLTRELSZ] / sizeof *links; ++i) {
    const char* name = (char*)table[DT_STRTAB] + symbols[ELF64_R_SYM(links[i].r_info)].st_name;
    void** entry = (void**)(library->dlpi_addr + links[i].r_offset);
    if (strcmp(name, "writev") == 0) replace(entry, faulty_writev);
    if (strcmp(name, "recv") == 0) replace(entry, faulty_recv);
  }
  return 0;
}

// Of the messages with this opcode and a slot in this range, the first `spared` pass.
void arm(enum Fault fault, size_t opcode, size_t first_slot, size_t last_slot, int spared,
         unsigned stall_seconds, const char* note) {
  plan.fault = fault;
  plan.opcode = opcode;
  plan.first_slot = first_slot;
  plan.last_slot = last_slot;
  plan.stall_seconds = stall_seconds;
  plan.note = open(note, O_WRONLY | O_CREAT, 0600);
  to_spare = spared;
  dl_iterate_phdr(relink, NULL);
}
