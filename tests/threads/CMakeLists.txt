atomo_test(thread_test
  SOURCES busy_ranks_test.cc members.cc ../cpp/auto_test.cc ../cpp/runtime_test.cc
          ../cpp/started_calls_test.cc ../cpp/support/local_ranks.cc
  LINK atomo_collective_suite atomo_communicator_suite)
# These take minutes here, over the same threads as the rest.
set_tests_properties(thread_test PROPERTIES ENVIRONMENT GTEST_FILTER=-Numbers.*)
