find_package(Boost CONFIG QUIET COMPONENTS context)
if(CUDAToolkit_FOUND AND TARGET Boost::context)
  add_subdirectory(shim)
else()
  message(STATUS "The CUDA kernels will not be tested on the host: that needs the CUDA toolkit's "
                 "headers and Boost.Context (libboost-context-dev)")
endif()
