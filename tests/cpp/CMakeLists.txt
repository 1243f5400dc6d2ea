add_library(atomo_test_support STATIC support/memory.cc support/moments.cc support/paper.cc
                                      support/patterns.cc support/values.cc)
target_link_libraries(atomo_test_support PUBLIC atomo_test_options atomo_core)

# The suite that every engine passes. A program that links it defines support/engine.h.
add_library(atomo_codec_suite OBJECT codec_edges_test.cc codec_examples_test.cc codec_factors_test.cc
                                     codec_feedback_test.cc codec_rows_test.cc codec_statistics_test.cc
                                     codec_tight_test.cc codec_transforms_test.cc)
target_link_libraries(atomo_codec_suite PUBLIC atomo_test_support atomo_codec)

# The suite that every transport passes. A program that links it defines support/ranks.h.
add_library(atomo_collective_suite OBJECT all_reduce_test.cc collectives_test.cc long_link_test.cc
                                          numbers_test.cc state_test.cc two_level_test.cc
                                          zero_rows_test.cc)
target_link_libraries(atomo_collective_suite PUBLIC atomo_test_support atomo_reducer)

atomo_test(codec_cpu_test SOURCES support/cpu_engine.cc LINK atomo_codec_suite atomo_codec)
atomo_test(collective_local_test SOURCES support/local_ranks.cc LINK atomo_collective_suite)

atomo_test(cpu_test
  SOURCES auto_test.cc core_test.cc in_flight_test.cc reuse_test.cc runtime_test.cc scaling_test.cc
          started_calls_test.cc support/local_ranks.cc
  LINK atomo_test_support atomo_communicator)

# All that depends on the vector target. scripts/test-neon runs this program for Arm.
atomo_test(kernels_test SOURCES kernels_test.cc rotation_test.cc stored_test.cc target_test.cc
                        LINK atomo_test_support atomo_codec hwy::hwy)
set_source_files_properties(stored_test.cc PROPERTIES
  COMPILE_DEFINITIONS "ATOMO_TEST_DATA=\"${PROJECT_SOURCE_DIR}/tests/data\"")

# On its own, since it replaces Eigen's solvers.
atomo_test(solver_failure_test SOURCES solver_failure_test.cc support/local_ranks.cc
                               LINK atomo_test_support atomo_reducer)

# On its own, since it replaces malloc.
atomo_test(allocation_test SOURCES allocation_test.cc support/local_ranks.cc
                           LINK atomo_test_support atomo_reducer)
set_source_files_properties(allocation_test.cc PROPERTIES COMPILE_OPTIONS "${atomo_sanitizers}")
