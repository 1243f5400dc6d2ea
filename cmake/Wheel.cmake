# The target atomo_python and the component python, which are the compiled part of the wheel.
#
# atomo/_kit has all that compiling the adapter on import takes. atomo/_C is there too if the build
# sees a torch.

option(ATOMO_PORTABLE "The wheel is for other machines, so it records no path of this one" OFF)

set(kit atomo/_kit)

get_property(layers GLOBAL PROPERTY ATOMO_LAYERS)
list(FILTER layers EXCLUDE REGEX "_communicator|_mpi$|_nccl$")
set(gpu_pattern "_cuda$|_torch_engine$")
set(cpu_layers ${layers})
set(gpu_layers ${layers})
list(FILTER cpu_layers EXCLUDE REGEX "${gpu_pattern}")
list(FILTER gpu_layers INCLUDE REGEX "${gpu_pattern}")

# The CPU's layers are linked here, so that what they need of the system is fixed, and auditwheel
# can check it.
add_library(atomo_cpu SHARED)
foreach(layer IN LISTS cpu_layers)
  target_sources(atomo_cpu PRIVATE $<TARGET_OBJECTS:${layer}>)
endforeach()
target_link_libraries(atomo_cpu PUBLIC atomo_options PRIVATE ${cpu_layers})
set_target_properties(atomo_cpu PROPERTIES
  LINKER_LANGUAGE CXX INSTALL_RPATH "$ORIGIN" INSTALL_RPATH_USE_LINK_PATH OFF)
if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  target_link_options(atomo_cpu PRIVATE LINKER:--no-undefined LINKER:-Bsymbolic-functions
                      "LINKER:--version-script=${CMAKE_CURRENT_LIST_DIR}/exports.map")
endif()
install(TARGETS atomo_cpu LIBRARY DESTINATION ${kit}/lib COMPONENT python)

# The GPU's layers are linked with the adapter, to the CUDA libraries that came with torch.
if(gpu_layers)
  install(TARGETS ${gpu_layers} ARCHIVE DESTINATION ${kit}/lib COMPONENT python)
endif()

# A wheel may be installed where Highway is not. A static Highway is already inside atomo_cpu.
get_target_property(highway_type hwy::hwy TYPE)
if(highway_type STREQUAL "SHARED_LIBRARY")
  # Under the name that the loader asks for, and not as the link that this name usually is.
  install(CODE [[file(REAL_PATH "$<TARGET_FILE:hwy::hwy>" highway)
                 set(highway_name "$<TARGET_SONAME_FILE_NAME:hwy::hwy>")]] COMPONENT python)
  install(CODE "file(INSTALL \"\${highway}\" DESTINATION \"\${CMAKE_INSTALL_PREFIX}/${kit}/lib\"
                     RENAME \"\${highway_name}\")" COMPONENT python)
endif()
install(DIRECTORY include src DESTINATION ${kit} COMPONENT python
        FILES_MATCHING PATTERN "*.h" REGEX "/src/torch/[^/]+\\.cc$")

add_custom_target(atomo_python)
add_dependencies(atomo_python atomo_cpu ${gpu_layers})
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
set(compiler "${CMAKE_CXX_COMPILER}")
if(ATOMO_PORTABLE)
  set(compiler "")
  set(cuda_toolkit "")
endif()
file(CONFIGURE OUTPUT _build_info.py @ONLY CONTENT [[
ADAPTER_FOR = "@ATOMO_TORCH_IDENTITY@"
COMPILER = r"@compiler@"
CUDA_MAJOR = "@cuda_major@"
CUDA_LIBRARIES = [@cuda_libraries@]
CUDA_TOOLKIT = r"@cuda_toolkit@"
]])
install(FILES "${CMAKE_CURRENT_BINARY_DIR}/_build_info.py" DESTINATION atomo COMPONENT python)
