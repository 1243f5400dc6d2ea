# A project of its own, which uses an installed Atomo:
#   cmake -S examples/cpp -B build/examples -DCMAKE_PREFIX_PATH=PREFIX && cmake --build build/examples
cmake_minimum_required(VERSION 3.25)
project(atomo_examples LANGUAGES CXX)

find_package(atomo REQUIRED)

set(examples codec)
if(atomo_mpi_FOUND)
  list(APPEND examples mpi_all_reduce parameter_server)
endif()
if(atomo_nccl_FOUND)
  list(APPEND examples nccl_all_reduce)
endif()

foreach(example IN LISTS examples)
  add_executable(${example} ${example}.cc)
  target_link_libraries(${example} PRIVATE atomo::atomo)
endforeach()
