set(suites atomo_collective_suite atomo_communicator_suite)

if(ATOMO_WITH_NCCL)
  atomo_test(nccl_gpu_test SOURCES devices.cc gpu.cc processes.cc
                           LINK ${suites} atomo_communicator_nccl LABELS gpu OWN_MAIN)
  # For clang-tidy, which reads the stand-in's sources with this target's flags.
  target_include_directories(nccl_gpu_test PRIVATE ../cuda)
  set_tests_properties(nccl_gpu_test PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 3600)
endif()

atomo_test(processes_test SOURCES processes.cc processes_test.cc)
target_include_directories(processes_test PRIVATE ..)

# The transport's own source, over stand-ins for NCCL and the CUDA runtime.
if(TARGET atomo_codec_cuda_on_host)
  set(source "${PROJECT_SOURCE_DIR}/src")
  set(product "${source}/transport/nccl.cc" "${source}/communicator/over_nccl.cc")
  set_source_files_properties(${product} PROPERTIES COMPILE_OPTIONS "${atomo_sanitizers}")
  atomo_test(nccl_on_host_test
    SOURCES gpu.cc nccl_test.cc stand_in.cc ${product}
    LINK ${suites} atomo_codec_cuda_on_host)
  target_include_directories(nccl_on_host_test SYSTEM PRIVATE "${NCCL_INCLUDE_DIR}")
endif()
