atomo_layer(communicator SOURCES call.cc communicator.cc saved_state.cc task.cc
            PUBLIC atomo_reducer)

# Each of these defines one of the Communicator's constructors.
if(ATOMO_WITH_MPI)
  atomo_layer(communicator_mpi SOURCES over_mpi.cc PUBLIC atomo_communicator atomo_transport_mpi)
endif()
if(ATOMO_WITH_NCCL)
  atomo_layer(communicator_nccl SOURCES over_nccl.cc
              PUBLIC atomo_communicator atomo_transport_nccl atomo_codec_cuda)
endif()
