# The suite that every kind of Communicator passes. A program that links it defines group.h.
add_library(atomo_communicator_suite OBJECT EXCLUDE_FROM_ALL communicator_test.cc
                                                             saved_state_test.cc)
target_include_directories(atomo_communicator_suite PUBLIC ..)
target_link_libraries(atomo_communicator_suite PUBLIC atomo_test_support atomo_communicator)
