# Sets ATOMO_WITH_CUDA and, where it is true, enables the language and gives atomo_cuda_options.
# CUDAToolkit_FOUND may be true without it: the tests run the kernels on the host from the headers.

set(ATOMO_CUDA OFF CACHE STRING "Build the GPU path: ON, OFF, or AUTO for wherever nvcc is found")
set_property(CACHE ATOMO_CUDA PROPERTY STRINGS ON OFF AUTO)
option(ATOMO_CUDA_FORBID_SPILLS "Report each kernel's registers, and fail if one spills"
       "$ENV{ATOMO_CUDA_FORBID_SPILLS}")

set(least_cuda 12.6.77)  # CUDA 12.6 Update 2, the first with cusolverDnXsyevBatched.
set(ATOMO_WITH_CUDA OFF)
string(TOUPPER "${ATOMO_CUDA}" cuda_choice)
if(ATOMO_CUDA OR ATOMO_TESTS)
  find_package(CUDAToolkit ${least_cuda} QUIET)
endif()

if(ATOMO_CUDA)
  set(cuda_obstacle "")
  if(NOT CUDAToolkit_FOUND OR NOT CUDAToolkit_NVCC_EXECUTABLE)
    set(cuda_obstacle "no CUDA toolkit of version ${least_cuda} or later was found")
  elseif(NOT TARGET CUDA::cublas OR NOT TARGET CUDA::cusolver OR NOT TARGET CUDA::curand)
    set(cuda_obstacle "the toolkit of ${CUDAToolkit_NVCC_EXECUTABLE} lacks cuBLAS, cuSOLVER or cuRAND")
  elseif(ATOMO_TORCH_VERSION AND
         NOT ATOMO_TORCH_CUDA_VERSION MATCHES "^${CUDAToolkit_VERSION_MAJOR}\\.")
    set(cuda_obstacle "torch ${ATOMO_TORCH_VERSION} is not a build for the toolkit's CUDA "
                      "${CUDAToolkit_VERSION_MAJOR} (torch.version.cuda must name the same major)")
    string(JOIN "" cuda_obstacle ${cuda_obstacle})
  endif()
  if(NOT cuda_obstacle)
    set(ATOMO_WITH_CUDA ON)
  elseif(cuda_choice STREQUAL "AUTO")
    message(STATUS "Building without the GPU path: ${cuda_obstacle}")
  else()
    message(FATAL_ERROR "ATOMO_CUDA is ${ATOMO_CUDA}, but ${cuda_obstacle}. Put a whole toolkit's "
                        "nvcc on PATH or set CUDAToolkit_ROOT, or build with ATOMO_CUDA=OFF.")
  endif()
endif()

if(NOT ATOMO_WITH_CUDA)
  return()
endif()

if(NOT CMAKE_CUDA_COMPILER AND NOT DEFINED ENV{CUDACXX})
  set(CMAKE_CUDA_COMPILER "${CUDAToolkit_NVCC_EXECUTABLE}")
endif()
if(ATOMO_TORCH AND NOT CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  if(ATOMO_TORCH_CUDA_ARCHITECTURES_ERROR)
    message(FATAL_ERROR "${ATOMO_TORCH_CUDA_ARCHITECTURES_ERROR}")
  endif()
  # Those that TORCH_CUDA_ARCH_LIST or torch names, less any that this nvcc does not know, and
  # those before Volta, which lack the __grid_constant__ that every kernel's argument is.
  execute_process(COMMAND "${CUDAToolkit_NVCC_EXECUTABLE}" --list-gpu-code OUTPUT_VARIABLE known)
  foreach(architecture IN LISTS ATOMO_TORCH_CUDA_ARCHITECTURES)
    string(REGEX MATCH "^[0-9]+" number "${architecture}")
    if(known MATCHES "sm_${number}\n" AND number GREATER_EQUAL 70)
      list(APPEND CMAKE_CUDA_ARCHITECTURES ${architecture})
    endif()
  endforeach()
endif()
if(NOT CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  # The last one's PTX serves newer devices.
  set(CMAKE_CUDA_ARCHITECTURES 75-real 80-real 90)
endif()
# One runtime in the process, shared with PyTorch and NCCL.
set(CMAKE_CUDA_RUNTIME_LIBRARY Shared)
enable_language(CUDA)

if(NOT CMAKE_CUDA20_STANDARD_COMPILE_OPTION)  # CMake learned the flag in 3.25.2.
  set(CMAKE_CUDA20_STANDARD_COMPILE_OPTION -std=c++20)
  set(CMAKE_CUDA20_EXTENSION_COMPILE_OPTION -std=c++20)
endif()
set(CMAKE_CUDA_STANDARD 20)

# As on the host, nothing is fused unless a kernel asks for it, so both decode to the same bits.
set(nvcc_flags --fmad=false --expt-relaxed-constexpr -Xcompiler=-Wall,-Wextra,-ffp-contract=off)
if(ATOMO_WERROR)
  list(APPEND nvcc_flags --Werror=all-warnings)
endif()
if(ATOMO_CUDA_FORBID_SPILLS)
  list(APPEND nvcc_flags -Xptxas=--verbose,--warn-on-spills,--warning-as-error)
endif()
add_library(atomo_cuda_options INTERFACE)
target_compile_options(atomo_cuda_options INTERFACE "$<$<COMPILE_LANGUAGE:CUDA>:${nvcc_flags}>")
target_link_libraries(atomo_cuda_options INTERFACE CUDA::cudart)
