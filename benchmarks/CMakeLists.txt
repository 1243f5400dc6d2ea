add_executable(atomo_scatter_ranks scatter_ranks.cc)
target_link_libraries(atomo_scatter_ranks PRIVATE atomo_reducer)

if(ATOMO_WITH_MPI)
  add_subdirectory(perf)
endif()
