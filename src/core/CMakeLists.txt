atomo_layer(core
  SOURCES arena.cc hash.cc method.cc option_reader.cc piece.cc probabilities.cc
          thread_pool.cc tensor.cc text.cc worker.cc
  PUBLIC Threads::Threads
  PRIVATE atomo_xxhash)
# With -march=native, GCC 12 warns of its own AVX-512 header where xxHash uses it.
set_source_files_properties(hash.cc PROPERTIES
  COMPILE_OPTIONS "$<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized;-Wno-uninitialized>")
