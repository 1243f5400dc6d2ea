# The target atomo_python and the component python, which are the compiled part of the wheel.
#
# atomo/_kit has all that compiling the adapter on import takes. atomo/_C is there too if the build
# sees a torch.

set(kit atomo/_kit)

get_property(layers GLOBAL PROPERTY ATOMO_LAYERS)
list(FILTER layers EXCLUDE REGEX "_communicator|_mpi$|_nccl$")

# A wheel may be installed where Highway is not.
get_target_property(highway_type hwy::hwy TYPE)
if(highway_type STREQUAL "SHARED_LIBRARY")
  # Under the name that the loader asks for, and not as the link that this name usually is.
  install(CODE [[file(REAL_PATH "$<TARGET_FILE:hwy::hwy>" highway)
                 set(highway_name "$<TARGET_SONAME_FILE_NAME:hwy::hwy>")]] COMPONENT python)
  install(CODE "file(INSTALL \"\${highway}\" DESTINATION \"\${CMAKE_INSTALL_PREFIX}/${kit}/lib\"
                     RENAME \"\${highway_name}\")" COMPONENT python)
else()
  install(FILES "$<TARGET_FILE:hwy::hwy>" DESTINATION ${kit}/lib COMPONENT python)
endif()
install(TARGETS ${layers} ARCHIVE DESTINATION ${kit}/lib COMPONENT python)
install(DIRECTORY include src DESTINATION ${kit} COMPONENT python
        FILES_MATCHING PATTERN "*.h" REGEX "/src/torch/[^/]+\\.cc$")

add_custom_target(atomo_python)
add_dependencies(atomo_python ${layers})
if(NOT hwy_FOUND)
  add_dependencies(atomo_python hwy)
endif()
if(TARGET atomo_torch)
  add_dependencies(atomo_python atomo_torch)
  install(TARGETS atomo_torch LIBRARY DESTINATION atomo COMPONENT python)
endif()

set(cuda_major "")
set(cuda_libraries "")
set(cuda_toolkit "")
if(ATOMO_WITH_CUDA)
  set(cuda_major ${CUDAToolkit_VERSION_MAJOR})
  foreach(library IN ITEMS "${CUDA_cudart_LIBRARY}" "${CUDA_cublas_LIBRARY}"
                           "${CUDA_cusolver_LIBRARY}")
    file(REAL_PATH "${library}" library)
    cmake_path(GET library PARENT_PATH cuda_toolkit)
    cmake_path(GET library FILENAME name)
    string(REGEX MATCH "^.*\\.so\\.[0-9]+" name "${name}")
    string(APPEND cuda_libraries "\"${name}\", ")
  endforeach()
endif()
file(CONFIGURE OUTPUT _build_info.py @ONLY CONTENT [[
ADAPTER_FOR = "@ATOMO_TORCH_IDENTITY@"
COMPILER = r"@CMAKE_CXX_COMPILER@"
CUDA_MAJOR = "@cuda_major@"
CUDA_LIBRARIES = [@cuda_libraries@]
CUDA_TOOLKIT = r"@cuda_toolkit@"
]])
install(FILES "${CMAKE_CURRENT_BINARY_DIR}/_build_info.py" DESTINATION atomo COMPONENT python)
