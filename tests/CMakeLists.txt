find_package(GTest REQUIRED)

# Test code is slow to compile and quick to run, so it is optimised little.
add_library(atomo_test_options INTERFACE)
target_include_directories(atomo_test_options INTERFACE "${CMAKE_CURRENT_SOURCE_DIR}/cpp")
target_compile_options(atomo_test_options INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:-O1>")
target_link_libraries(atomo_test_options INTERFACE atomo_options GTest::gtest)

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
  set_tests_properties(${name} PROPERTIES LABELS "${test_LABELS}" TIMEOUT 600)
endfunction()

add_subdirectory(cpp)
add_subdirectory(cuda)
