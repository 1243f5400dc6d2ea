add_library(atomo_perf STATIC check.cc launch.cc measure.cc options.cc report.cc socket.cc
            socket_transport.cc socket_world.cc split.cc sweep.cc watchdog.cc world.cc)
target_include_directories(atomo_perf PUBLIC ..)
target_link_libraries(atomo_perf PUBLIC atomo_communicator)

if(ATOMO_WITH_MPI)
  add_library(atomo_perf_mpi STATIC mpi_world.cc)
  target_link_libraries(atomo_perf_mpi PUBLIC atomo_perf atomo_communicator_mpi)
endif()
if(ATOMO_WITH_NCCL)
  add_library(atomo_perf_nccl STATIC cuda_device.cc)
  target_link_libraries(atomo_perf_nccl PUBLIC atomo_perf atomo_communicator_nccl)
endif()

function(atomo_perf_program name collective)
  add_executable(atomo_${name}_perf main.cc)
  target_compile_definitions(atomo_${name}_perf PRIVATE ATOMO_COLLECTIVE=${collective}
    ATOMO_PERF_MPI=$<IF:$<BOOL:${ATOMO_WITH_MPI}>,true,false>
    ATOMO_PERF_NCCL=$<IF:$<BOOL:${ATOMO_WITH_NCCL}>,true,false>)
  target_link_libraries(atomo_${name}_perf PRIVATE atomo_perf
    $<TARGET_NAME_IF_EXISTS:atomo_perf_mpi> $<TARGET_NAME_IF_EXISTS:atomo_perf_nccl>)
  set_target_properties(atomo_${name}_perf PROPERTIES
    RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/benchmarks")
  install(TARGETS atomo_${name}_perf COMPONENT programs)
endfunction()

atomo_perf_program(all_reduce kAllReduce)
atomo_perf_program(all_gather kAllGather)
atomo_perf_program(reduce_scatter kReduceScatter)
