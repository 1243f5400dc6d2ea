add_executable(atomo_scatter_ranks scatter_ranks.cc)
target_link_libraries(atomo_scatter_ranks PRIVATE atomo_reducer)

add_subdirectory(perf)
if(ATOMO_TESTS)
  add_subdirectory(../tests/perf "${PROJECT_BINARY_DIR}/tests/perf")
endif()

if(ATOMO_WITH_MPI)
  add_library(atomo_paper_bridge MODULE paper/bridge.cc)
  target_link_libraries(atomo_paper_bridge PRIVATE atomo::atomo atomo_options)
endif()
