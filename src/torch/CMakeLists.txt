# python/atomo/_loader/kit.py compiles the same files on import, for a torch that is not seen here.

if(ATOMO_WITH_CUDA)
  atomo_layer(torch_engine SOURCES devices_engine.cc PRIVATE atomo_codec_cuda)
endif()
if(NOT TARGET atomo_libtorch)
  return()
endif()

# A unity build parses PyTorch's headers once, and they are most of the compile time.
file(GLOB sources CONFIGURE_DEPENDS *.cc)
list(FILTER sources EXCLUDE REGEX "/devices_[^/]+\\.cc$")
Python_add_library(atomo_torch MODULE WITH_SOABI ${sources})
set_target_properties(atomo_torch PROPERTIES
  OUTPUT_NAME _C CXX_VISIBILITY_PRESET hidden UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_link_libraries(atomo_torch PRIVATE atomo_cpu atomo_libtorch)

if(ATOMO_WITH_CUDA)
  target_sources(atomo_torch PRIVATE devices_cuda.cc)
  target_link_libraries(atomo_torch PRIVATE atomo_torch_engine ${ATOMO_TORCH_CUDA_LIBRARIES})
else()
  target_sources(atomo_torch PRIVATE devices_cpu.cc)
endif()
