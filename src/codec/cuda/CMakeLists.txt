# The tests compile the same sources for the host.
file(GLOB sources CONFIGURE_DEPENDS *.cc *.cu "${PROJECT_SOURCE_DIR}/src/methods/*/*.cu")
set_property(GLOBAL PROPERTY ATOMO_CUDA_SOURCES ${sources})

if(ATOMO_WITH_CUDA)
  # cuRAND's device generator is all in its header, so there is no library of its to link.
  atomo_layer(codec_cuda SOURCES ${sources} PUBLIC atomo_codec atomo_cuda_options
                         PRIVATE CUDA::cublas CUDA::cusolver)
endif()
