# Each target defines libFuzzer's entry point. Without ATOMO_FUZZ, it is a test that replays the
# inputs kept in corpus/, with any compiler.
if(NOT ATOMO_FUZZ)
  add_library(atomo_fuzz_replay OBJECT replay.cc)
  target_link_libraries(atomo_fuzz_replay PUBLIC atomo_options)
endif()

foreach(target method payload restore)
  add_executable(fuzz_${target} ${target}.cc)
  target_link_libraries(fuzz_${target} PRIVATE atomo_reducer)
  target_compile_options(fuzz_${target} PRIVATE -O1)
  if(ATOMO_FUZZ)
    target_link_options(fuzz_${target} PRIVATE -fsanitize=fuzzer)
  else()
    target_link_libraries(fuzz_${target} PRIVATE atomo_fuzz_replay)
    set(folder "${CMAKE_CURRENT_SOURCE_DIR}/corpus/${target}")
    if(target STREQUAL payload)
      list(APPEND folder "${PROJECT_SOURCE_DIR}/tests/data/format_v1"
                         "${PROJECT_SOURCE_DIR}/tests/data/format_v2")
    endif()
    add_test(NAME fuzz_${target}_replay COMMAND fuzz_${target} ${folder})
  endif()
endforeach()

if(ATOMO_FUZZ)
  target_sources(fuzz_payload PRIVATE payload_mutator.cc)
endif()
