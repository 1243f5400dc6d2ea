# Sets ATOMO_WITH_MPI and ATOMO_WITH_NCCL. Gives MPI::MPI_CXX and NCCL::nccl where they are true.
# NCCL_FOUND may be true on its own: the tests run the transport over a stand-in, from the header.

# The build that pip runs needs neither: the Python package moves its bytes through PyTorch.
if(SKBUILD)
  set(transport_default OFF)
else()
  set(transport_default AUTO)
endif()
set(ATOMO_MPI ${transport_default} CACHE STRING "Build the MPI transport: ON, OFF or AUTO")
set(ATOMO_NCCL ${transport_default} CACHE STRING
    "Build the NCCL transport, which needs ATOMO_CUDA: ON, OFF or AUTO")
set_property(CACHE ATOMO_MPI ATOMO_NCCL PROPERTY STRINGS ON OFF AUTO)

function(atomo_choose_transport name found remedy)
  string(TOUPPER "${ATOMO_${name}}" choice)
  set(ATOMO_WITH_${name} OFF PARENT_SCOPE)
  if(choice AND found)
    set(ATOMO_WITH_${name} ON PARENT_SCOPE)
  elseif(choice STREQUAL "AUTO")
    message(STATUS "Building without the ${name} transport. To have it, ${remedy}.")
  elseif(choice)
    message(FATAL_ERROR "ATOMO_${name} is ${choice}, but the transport cannot be built: ${remedy}.")
  endif()
endfunction()

if(ATOMO_MPI)
  set(MPI_CXX_SKIP_MPICXX ON)  # The C interface is all that MPI 3 has.
  find_package(MPI 3.0 QUIET COMPONENTS CXX)
endif()
atomo_choose_transport(MPI "${MPI_CXX_FOUND}" "install MPI 3 (libopenmpi-dev) or set MPI_HOME")

if(ATOMO_NCCL AND CUDAToolkit_FOUND)
  list(APPEND CMAKE_MODULE_PATH "${CMAKE_CURRENT_LIST_DIR}")
  find_package(NCCL 2.14 QUIET)
endif()
set(nccl_usable OFF)
if(NCCL_FOUND AND ATOMO_WITH_CUDA)
  set(nccl_usable ON)
endif()
atomo_choose_transport(NCCL ${nccl_usable}
  "set ATOMO_CUDA=ON, and install NCCL 2.14 or later or set NCCL_ROOT")
