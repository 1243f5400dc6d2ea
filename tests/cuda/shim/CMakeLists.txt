# Link this in place of CUDA::cudart. Its headers are included as "shim/...".
add_library(atomo_cuda_shim STATIC fibres.cc runtime.cc)
target_include_directories(atomo_cuda_shim PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}/..")
target_include_directories(atomo_cuda_shim SYSTEM PUBLIC ${CUDAToolkit_INCLUDE_DIRS})
target_link_libraries(atomo_cuda_shim PUBLIC atomo_options Threads::Threads PRIVATE Boost::context)
target_compile_options(atomo_cuda_shim PRIVATE ${atomo_sanitizers})

# For sources that hold kernels: kernels/cuda/intrinsics.h is then found here first.
function(atomo_run_kernels_on_host target)
  target_include_directories(${target} BEFORE PRIVATE "${CMAKE_CURRENT_FUNCTION_LIST_DIR}/replace")
  # Kernels view one array as floats and as quads, with a barrier between the two.
  target_compile_options(${target} PRIVATE -fno-strict-aliasing)
endfunction()

# Link this in place of atomo_codec_cuda.
get_property(sources GLOBAL PROPERTY ATOMO_CUDA_SOURCES)
set_source_files_properties(${sources} PROPERTIES LANGUAGE CXX)
add_library(atomo_codec_cuda_on_host STATIC ${sources} blas.cc solver.cc)
target_link_libraries(atomo_codec_cuda_on_host PUBLIC atomo_codec atomo_cuda_shim)
target_compile_options(atomo_codec_cuda_on_host PRIVATE -O2 ${atomo_sanitizers})
atomo_run_kernels_on_host(atomo_codec_cuda_on_host)
