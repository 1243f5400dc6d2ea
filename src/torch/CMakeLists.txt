# A unity build parses PyTorch's headers once, and they are most of the compile time.
file(GLOB sources CONFIGURE_DEPENDS *.cc)
list(FILTER sources EXCLUDE REGEX "/devices_[a-z]+\\.cc$")
Python_add_library(atomo_torch MODULE WITH_SOABI ${sources})
set_target_properties(atomo_torch PROPERTIES
  OUTPUT_NAME _C CXX_VISIBILITY_PRESET hidden UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_link_libraries(atomo_torch PRIVATE atomo_reducer atomo_libtorch)
# The adapter does no arithmetic, and PyTorch's templates are slow to optimise.
target_compile_options(atomo_torch PRIVATE -O1)
target_link_options(atomo_torch PRIVATE "$<$<PLATFORM_ID:Linux>:LINKER:--exclude-libs,ALL>")

if(ATOMO_WITH_CUDA)
  set(devices devices_cuda.cc)
  target_link_libraries(atomo_torch PRIVATE atomo_codec_cuda ${ATOMO_TORCH_CUDA_LIBRARIES})
  set_target_properties(atomo_torch PROPERTIES INSTALL_RPATH "${ATOMO_TORCH_CUDA_RUNTIME}")
else()
  set(devices devices_cpu.cc)
endif()
target_sources(atomo_torch PRIVATE ${devices})

file(CONFIGURE OUTPUT _build_info.py CONTENT "TORCH_VERSION = \"${ATOMO_TORCH_VERSION}\"\n")
install(TARGETS atomo_torch LIBRARY DESTINATION atomo COMPONENT python)
install(FILES "${CMAKE_CURRENT_BINARY_DIR}/_build_info.py" DESTINATION atomo COMPONENT python)
