# Each dependency comes from the system or the active conda environment if it is there, and from
# the release in dependencies.json otherwise. Gives hwy::hwy, atomo_eigen and atomo_xxhash, and
# with ATOMO_TESTS, GTest::gtest and GTest::gtest_main.

include(FetchContent)

option(ATOMO_FETCH "Download the dependencies that are not installed" ON)
file(READ "${CMAKE_CURRENT_LIST_DIR}/dependencies.json" atomo_releases)

# Sets `result` to the unpacked sources of `name`, from the archive at ATOMO_<NAME>_URL.
function(atomo_fetch name result)
  set(commands
    "  apt-get install libhwy-dev libeigen3-dev libxxhash-dev libgtest-dev\n"
    "  dnf install highway-devel eigen3-devel xxhash-devel gtest-devel\n"
    "  conda install -c conda-forge libhwy eigen xxhash gtest\n"
    "and build again. Only the tests need the last of these packages.")
  if(NOT ATOMO_FETCH)
    message(FATAL_ERROR "Atomo needs ${name}, which is not installed, and ATOMO_FETCH is off. "
                        "Run one of\n" ${commands})
  endif()

  string(TOUPPER "ATOMO_${name}" prefix)
  string(JSON release_url GET "${atomo_releases}" ${name} url)
  set(${prefix}_URL "" CACHE STRING "A URL or a path to use in place of ${release_url}")
  set(${prefix}_SHA256 "" CACHE STRING "The checksum of ${prefix}_URL, if that is another release")
  set(url "${${prefix}_URL}")
  if(NOT url)
    set(url "${release_url}")
  endif()

  # An archive with the release's file name is a mirror's copy, and must have its checksum.
  cmake_path(GET url FILENAME file_name)
  cmake_path(GET release_url FILENAME release_file_name)
  set(checksum "")
  if(${prefix}_SHA256)
    set(checksum URL_HASH "SHA256=${${prefix}_SHA256}")
  elseif(file_name STREQUAL release_file_name)
    string(JSON sha256 GET "${atomo_releases}" ${name} sha256)
    set(checksum URL_HASH "SHA256=${sha256}")
  else()
    message(WARNING "${url} is used unchecked. To check it, set ${prefix}_SHA256.")
  endif()

  # FetchContent stops at a failed download, so the remedy has to be printed before it.
  message(NOTICE "Atomo needs ${name}, which is not installed, and takes it from ${url}. "
                 "If that fails, run one of\n" ${commands})
  # SOURCE_SUBDIR names no folder, so that the caller decides whether the sources are built.
  FetchContent_Declare(atomo_${name} URL "${url}" ${checksum} SOURCE_SUBDIR none
                       TLS_VERIFY ON TIMEOUT 300 INACTIVITY_TIMEOUT 30)
  FetchContent_MakeAvailable(atomo_${name})
  FetchContent_GetProperties(atomo_${name} SOURCE_DIR source)
  set(${result} "${source}" PARENT_SCOPE)
endfunction()

function(atomo_build_from_source name)
  atomo_fetch(${name} source)
  add_subdirectory("${source}" "${PROJECT_BINARY_DIR}/_deps/${name}" EXCLUDE_FROM_ALL SYSTEM)
endfunction()

function(atomo_header_library target name header)
  find_path(${target}_INCLUDE_DIR "${header}" PATH_SUFFIXES eigen3)
  set(directory "${${target}_INCLUDE_DIR}")
  if(NOT directory)
    atomo_fetch(${name} directory)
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
  foreach(part CONTRIB EXAMPLES INSTALL TESTS)
    set(HWY_ENABLE_${part} OFF CACHE BOOL "")
  endforeach()
  set(HWY_FORCE_STATIC_LIBS ON CACHE BOOL "")
  atomo_build_from_source(Highway)
  if(NOT TARGET hwy::hwy)
    add_library(hwy::hwy ALIAS hwy)
  endif()
endif()

atomo_header_library(atomo_eigen Eigen Eigen/Eigenvalues)
atomo_header_library(atomo_xxhash xxHash xxhash.h)

if(ATOMO_TESTS)
  find_package(GTest QUIET)
  if(NOT GTest_FOUND)
    set(BUILD_GMOCK OFF CACHE BOOL "")
    set(INSTALL_GTEST OFF CACHE BOOL "")
    atomo_build_from_source(GoogleTest)
  endif()
endif()
