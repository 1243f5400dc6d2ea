# Each dependency comes from the system or the active conda environment if it is there, and from
# its project's release otherwise. Gives hwy::hwy, atomo_eigen and atomo_xxhash.

option(ATOMO_FETCH "Download the dependencies that are not installed" ON)
set(ATOMO_HIGHWAY_URL https://github.com/google/highway/archive/refs/tags/1.2.0.tar.gz
    CACHE STRING "Highway's source archive; a mirror or a file:// URL serves too")
set(ATOMO_EIGEN_URL https://gitlab.com/libeigen/eigen/-/archive/3.4.0/eigen-3.4.0.tar.gz
    CACHE STRING "Eigen's source archive")
set(ATOMO_XXHASH_URL https://github.com/Cyan4973/xxHash/archive/refs/tags/v0.8.2.tar.gz
    CACHE STRING "xxHash's source archive")

# Sets `result` to the release's unpacked sources, or stops with the commands that install it.
function(atomo_fetch name url result)
  set(root "${PROJECT_BINARY_DIR}/_deps/${name}")
  set(reason "ATOMO_FETCH is off")
  if(ATOMO_FETCH AND NOT EXISTS "${root}/source")
    message(STATUS "${name} is not installed; downloading ${url}")
    file(DOWNLOAD "${url}" "${root}/release.tar.gz" STATUS status TLS_VERIFY ON TIMEOUT 300
         INACTIVITY_TIMEOUT 30)
    list(GET status 0 code)
    list(GET status 1 outcome)
    set(reason "downloading ${url} gave ${outcome}")
    if(code EQUAL 0)
      file(ARCHIVE_EXTRACT INPUT "${root}/release.tar.gz" DESTINATION "${root}/source")
    endif()
  endif()
  file(GLOB source "${root}/source/*")
  if(NOT source)
    message(FATAL_ERROR
      "Atomo needs ${name}, which is not installed, and ${reason}. Run one of\n"
      "  apt-get install libhwy-dev libeigen3-dev libxxhash-dev\n"
      "  dnf install highway-devel eigen3-devel xxhash-devel\n"
      "  conda install -c conda-forge libhwy eigen xxhash\n"
      "and build again.")
  endif()
  set(${result} "${source}" PARENT_SCOPE)
endfunction()

function(atomo_header_library target name header url)
  find_path(${target}_INCLUDE_DIR "${header}" PATH_SUFFIXES eigen3)
  set(directory "${${target}_INCLUDE_DIR}")
  if(NOT directory)
    atomo_fetch(${name} "${url}" directory)
  endif()
  add_library(${target} INTERFACE)
  target_include_directories(${target} SYSTEM INTERFACE "${directory}")
endfunction()

if(NOT "$ENV{CONDA_PREFIX}" STREQUAL "")
  list(APPEND CMAKE_PREFIX_PATH "$ENV{CONDA_PREFIX}")
  # conda's compiler has a C library of its own, which the system's headers would shadow.
  cmake_path(SET conda_prefix "$ENV{CONDA_PREFIX}")
  cmake_path(IS_PREFIX conda_prefix "${CMAKE_CXX_COMPILER}" NORMALIZE compiler_is_condas)
  if(compiler_is_condas)
    list(APPEND CMAKE_IGNORE_PREFIX_PATH / /usr /usr/local)
  endif()
endif()

find_package(Threads REQUIRED)

find_package(hwy 1.0.3 CONFIG QUIET)
if(NOT hwy_FOUND)
  atomo_fetch(Highway "${ATOMO_HIGHWAY_URL}" highway)
  foreach(part CONTRIB EXAMPLES INSTALL TESTS)
    set(HWY_ENABLE_${part} OFF CACHE BOOL "")
  endforeach()
  set(HWY_FORCE_STATIC_LIBS ON CACHE BOOL "")
  add_subdirectory("${highway}" "${PROJECT_BINARY_DIR}/_deps/Highway/build" EXCLUDE_FROM_ALL SYSTEM)
  if(NOT TARGET hwy::hwy)
    add_library(hwy::hwy ALIAS hwy)
  endif()
endif()

atomo_header_library(atomo_eigen Eigen Eigen/Eigenvalues "${ATOMO_EIGEN_URL}")
atomo_header_library(atomo_xxhash xxHash xxhash.h "${ATOMO_XXHASH_URL}")
