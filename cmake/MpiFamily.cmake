# Sets `out` to the family of MPI::MPI_CXX. Libraries of different families cannot replace each
# other, since their handles and constants differ. Intel's, Cray's and MVAPICH count as MPICH.

include(CheckCXXSymbolExists)

function(atomo_mpi_family out)
  set(CMAKE_REQUIRED_LIBRARIES MPI::MPI_CXX)
  set(CMAKE_REQUIRED_DEFINITIONS -DOMPI_SKIP_MPICXX -DMPICH_SKIP_MPICXX)
  set(CMAKE_REQUIRED_QUIET ON)
  set(macros OPEN_MPI MPICH_VERSION)
  set(families "Open MPI" MPICH)
  foreach(macro family IN ZIP_LISTS macros families)
    check_cxx_symbol_exists(${macro} mpi.h atomo_mpi_has_macro)
    set(found "${atomo_mpi_has_macro}")
    unset(atomo_mpi_has_macro CACHE)  # The next run may have another MPI.
    if(found)
      set(${out} "${family}" PARENT_SCOPE)
      return()
    endif()
  endforeach()
  set(${out} "an unknown MPI" PARENT_SCOPE)
endfunction()
