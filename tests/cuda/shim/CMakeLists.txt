# Link this in place of CUDA::cudart. Its headers are included as "shim/...".
add_library(atomo_cuda_shim STATIC fibres.cc runtime.cc)
target_include_directories(atomo_cuda_shim PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}/..")
target_include_directories(atomo_cuda_shim SYSTEM PUBLIC ${CUDAToolkit_INCLUDE_DIRS})
target_link_libraries(atomo_cuda_shim PUBLIC atomo_options Threads::Threads PRIVATE Boost::context)
