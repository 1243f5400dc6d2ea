find_package(Python3 3.10 QUIET COMPONENTS Interpreter)
if(NOT Python3_FOUND)
  return()
endif()

function(atomo_perf_test name)
  add_test(NAME perf_${name}_test
           COMMAND "${Python3_EXECUTABLE}" -B "${CMAKE_CURRENT_SOURCE_DIR}/${name}_test.py" ${ARGN})
  set_tests_properties(perf_${name}_test PROPERTIES TIMEOUT 600 PROCESSORS 2)
endfunction()

# This is the program that a machine with neither MPI nor NCCL would build.
add_executable(perf_without_mpi "${PROJECT_SOURCE_DIR}/benchmarks/perf/main.cc")
target_compile_definitions(perf_without_mpi PRIVATE ATOMO_COLLECTIVE=kAllReduce
                           ATOMO_PERF_MPI=false ATOMO_PERF_NCCL=false)
target_link_libraries(perf_without_mpi PRIVATE atomo_perf)
atomo_perf_test(launch "${PROJECT_BINARY_DIR}/benchmarks" $<TARGET_FILE:perf_without_mpi>)

# The GPU device's own source runs over stand-ins for NCCL and the CUDA runtime.
if(NCCL_FOUND AND TARGET atomo_codec_cuda_on_host)
  add_executable(perf_gpu_on_host gpu_on_host.cc nccl_over_files.cc
    "${PROJECT_SOURCE_DIR}/benchmarks/perf/cuda_device.cc"
    "${PROJECT_SOURCE_DIR}/src/transport/nccl.cc"
    "${PROJECT_SOURCE_DIR}/src/communicator/over_nccl.cc")
  target_compile_options(perf_gpu_on_host PRIVATE -O1)
  target_include_directories(perf_gpu_on_host SYSTEM PRIVATE "${NCCL_INCLUDE_DIR}")
  target_link_libraries(perf_gpu_on_host PRIVATE atomo_perf atomo_codec_cuda_on_host)
  atomo_perf_test(gpu_on_host $<TARGET_FILE:perf_gpu_on_host>)
endif()
