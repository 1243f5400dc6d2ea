if(NOT CUDAToolkit_FOUND)
  message(STATUS "No CUDA toolkit was found, so the CUDA kernels will not be tested")
  return()
endif()

# The same tests, on a device.
if(ATOMO_WITH_CUDA)
  atomo_test(codec_gpu_test SOURCES main.cc factor_decoders_test.cc factor_encoders_test.cc
                                    hadamard_test.cc parity_test.cc whole_blocks_test.cc
                            LINK atomo_codec_suite atomo_codec_cuda LABELS gpu OWN_MAIN)
  target_compile_definitions(codec_gpu_test PRIVATE ATOMO_TRIALS=600)
  set_tests_properties(codec_gpu_test PROPERTIES SKIP_RETURN_CODE 77)
  return()
endif()

find_package(Boost CONFIG QUIET COMPONENTS context)
if(NOT TARGET Boost::context)
  message(STATUS "Boost.Context (libboost-context-dev) was not found, so the CUDA kernels will not "
                 "be run on the host")
  return()
endif()
add_subdirectory(shim)

atomo_test(codec_cuda_on_host_test SOURCES main.cc factor_costs_test.cc factor_decoders_test.cc
                                           factor_encoders_test.cc hadamard_test.cc parity_test.cc
                                           shim_test.cc whole_blocks_test.cc
                                   LINK atomo_codec_suite atomo_codec_cuda_on_host OWN_MAIN)
target_compile_definitions(codec_cuda_on_host_test PRIVATE ATOMO_TRIALS=48)
atomo_run_kernels_on_host(codec_cuda_on_host_test)
