# The tests compile the same sources for the host.
set(sources device_batch.cc engine.cc host_batch.cc solver.cc residual_ops.cu dense.cu entry.cu factors.cu fourier.cu
            hadamard.cu low_rank.cu quantised.cu spectral.cu)
list(TRANSFORM sources PREPEND "${CMAKE_CURRENT_SOURCE_DIR}/")
set_property(GLOBAL PROPERTY ATOMO_CUDA_SOURCES ${sources})

if(ATOMO_WITH_CUDA)
  # cuRAND's device generator is all in its header, so there is no library of its to link.
  atomo_layer(codec_cuda SOURCES ${sources} PUBLIC atomo_codec atomo_cuda_options
                         PRIVATE CUDA::cusolver)
endif()
