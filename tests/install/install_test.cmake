# Installs the library, moves it, and builds and runs the examples against that copy alone.

function(run)
  execute_process(COMMAND ${ARGN} OUTPUT_VARIABLE output ERROR_VARIABLE output
                  RESULT_VARIABLE status)
  message("${output}")
  if(NOT status EQUAL 0)
    message(FATAL_ERROR "'${ARGN}' ended with ${status}")
  endif()
  set(output "${output}" PARENT_SCOPE)
endfunction()

# The last output has a number after `label`, and it lies between the two bounds.
function(expect label least most)
  if(NOT output MATCHES "${label} +([0-9.]+)" OR CMAKE_MATCH_1 LESS least
     OR CMAKE_MATCH_1 GREATER most)
    message(FATAL_ERROR "'${label}' is '${CMAKE_MATCH_1}', and not from ${least} to ${most}")
  endif()
endfunction()

file(REMOVE_RECURSE "${WORK}")
run("${CMAKE_COMMAND}" --install "${BUILD}" --prefix "${WORK}/first" --component library)
file(RENAME "${WORK}/first" "${WORK}/prefix")

# This machine has the private dependencies, so a build would not show that they had leaked.
file(GLOB_RECURSE texts "${WORK}/prefix/*.h" "${WORK}/prefix/*.cmake")
foreach(text IN LISTS texts)
  file(STRINGS "${text}" leaks REGEX "hwy|Eigen|eigen3|xxhash|[Tt]orch/|Python(::|3|.h)|include \"[^a]")
  if(leaks)
    message(FATAL_ERROR "${text} refers to what a user may not have: ${leaks}")
  endif()
endforeach()

# A search for any MPI would find this one first.
if(MPI)
  foreach(program mpicxx mpiexec)
    file(WRITE "${WORK}/other/bin/${program}" "#!/bin/sh\nexit 1\n")
    file(CHMOD "${WORK}/other/bin/${program}" PERMISSIONS OWNER_READ OWNER_EXECUTE)
  endforeach()
  set(ENV{PATH} "${WORK}/other/bin:$ENV{PATH}")
  unset(ENV{MPI_HOME})
  unset(ENV{MPI_ROOT})
endif()

set(built "${WORK}/examples")
run("${CMAKE_COMMAND}" -S "${EXAMPLES}" -B "${built}" -G "${GENERATOR}"
    "-DCMAKE_PREFIX_PATH=${WORK}/prefix" "-DCMAKE_CXX_COMPILER=${COMPILER}"
    "-DCMAKE_CXX_FLAGS=-O1 -Wall -Wextra -Werror")
run("${CMAKE_COMMAND}" --build "${built}" --parallel 2)

run("${built}/codec")
expect("relative error" 0.01 0.15)
execute_process(COMMAND "${built}/codec" qsgd:bits=99 RESULT_VARIABLE status ERROR_QUIET)
if(NOT status EQUAL 1)
  message(FATAL_ERROR "The library's exception was not caught by its type: ${status}")
endif()

if(MPI)
  load_cache("${built}" READ_WITH_PREFIX found_ MPI_CXX_COMPILER MPIEXEC_EXECUTABLE)
  if(NOT "${found_MPI_CXX_COMPILER} ${found_MPIEXEC_EXECUTABLE}" STREQUAL "${MPICXX} ${MPIRUN}")
    message(FATAL_ERROR "The examples got ${found_MPI_CXX_COMPILER} and ${found_MPIEXEC_EXECUTABLE}")
  endif()

  # A project that has already found an MPI of another family is told so.
  file(WRITE "${WORK}/other/mpi.h" "")
  file(WRITE "${WORK}/other/CMakeLists.txt" [[
    cmake_minimum_required(VERSION 3.25)
    project(other LANGUAGES CXX)
    add_library(MPI::MPI_CXX INTERFACE IMPORTED)
    target_include_directories(MPI::MPI_CXX INTERFACE "${PROJECT_SOURCE_DIR}")
    find_package(atomo REQUIRED)]])
  execute_process(COMMAND "${CMAKE_COMMAND}" -S "${WORK}/other" -B "${WORK}/other/build"
                          -G "${GENERATOR}" "-DCMAKE_PREFIX_PATH=${WORK}/prefix"
                          "-DCMAKE_CXX_COMPILER=${COMPILER}"
                  RESULT_VARIABLE status OUTPUT_QUIET ERROR_VARIABLE errors)
  if(status EQUAL 0 OR NOT errors MATCHES "built with (Open MPI|MPICH).*unknown[ \n]+MPI")
    message(FATAL_ERROR "Another MPI was not refused: ${errors}")
  endif()

  run("${MPIRUN}" -n 3 "${built}/mpi_all_reduce")
  expect("ratio" 7.4 7.6)
  expect("relative error" 0.01 0.15)

  run("${MPIRUN}" -n 3 "${built}/parameter_server" spectral:s=3 100)
  expect("loss before" 2 4)
  expect("loss after" 0 0.5)
  expect("received" 3000 6000)
  expect("worker 2" 0.001 1000)
  expect("decode\nserver 0 +[0-9.]+" 0 0)  # The server codes nothing.
endif()

if(NCCL AND NOT EXISTS "${built}/nccl_all_reduce")
  message(FATAL_ERROR "The NCCL example was not built")
endif()
