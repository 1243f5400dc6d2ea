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
