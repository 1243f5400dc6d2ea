# Test code is slow to compile and quick to run, so it is optimised little.
add_library(atomo_test_options INTERFACE)
target_include_directories(atomo_test_options INTERFACE "${CMAKE_CURRENT_SOURCE_DIR}/cpp")
target_compile_options(atomo_test_options INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:-O1>")
target_link_libraries(atomo_test_options INTERFACE atomo_options GTest::gtest)

option(ATOMO_THREAD_TEST "Gather all that runs threads in one program, for ThreadSanitizer" OFF)

# The address sanitizer is for the product. The tests' own code keeps the release preset's flags, so
# that a compiler cache serves both, and what needs the sanitizers here asks for atomo_sanitizers.
set(atomo_sanitizers "")
if(CMAKE_BUILD_TYPE STREQUAL "Sanitize" AND NOT ATOMO_THREAD_TEST)
  separate_arguments(atomo_sanitizers UNIX_COMMAND "${CMAKE_CXX_FLAGS_SANITIZE}")
  set(CMAKE_CXX_FLAGS_SANITIZE "${CMAKE_CXX_FLAGS_RELEASE}")
  add_link_options(${atomo_sanitizers})
endif()

# atomo_test(NAME SOURCES ... LINK ... [LAUNCHER ...] [LABELS ...] [OWN_MAIN])
# One GoogleTest program, which CTest runs as one test. LAUNCHER goes before it on the command line.
function(atomo_test name)
  cmake_parse_arguments(PARSE_ARGV 1 test "OWN_MAIN" "" "SOURCES;LINK;LAUNCHER;LABELS")
  add_executable(${name} ${test_SOURCES})
  target_link_libraries(${name} PRIVATE atomo_test_options ${test_LINK})
  if(NOT test_OWN_MAIN)
    target_link_libraries(${name} PRIVATE GTest::gtest_main)
  endif()
  add_test(NAME ${name} COMMAND ${test_LAUNCHER} $<TARGET_FILE:${name}>)
  set_tests_properties(${name} PROPERTIES LABELS "${test_LABELS}" TIMEOUT 1800)
endfunction()

add_subdirectory(cpp)
add_subdirectory(fuzz)
add_subdirectory(cuda)
add_subdirectory(communicator)
if(ATOMO_WITH_MPI)
  add_subdirectory(mpi)
endif()
if(NCCL_FOUND)
  add_subdirectory(nccl)
endif()
add_subdirectory(install)
if(ATOMO_THREAD_TEST)
  add_subdirectory(threads)
endif()
