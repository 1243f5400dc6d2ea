# Gives atomo_libtorch and ATOMO_TORCH_VERSION, for the torch that Python imports. A wheel may be
# built without one, as under pip's isolation, and then neither is defined.
#
# find_package(Torch) is no use here: with a CUDA build of torch it demands a CUDA toolkit.

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)

execute_process(
  COMMAND "${Python_EXECUTABLE}" "${CMAKE_CURRENT_LIST_DIR}/describe_torch.py"
  OUTPUT_VARIABLE torch_facts ERROR_VARIABLE torch_error RESULT_VARIABLE torch_status)
if(ATOMO_TORCH STREQUAL "AUTO" AND NOT torch_facts MATCHES "CUDA_VERSION")
  message(WARNING "Leaving out the PyTorch adapter: ${Python_EXECUTABLE} has no CUDA build of "
                  "torch. scripts/setup installs one.")
  set(ATOMO_TORCH OFF)
  return()
elseif(NOT torch_status EQUAL 0)
  message(FATAL_ERROR "${torch_error}")
endif()
cmake_language(EVAL CODE "${torch_facts}")

if(NOT ATOMO_TORCH_VERSION AND SKBUILD)
  message(STATUS "The build sees no torch, so the first import will compile the adapter")
  return()
elseif(NOT ATOMO_TORCH_VERSION)
  message(FATAL_ERROR "ATOMO_TORCH is ${ATOMO_TORCH}, but ${Python_EXECUTABLE} has no torch.")
endif()

add_library(atomo_libtorch INTERFACE)
target_include_directories(atomo_libtorch SYSTEM INTERFACE ${ATOMO_TORCH_INCLUDES})
target_compile_options(atomo_libtorch INTERFACE ${ATOMO_TORCH_COMPILE_OPTIONS})
target_link_libraries(atomo_libtorch INTERFACE ${ATOMO_TORCH_LIBRARIES})
target_link_options(atomo_libtorch INTERFACE ${ATOMO_TORCH_LINK_OPTIONS})
