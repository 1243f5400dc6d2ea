atomo_layer(transport SOURCES local.cc staged.cc PUBLIC atomo_core)

if(ATOMO_WITH_MPI)
  atomo_layer(transport_mpi SOURCES mpi.cc mpi_farewells.cc PUBLIC atomo_transport MPI::MPI_CXX)
endif()
if(ATOMO_WITH_NCCL)
  atomo_layer(transport_nccl SOURCES nccl.cc PUBLIC atomo_transport NCCL::nccl)
endif()
