# Each MPI ignores the other's settings. Root may run it, ranks may outnumber the cores and give them
# up when idle, and nothing leaves this machine.
set(ATOMO_MPI_TEST_ENVIRONMENT
  OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_rmaps_base_oversubscribe=1
  PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe OMPI_MCA_hwloc_base_binding_policy=none
  OMPI_MCA_mpi_yield_when_idle=1 OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,vader OMPI_MCA_osc=sm
  OMPI_MCA_btl_vader_single_copy_mechanism=none OMPI_MCA_btl_tcp_if_include=lo
  OMPI_MCA_oob_tcp_if_include=lo
  HYDRA_IFACE=lo UCX_TLS=self,posix,tcp UCX_NET_DEVICES=lo FI_PROVIDER=tcp FI_TCP_IFACE=lo
  # No sanitizer sees into MPI. With all freed memory overwritten, a use of it there crashes.
  GLIBC_TUNABLES=glibc.malloc.tcache_count=0:glibc.malloc.perturb=165
  ASAN_OPTIONS=detect_leaks=0)  # MPI leaks by design.
set(ATOMO_MPI_TEST_ENVIRONMENT ${ATOMO_MPI_TEST_ENVIRONMENT} PARENT_SCOPE)
set(mpirun "${MPIEXEC_EXECUTABLE}" ${MPIEXEC_NUMPROC_FLAG})

function(atomo_mpi_test name)
  add_test(NAME ${name} COMMAND ${ARGN})
  set_tests_properties(${name} PROPERTIES
    ENVIRONMENT "${ATOMO_MPI_TEST_ENVIRONMENT}" LABELS mpi TIMEOUT 600 PROCESSORS 2)
endfunction()

add_executable(mpi_test mpi_test.cc world.cc)
target_link_libraries(mpi_test PRIVATE atomo_collective_suite atomo_communicator_suite
                                       atomo_communicator_mpi)
add_custom_target(mpi_tests)  # This builds all that the tests with MPI need.
add_dependencies(mpi_tests mpi_test atomo)
atomo_mpi_test(mpi_test ${mpirun} 7 $<TARGET_FILE:mpi_test>)
# With no thread of Atomo's, and over TCP on the loopback interface.
atomo_mpi_test(mpi_plain_init_test ${mpirun} 2 $<TARGET_FILE:mpi_test> --plain-init
               --gtest_filter=*Communicator*:Mpi*-*Silent*)
set_property(TEST mpi_plain_init_test PROPERTY ENVIRONMENT_MODIFICATION OMPI_MCA_btl=set:self,tcp
             MPIR_CVAR_NOLOCAL=set:1 UCX_TLS=set:self,tcp)

option(ATOMO_HUGE_TESTS "Run the tests that need 10 GB of memory" OFF)
atomo_mpi_test(mpi_huge_test ${mpirun} 2 $<TARGET_FILE:mpi_test> --gtest_also_run_disabled_tests
               --gtest_filter=*PastTwoToThe31*)
if(NOT ATOMO_HUGE_TESTS)
  set_tests_properties(mpi_huge_test PROPERTIES DISABLED ON)
endif()

find_package(Python3 3.10 QUIET COMPONENTS Interpreter)
if(Python3_FOUND)
  add_executable(faulty_job faulty_job.cc)
  target_link_libraries(faulty_job PRIVATE atomo_test_options atomo_communicator_mpi)
  add_dependencies(mpi_tests faulty_job)
  atomo_mpi_test(mpi_fault_test "${Python3_EXECUTABLE}" "${CMAKE_CURRENT_SOURCE_DIR}/fault_test.py"
                 "${MPIEXEC_EXECUTABLE}" $<TARGET_FILE:faulty_job> "${PROJECT_VERSION}")
endif()
if(ATOMO_BENCHMARKS AND Python3_FOUND AND NOT ATOMO_WITH_NCCL)
  add_library(atomo_faulty_link MODULE faulty_link.cc)
  target_link_libraries(atomo_faulty_link PRIVATE atomo_options MPI::MPI_CXX)
  add_dependencies(mpi_tests atomo_faulty_link atomo_all_reduce_perf atomo_all_gather_perf
                   atomo_reduce_scatter_perf)
  atomo_mpi_test(perf_test "${Python3_EXECUTABLE}" "${CMAKE_CURRENT_SOURCE_DIR}/perf_test.py"
                 "${MPIEXEC_EXECUTABLE}" "${PROJECT_BINARY_DIR}/benchmarks"
                 $<TARGET_FILE:atomo_faulty_link>)
endif()
