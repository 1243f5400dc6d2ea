# Never built. It puts the examples in the compilation database, for editors and clang-tidy.
add_library(atomo_examples OBJECT EXCLUDE_FROM_ALL)
target_link_libraries(atomo_examples PRIVATE atomo_options atomo::atomo)
set(examples "${PROJECT_SOURCE_DIR}/examples/cpp")
target_sources(atomo_examples PRIVATE "${examples}/codec.cc")
if(ATOMO_WITH_MPI)
  target_sources(atomo_examples PRIVATE "${examples}/mpi_all_reduce.cc"
                                        "${examples}/parameter_server.cc")
endif()
if(NCCL_FOUND)
  target_sources(atomo_examples PRIVATE "${examples}/nccl_all_reduce.cc")
  target_link_libraries(atomo_examples PRIVATE NCCL::nccl)
endif()

# A program without the sanitizers cannot load a library that has them.
if(NOT CMAKE_BUILD_TYPE STREQUAL "Sanitize")
  add_test(NAME install_test COMMAND "${CMAKE_COMMAND}"
    "-DBUILD=${PROJECT_BINARY_DIR}" "-DEXAMPLES=${examples}" "-DWORK=${CMAKE_CURRENT_BINARY_DIR}/work"
    "-DGENERATOR=${CMAKE_GENERATOR}" "-DCOMPILER=${CMAKE_CXX_COMPILER}" "-DMPI=${ATOMO_WITH_MPI}"
    "-DMPIRUN=${MPIEXEC_EXECUTABLE}" "-DMPICXX=${MPI_CXX_COMPILER}" "-DNCCL=${ATOMO_WITH_NCCL}"
    -P "${CMAKE_CURRENT_SOURCE_DIR}/install_test.cmake")
  # The label `gpu` brings it into a CUDA build's tests, though it needs no device.
  set(labels install)
  if(ATOMO_WITH_NCCL)
    list(APPEND labels gpu)
  endif()
  set_tests_properties(install_test PROPERTIES
    ENVIRONMENT "${ATOMO_MPI_TEST_ENVIRONMENT}" LABELS "${labels}" TIMEOUT 600 PROCESSORS 2)
endif()
