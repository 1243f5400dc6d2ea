atomo_layer(core
  SOURCES arena.cc hash.cc method.cc option_reader.cc piece.cc probabilities.cc
          thread_pool.cc tensor.cc text.cc worker.cc
  PUBLIC Threads::Threads
  PRIVATE atomo_xxhash)
# With -march=native, GCC 12 warns of its own AVX-512 header where xxHash uses it.
set_source_files_properties(hash.cc hash_avx2.cc PROPERTIES
  COMPILE_OPTIONS "$<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized;-Wno-uninitialized>")

if(CMAKE_SYSTEM_PROCESSOR STREQUAL "x86_64")
  target_sources(atomo_core PRIVATE hash_avx2.cc)
  set_property(SOURCE hash_avx2.cc APPEND PROPERTY COMPILE_OPTIONS -mavx2)
  set_property(SOURCE hash.cc PROPERTY COMPILE_DEFINITIONS ATOMO_HASH_WITH_AVX2)
endif()
