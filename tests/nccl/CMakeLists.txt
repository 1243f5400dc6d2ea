# The transport's own source, over stand-ins for NCCL and the CUDA runtime.
set(source "${PROJECT_SOURCE_DIR}/src")
atomo_test(nccl_on_host_test
  SOURCES nccl_test.cc stand_in.cc "${source}/transport/nccl.cc" "${source}/communicator/over_nccl.cc"
  LINK atomo_collective_suite atomo_communicator_suite atomo_codec_cuda_on_host atomo_cuda_shim)
target_include_directories(nccl_on_host_test SYSTEM PRIVATE "${NCCL_INCLUDE_DIR}")

# Never built. It puts the perf programs' GPU side in the compilation database of a CPU build.
if(TARGET MPI::MPI_CXX AND NOT ATOMO_WITH_NCCL)
  add_library(atomo_perf_cuda_device OBJECT EXCLUDE_FROM_ALL
              "${PROJECT_SOURCE_DIR}/benchmarks/perf/cuda_device.cc")
  target_include_directories(atomo_perf_cuda_device PRIVATE "${PROJECT_SOURCE_DIR}/benchmarks")
  target_link_libraries(atomo_perf_cuda_device PRIVATE atomo_options MPI::MPI_CXX NCCL::nccl)
endif()
